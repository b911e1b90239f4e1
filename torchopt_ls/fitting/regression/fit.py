"""A regression's fit, from start to end. It runs on the first rank."""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from ...objectives.huber import COLLAPSED
from ..monitor import Monitor, Report
from ..preconditioners.hessian import HessianPreconditioner
from ..solver.minimise import default_tolerance, minimise
from ..solver.outcome import Outcome, Reason
from ..solver.rebuild import with_hessian
from ..solver.separation import CRAWL
from ..solver.state import State, carried_over, evaluate, start_at
from .collinearity import Collinearity, can_afford_gram, find_collinearity, orthogonalised
from .diagnosis import evident_separation, explained, fit_one_class, separation_remarks
from .problem import Regression
from .saddle import off_the_saddle
from .solve import solve
from .start import WarmStart, first_state, from_sample, rounded_copy, subsample, with_gram
from .weak_ridge import follow_weak_ridges

# The gap down to which float32 arithmetic is sound, and down to which it can follow separation.
FLOAT32_GAP = 100 * torch.finfo(torch.float32).eps ** 2
DIVERGING_GAP = 1e-8
# A Hessian with a smaller pivot than this leaves the coefficients under seven digits.
WEAK_PIVOT = 1e-10


def fit_regression(
    problem: Regression, warm: WarmStart | None, tolerance: float | None, monitor: Monitor
) -> tuple[Report, Outcome[Regression] | None]:
    """Writes the fit to the monitor's model. The outcome can start the next fit of a path."""
    if problem.survey.lacks_a_class:
        return fit_one_class(problem, warm, monitor), None
    if tolerance is None:
        tolerance = _default_tolerance(problem)
    if problem.can_diverge:
        problem = replace(problem, separated_below=problem.data.least_mistake())
    separation = evident_separation(problem)
    collinearity = find_collinearity(problem)

    if separation:
        outcome = follow_weak_ridges(collinearity.problem, monitor)
    else:
        outcome = _optimise(collinearity, warm, tolerance, monitor)
        if outcome.reason.separated and problem.data.rows.classifies:
            outcome = _with_useful_coefficients(outcome, monitor)
    return _report(outcome, collinearity, separation, monitor), outcome


def _optimise(
    collinearity: Collinearity, warm: WarmStart | None, tolerance: float, monitor: Monitor
) -> Outcome[Regression]:
    problem, state, stopped = _approach(collinearity, warm, tolerance, monitor)
    if stopped:
        return Outcome(problem, state, Reason.CALLBACK)
    outcome = solve(problem, state, tolerance=tolerance, monitor=monitor)
    if _ridge_is_too_weak(outcome, tolerance, monitor):
        outcome = _solve_recombined(outcome, tolerance, monitor)
    while outcome.reason.converged and (lower := off_the_saddle(outcome.problem, outcome.state, monitor)):
        outcome = solve(outcome.problem, lower, tolerance=tolerance, monitor=monitor)
    return outcome


def _default_tolerance(problem: Regression) -> float:
    tolerance = default_tolerance(problem.survey.work * math.prod(problem.costs.shape[:-1]))
    return max(tolerance, FLOAT32_GAP) if problem.data.design.dtype == torch.float32 else tolerance


def _approach(
    collinearity: Collinearity, warm: WarmStart | None, tolerance: float, monitor: Monitor
) -> tuple[Regression, State, bool]:
    """A state near the optimum, if there is a cheap way to one; and whether a callback has asked to stop."""
    problem = collinearity.problem
    tall = len(problem.free) <= problem.survey.rows + 1
    if collinearity.gram is not None or (problem.data.rows.quadratic and tall and can_afford_gram(problem)):
        state = first_state(problem, warm, monitor)
        if not isinstance(state.preconditioner, HessianPreconditioner):
            state = with_gram(problem, state, collinearity.gram)
        return problem, state, False
    if warm is None and not monitor.exhausted and (sample := subsample(problem)):
        return *from_sample(problem, sample, tolerance, monitor), False
    if rounded := rounded_copy(problem):
        rough = max(tolerance, DIVERGING_GAP if problem.can_diverge else FLOAT32_GAP)
        state = first_state(rounded, warm, monitor)
        limit = CRAWL if problem.can_diverge else math.inf
        outcome = minimise(
            rounded, state, tolerance=rough, monitor=monitor, final_tolerance=tolerance, max_iter=limit
        )
        return problem, carried_over(problem, outcome.state, monitor), outcome.reason is Reason.CALLBACK
    return problem, first_state(problem, warm, monitor), False


def _with_useful_coefficients(outcome: Outcome[Regression], monitor: Monitor) -> Outcome[Regression]:
    """The same verdict. Callbacks have seen the run that led to it, and do not see this one."""
    ridged = follow_weak_ridges(outcome.problem, Monitor(monitor.max_iter))
    if outcome.reason is Reason.ROWS_SEPARATED and ridged.reason is not Reason.ROWS_SEPARATED:
        return outcome  # its margin is too thin for any of the ridges
    return replace(ridged, reason=outcome.reason)


def _ridge_is_too_weak(outcome: Outcome[Regression], tolerance: float, monitor: Monitor) -> bool:
    """Whether the columns are nearly collinear in spite of it. With no penalty that is tested first."""
    problem, preconditioner = outcome.problem, outcome.state.preconditioner
    if not problem.l2 or problem.l1 or problem.units.recombined or monitor.exhausted:
        return False
    weak = preconditioner.singular or preconditioner.least_pivot < WEAK_PIVOT
    loses_digits = outcome.reason.converged and weak and tolerance < FLOAT32_GAP
    return (loses_digits or outcome.reason is Reason.STALLED) and can_afford_gram(problem)


def _solve_recombined(
    outcome: Outcome[Regression], tolerance: float, monitor: Monitor
) -> Outcome[Regression]:
    problem = orthogonalised(outcome.problem)[0]
    if not problem.units.recombined:
        return outcome
    theta = problem.units.from_user(outcome.problem.units.to_user(outcome.state.point.theta))
    state = start_at(problem, evaluate(problem, problem.allowed(theta), monitor))
    state = with_hessian(problem, state, monitor, exact=True) or state
    return solve(problem, state, tolerance=tolerance, monitor=monitor)


def _report(
    outcome: Outcome[Regression], collinearity: Collinearity, separation: str | None, monitor: Monitor
) -> Report:
    estimate = outcome.problem.estimate(outcome.state.point)
    stop = explained(outcome, estimate, separation, monitor)
    warnings, remarks = collinearity.warnings, collinearity.remarks
    if outcome.reason is Reason.SCALE_COLLAPSED:
        warnings += (COLLAPSED,)
    if stop.status.converged:
        remarks += separation_remarks(outcome)
    return Report(monitor.finish(stop, outcome.state.point, estimate), warnings, remarks)
