"""The check of how a run of the solver ended, and the ways on from there."""

from __future__ import annotations

import math
from dataclasses import replace

from ...losses.separation import diagnose
from ..monitor import Iterate, Monitor
from .minimise import Stage, minimise
from .outcome import Outcome, Reason
from .problem import P, TableProblem
from .rebuild import with_hessian
from .saddle import off_the_saddle
from .state import State, carried_over, evaluate, start_at, with_preconditioner

# A run that crawls is checked after this many iterations, and then after twice as many each time.
CRAWL = 50
# A Hessian with a smaller pivot than this leaves the coefficients under seven digits. A tolerance under
# the second figure asks for more.
WEAK_PIVOT, MANY_DIGITS = 1e-10, 1e-12
# A preconditioner is out of date once the loss has fallen by this factor since it was built.
STALE = 10.0
# When all else has been tried, rounding may explain a gap up to this, or a loss of so many times its own.
NOISY_GAP, EXACT_FIT = 1e-8, 1e3


def minimise_with_retries(problem: P, state: State, stage: Stage, monitor: Monitor) -> Outcome[P]:
    """As ``minimise``. A run that crawls, and the ending of the last stage, also get the checks below."""
    patience, stalled_at = CRAWL, math.inf
    while True:
        outcome = minimise(problem, state, stage, monitor, patience)
        problem, state, reason = outcome.problem, outcome.state, outcome.reason
        theta = state.point.theta
        crawling = reason is Reason.MAX_ITER and not monitor.exhausted
        if not (stage.is_last or crawling) or reason in (Reason.CALLBACK, Reason.OVERFLOW):
            return outcome
        if stage.is_last and problem.unknowns is not None:
            diagnosis = problem.data.apply(diagnose, problem.unknowns, theta, reason.converged)
            outcome = replace(outcome, diagnosis=diagnosis)
            if diagnosis.message:
                return replace(outcome, reason=Reason.UNBOUNDED)
        if reason is Reason.MAX_ITER and monitor.exhausted:
            return outcome

        # The problem may be better posed in other terms, or its curvature may be far from what was assumed.
        weak = state.preconditioner.singular or state.preconditioner.least_pivot < WEAK_PIVOT
        loses_digits = weak and (not reason.converged or stage.tolerance < MANY_DIGITS)
        better, point = _recombined(problem, state, monitor) if loses_digits else (problem, None)
        trusted = reason is Reason.SMALL_GAP and state.record.loss < STALE * state.point.loss
        if better is problem and not trusted:
            better = problem.remeasured(state.point)
        if better is not problem:
            problem = better
            if problem.for_newton is not None:
                state = carried_over(problem, state, monitor)
                continue
            state = start_at(problem, point or evaluate(problem, theta, monitor))
            state = with_hessian(problem, state, monitor) or state
        elif crawling:
            patience *= 2
        elif reason is Reason.UNBOUNDED:  # the loss was small only through rounding
            problem = replace(problem, separated_below=0.0)
        elif reason.converged:
            if (lower := off_the_saddle(problem, state, monitor)) is None:
                return outcome
            state = lower
        elif (wider := problem.in_float64()) is not problem:
            # Rounding has stalled the run, so it goes on with more digits.
            problem = wider
            state = carried_over(problem, state, monitor)
        elif state.point.loss < stalled_at:
            # The curvature may be out of date, so it is computed afresh for as long as that helps.
            stalled_at = state.point.loss - problem.noise(state.point)
            state = with_hessian(problem, state, monitor) or with_preconditioner(problem, state, problem.base)
        else:
            return replace(outcome, reason=Reason.LOSS_AT_ROUNDING) if _is_noise(problem, state) else outcome


def _recombined(problem: P, state: State, monitor: Monitor) -> tuple[P, Iterate | None]:
    """The problem on orthogonal columns and the point there, unless rounding loses the fit on the way."""
    better, theta = problem.recombined(state.point.theta)
    if better is problem:
        return problem, None
    point = evaluate(better, theta, monitor)
    allowed = state.point.loss + problem.scale(state.point) + EXACT_FIT * state.point.rounding
    return (better, point) if point.loss <= allowed else (problem, None)


def _is_noise(problem: TableProblem, state: State) -> bool:
    """Whether rounding explains the gap that is left, or the whole loss."""
    point = state.point
    explained = max(problem.noise(point) / problem.scale(point), MANY_DIGITS)
    return is_exact_fit(point) or state.gap(problem) <= min(NOISY_GAP, explained)


def is_exact_fit(point: Iterate) -> bool:
    return abs(point.loss) <= EXACT_FIT * point.rounding
