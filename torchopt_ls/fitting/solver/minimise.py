"""The solver's one loop: L-BFGS, with a better preconditioner whenever building one will pay."""

from __future__ import annotations

import math

import numpy as np

from ..monitor import Monitor
from .outcome import Outcome, Reason
from .problem import P, TableProblem
from .rebuild import rebuilt, with_hessian, worthwhile_candidate
from .state import State, carried_over, with_preconditioner
from .step import take_step, why_stalled

# An inexact preconditioner can underestimate the gap, so the worst-case estimate must also be below this.
WORST_CASE_GAP = 1e-8
# Pairs that show how well a preconditioner suits the loss.
TESTING_PAIRS = 3
# Rounding has won after this many iterations with no smaller gradient or loss, or a quarter of the run.
PATIENCE = 5
# The default tolerance's digits, at some numbers of multiplications in a pass. They change smoothly between.
LOG_WORK = np.log([5e3, 5e4, 1e7, 1.6e7, 5e7, 8e7])
DIGITS = np.array([24.0, 19, 19, 14, 14, 10])


def default_tolerance(work: float) -> float:
    """By the multiplications in a pass. Cheap problems go on to rounding.

    On large ones that would double the time, for digits a thousand times below the standard errors.
    """
    return 10 ** -float(np.interp(math.log(work + 1), LOG_WORK, DIGITS))


def minimise(
    problem: P,
    state: State,
    *,
    tolerance: float,
    monitor: Monitor,
    final_tolerance: float | None = None,
    max_iter: float = math.inf,
) -> Outcome[P]:
    """Iterate from ``state`` until the gap is under ``tolerance``, or there is another reason to stop.

    Args:
        problem: what to minimise.
        state: where to start.
        tolerance: for the gap, as a share of the loss.
        monitor: counts the passes and iterations, and calls the callbacks.
        final_tolerance: given if this is only a stage on the way. It decides whether a new Hessian is
            worth computing.
        max_iter: a limit for this call, beside the monitor's for the whole fit.
    """
    if not math.isfinite(state.point.loss + state.model.proposal.residual):
        return Outcome(problem, state, Reason.OVERFLOW)
    last_iteration = min(monitor.max_iter, monitor.iterations + max_iter)
    best_loss = math.inf
    fruitless = 0
    while True:
        target = tolerance if final_tolerance is not None else _target(problem, state, tolerance)
        if reason := _reason_to_stop(problem, state, target, fruitless):
            return Outcome(problem, state, reason, target)
        if monitor.iterations >= last_iteration:
            return Outcome(problem, state, Reason.MAX_ITER, target)

        if state.model.needs_restart:
            state = with_preconditioner(problem, state, problem.base)
        elif candidate := worthwhile_candidate(problem, state, target, min(tolerance, final_tolerance or 1)):
            state = with_preconditioner(problem, state, problem.base)  # frees the matrix in use
            state = rebuilt(problem, state, candidate)
        else:
            state, reason = take_step(problem, state, monitor)
            if reason:
                return Outcome(problem, state, reason, target)

        residuals = state.record.residuals
        smaller_gradient = len(residuals) < 2 or residuals[-1] < residuals[-2]
        if smaller_gradient or state.point.loss < best_loss - problem.noise(state.point):
            best_loss = state.point.loss
            fruitless = 0
        else:
            fruitless += 1


def minimise_with_retries(
    problem: P, state: State, *, tolerance: float, monitor: Monitor, max_iter: float = math.inf
) -> Outcome[P]:
    """As ``minimise``. Where rounding stalls that, it goes on in float64 and then with fresh curvature."""
    stalled_at = math.inf
    while True:
        outcome = minimise(problem, state, tolerance=tolerance, monitor=monitor, max_iter=max_iter)
        if outcome.reason is not Reason.STALLED:
            return outcome
        state = outcome.state
        if (wider := problem.in_float64()) is not problem:
            problem = wider
            state = carried_over(problem, state, monitor)
        elif state.point.loss < stalled_at:
            stalled_at = state.point.loss - problem.noise(state.point)
            state = with_hessian(problem, state, monitor, exact=True) or with_preconditioner(
                problem, state, problem.base
            )
        else:
            return outcome


def _target(problem: TableProblem, state: State, tolerance: float) -> float:
    ratio = state.preconditioner.worst_ratio
    if (
        state.record.error == math.inf and len(state.model.pairs) < TESTING_PAIRS
    ):  # it is from another problem
        ratio = max(ratio, problem.base.worst_ratio)
    worst_case = max(tolerance, WORST_CASE_GAP) / ratio
    return min(tolerance, max(worst_case, 100 * problem.data.eps**2))


def _reason_to_stop(problem: TableProblem, state: State, target: float, fruitless: int) -> Reason | None:
    if state.point.loss < problem.separated_below:
        return Reason.ROWS_SEPARATED
    if state.gap(problem) <= target:
        return Reason.SMALL_GAP
    at_rounding = state.model.proposal.residual <= state.point.rounding
    if at_rounding or fruitless >= max(PATIENCE, len(state.record.residuals) / 4):
        return why_stalled(problem, state)
    return None
