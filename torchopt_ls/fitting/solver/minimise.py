"""The solver's one loop: steps, with a better preconditioner whenever building one will pay."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..monitor import Monitor
from .outcome import Outcome, Reason
from .problem import P, TableProblem
from .rebuild import for_newton_if_slow, rebuilt, worthwhile_candidate
from .state import State, start_at, with_preconditioner
from .step import take_step, why_stalled

# An inexact preconditioner can underestimate the gap, so the worst-case estimate must also be below this.
WORST_CASE_GAP = 1e-8
# Pairs that show how well a preconditioner suits the loss.
TESTING_PAIRS = 3
# A run has stalled after this many iterations with no smaller gradient or loss, or a quarter of the run.
# A gradient is smaller only if it cuts the residual to this share, since noise alone sets small records.
PATIENCE, REAL_GAIN = 5, 0.8
# The default tolerance's digits, at some numbers of multiplications in a pass. They change smoothly between.
LOG_WORK = np.log([5e3, 5e4, 1e7, 1.6e7, 5e7, 8e7])
DIGITS = np.array([24.0, 19, 19, 14, 14, 10])


def default_tolerance(work: float) -> float:
    """By the multiplications in a pass. Cheap problems go on to rounding.

    On large ones that would double the time, for digits a thousand times below the standard errors.
    """
    return 10 ** -float(np.interp(math.log(work + 1), LOG_WORK, DIGITS))


@dataclass(frozen=True)
class Stage:
    """A part of a fit. Only the last one's ending is checked.

    Attributes:
        tolerance: for the gap, as a share of the loss.
        final_tolerance: that of the whole fit. It decides whether a new Hessian is worth computing.
    """

    tolerance: float
    final_tolerance: float
    is_last: bool = False

    @classmethod
    def last(cls, tolerance: float) -> Stage:
        return cls(tolerance, tolerance, is_last=True)

    def earlier(self, tolerance: float) -> Stage:
        return Stage(max(tolerance, self.tolerance), self.final_tolerance)


def minimise(
    problem: P, state: State, stage: Stage, monitor: Monitor, max_iter: float = math.inf
) -> Outcome[P]:
    """Iterate from ``state`` until the gap is small enough, or there is another reason to stop.

    ``monitor`` counts the passes and iterations, and calls the callbacks. ``max_iter`` is a limit for this
    call, beside the monitor's for the whole fit.
    """
    if not math.isfinite(state.point.loss + state.model.residual):
        return Outcome(problem, state, Reason.OVERFLOW)
    last_iteration = min(monitor.max_iter, monitor.iterations + max_iter)
    best_loss = least_residual = math.inf
    fruitless = 0
    while True:
        target = _target(problem, state, stage.tolerance) if stage.is_last else stage.tolerance
        if reason := _reason_to_stop(problem, state, target, fruitless):
            return Outcome(problem, state, reason, target)
        if monitor.iterations >= last_iteration:
            return Outcome(problem, state, Reason.MAX_ITER, target)

        if state.model.needs_restart:
            state = with_preconditioner(problem, state, problem.base)
        elif candidate := worthwhile_candidate(problem, state, target, stage.final_tolerance):
            if problem.for_newton is None:
                state = with_preconditioner(problem, state, problem.base)  # frees the matrix in use
            state = rebuilt(problem, state, candidate)
        elif newton := for_newton_if_slow(problem, state, stage.final_tolerance):
            problem, state = newton, start_at(newton, state.point, state.preconditioner)
        else:
            state, reason = take_step(problem, state, monitor)
            if reason:
                return Outcome(problem, state, reason, target)

        # A new preconditioner measures the gradient in new units, unless it is one more of the same kind.
        residuals = state.record.residuals
        renewed = len(residuals) < 2 and problem.for_newton is None
        lower = state.point.loss < best_loss - problem.noise(state.point)
        if renewed or lower or residuals[-1] < REAL_GAIN * least_residual:
            least_residual = residuals[-1]
            best_loss = state.point.loss
            fruitless = 0
        else:
            fruitless += 1


def _target(problem: TableProblem, state: State, tolerance: float) -> float:
    ratio = state.preconditioner.worst_ratio
    from_another_problem = state.record.error == math.inf
    if from_another_problem and len(state.model.pairs) < TESTING_PAIRS:
        ratio = max(ratio, problem.base.worst_ratio)
    worst_case = max(tolerance, WORST_CASE_GAP) / ratio
    return min(tolerance, max(worst_case, 100 * problem.data.eps**2))


def _reason_to_stop(problem: TableProblem, state: State, target: float, fruitless: int) -> Reason | None:
    if state.point.loss < problem.separated_below:
        return Reason.UNBOUNDED
    if state.gap(problem) <= target:
        return Reason.SMALL_GAP
    at_rounding = state.model.residual <= state.point.rounding
    if at_rounding or fruitless >= max(PATIENCE, len(state.record.residuals) / 4):
        return why_stalled(problem, state)
    return None
