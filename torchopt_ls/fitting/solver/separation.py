"""Telling an optimum from a loss that only levels off as the coefficients run away."""

from __future__ import annotations

import math
from dataclasses import replace

from ...design.algebra import read
from ..monitor import Monitor
from .minimise import minimise_with_retries
from .outcome import Outcome, Reason
from .problem import P, TableProblem
from .rebuild import with_hessian
from .state import State, carried_over
from .step import take_step

# Under separation each Newton step goes on moving some logit by about 1, for no gain. It is called
# so after this many steps of at least this size, that each promise under this share of the loss.
RUNAWAY_STEPS, RUNAWAY_CHANGE, NO_GAIN = 3, 0.5, 1e-11
# Near an optimum a far-out row may move as much, but each step then leaves under this share of it.
SHRINKING = 0.25
# Such a row can also keep moving for reasons of rounding alone.
MOST_CHECKS = 60
# Without a Hessian, separation can make a run crawl for ever. So it is looked for after this many iterations.
CRAWL = 50


def minimise_unless_separated(problem: P, state: State, *, tolerance: float, monitor: Monitor) -> Outcome[P]:
    level = max(tolerance, NO_GAIN)
    outcome = _test_the_optimum(against_null_loss(problem), state, level, monitor)
    if not outcome.reason.converged:
        return outcome
    least_expected = outcome.state.point.loss - math.sqrt(level) * outcome.problem.scale(outcome.state.point)
    problem = replace(outcome.problem, least_scale=0.0)
    outcome = minimise_with_retries(problem, outcome.state, tolerance=tolerance, monitor=monitor)
    if outcome.reason.converged and outcome.state.point.loss < least_expected:  # it has left a plateau
        return minimise_unless_separated(outcome.problem, outcome.state, tolerance=tolerance, monitor=monitor)
    return outcome


def against_null_loss(problem: P) -> P:
    """The same problem, with gaps relative to about the loss with no columns. Its own may tend to 0."""
    (curvature,) = read(problem.base.diagonal[..., -1].sum())
    return replace(problem, least_scale=curvature)


def _test_the_optimum(problem: P, state: State, level: float, monitor: Monitor) -> Outcome[P]:
    """Take Newton steps from a point with little left to gain, and see whether they shrink."""
    settled = min(100 * math.sqrt(level), 0.1)
    runaways = 0
    change = 0.0
    for check in range(MOST_CHECKS):
        outcome = _minimise_unless_flat(problem, state, level, monitor)
        if not outcome.reason.converged and outcome.reason is not Reason.STALLED:
            return outcome
        problem = outcome.problem
        exact = change >= RUNAWAY_CHANGE or not outcome.reason.converged
        newton = with_hessian(problem, outcome.state, monitor, exact)
        state = newton or outcome.state
        if newton and state.preconditioner.singular and problem.independent:
            return Outcome(problem, state, Reason.CURVATURE_LOST)
        if not newton and not check and (reason := _signs_without_hessian(problem, state)):
            return Outcome(problem, state, reason)

        last_change = change
        change = problem.data.largest_change(state.model.proposal.direction) / problem.data.rows.unit
        if change <= settled:
            break
        if change >= RUNAWAY_CHANGE:
            level = NO_GAIN
            if (wider := problem.in_float64()) is not problem:
                problem = wider
                state = carried_over(problem, state, monitor)
                continue
        undiminished = change >= max(RUNAWAY_CHANGE, SHRINKING * last_change)
        running = undiminished if runaways else change >= RUNAWAY_CHANGE
        runaways = runaways + 1 if running and state.gap(problem) <= NO_GAIN else 0

        if monitor.exhausted:
            return Outcome(problem, state, Reason.MAX_ITER_WHILE_MOVING)
        state, ended = take_step(problem, state, monitor)
        if ended is Reason.CALLBACK:
            return Outcome(problem, state, ended)
        if runaways >= RUNAWAY_STEPS or (ended and undiminished):
            return Outcome(problem, state, Reason.RUNAWAY)
        if ended:
            break
    return Outcome(problem, state, Reason.SMALL_GAP, level)


def _minimise_unless_flat(problem: P, state: State, level: float, monitor: Monitor) -> Outcome[P]:
    while True:
        outcome = minimise_with_retries(problem, state, tolerance=level, monitor=monitor, max_iter=CRAWL)
        if outcome.reason is not Reason.MAX_ITER or monitor.exhausted:
            return outcome
        problem, state = outcome.problem, outcome.state
        if _has_too_few_uncertain_rows(problem, state):
            return Outcome(problem, state, Reason.CURVATURE_LOST)


def _signs_without_hessian(problem: TableProblem, state: State) -> Reason | None:
    if problem.data.separating_columns(bool(problem.free[-1])):
        return Reason.COLUMN_SEPARATES
    return Reason.CURVATURE_LOST if _has_too_few_uncertain_rows(problem, state) else None


def _has_too_few_uncertain_rows(problem: TableProblem, state: State) -> bool:
    """With fewer of them than an output has unknowns, only certain rows bound it in some direction."""
    if not problem.data.rows.classifies:
        return False
    uncertain, rows = problem.data.uncertain_rows(state.point.theta)
    unknowns = problem.free.sum()
    # Collinear columns count for no unknown, so where there may be some, most rows must be certain too.
    return bool(uncertain.min() < (unknowns if problem.independent else min(unknowns, rows / 2)))
