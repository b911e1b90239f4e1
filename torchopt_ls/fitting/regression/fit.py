"""A regression's fit, from start to end. It runs on the first rank."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch

from ...core.records import Status, Stop
from ...design.algebra import placed
from ...losses.separation import Diagnosis, Unknowns, diagnose, no_intercept_message
from ..monitor import Monitor, Report
from ..solver.minimise import Stage, default_tolerance, minimise
from ..solver.outcome import Outcome, Reason
from ..solver.rebuild import rebuilt, with_hessian
from ..solver.retries import CRAWL
from ..solver.state import carried_over, evaluate
from .collinearity import find_collinearity
from .problem import Regression
from .retuning import minimise_and_retune
from .start import WarmStart, first_state, from_sample, rounded_copy, subsample
from .units import NEVER
from .weak_ridge import follow_weak_ridges

# The gap down to which float32 arithmetic is sound, and down to which it can follow separation.
FLOAT32_GAP = 100 * torch.finfo(torch.float32).eps ** 2
DIVERGING_GAP = 1e-8
# With fewer entries than this in a column, L-BFGS would spend most of its time on its pairs.
FEW_ENTRIES = 15


def fit_regression(
    problem: Regression, warm: WarmStart | None, tolerance: float | None, monitor: Monitor
) -> Report:
    """Writes the fit to the monitor's model."""
    if problem.survey.lacks_a_class:
        return _fit_one_class(problem, warm, monitor)
    if tolerance is None:
        tolerance = default_tolerance(problem.survey.work * problem.survey.level.size)
        tolerance = max(tolerance, FLOAT32_GAP) if problem.data.design.dtype == torch.float32 else tolerance
    coarse = problem.columns.coarse_warnings(problem.model.names)
    collinearity = find_collinearity(problem)
    problem = collinearity.problem

    # Without a penalty there may be no optimum. Some such cases show before any fit.
    diagnosis = Diagnosis()
    if problem.data.rows.may_diverge and not (problem.l1 or problem.l2):
        unknowns = Unknowns(problem.model.schema, problem.columns, collinearity.tested)
        problem = replace(problem, unknowns=unknowns, separated_below=problem.data.least_mistake())
        diagnosis = problem.data.apply(diagnose, unknowns)

    if diagnosis.message:
        outcome = replace(follow_weak_ridges(problem, monitor), diagnosis=diagnosis)
    else:
        outcome = _optimise(problem, warm, Stage.last(tolerance), monitor)
    if outcome.reason is Reason.UNBOUNDED and not diagnosis.message and problem.data.rows.convex:
        # Callbacks have seen the run that led to the verdict, and do not see this one.
        ridged = follow_weak_ridges(outcome.problem, Monitor(monitor.max_iter))
        margin_too_thin = outcome.state.point.loss < problem.separated_below <= ridged.state.point.loss
        if not margin_too_thin:
            outcome = replace(ridged, diagnosis=outcome.diagnosis)

    stop, point = outcome.stop(monitor), outcome.state.point
    present = problem.units.present
    if present is not None and (stop.status.converged or stop.status is Status.UNBOUNDED):
        message = no_intercept_message(
            True, problem.model.absent_classes(present.tolist()), others_fitted=True
        )
        stop = Stop(Status.UNBOUNDED, message if stop.status.converged else f"{stop.message} {message}")
    remarks = collinearity.remarks + outcome.diagnosis.remarks * stop.status.converged
    result = monitor.finish(stop, point, outcome.problem.estimate(point))
    return Report(result, coarse + collinearity.warnings + outcome.warnings, remarks)


def _optimise(
    problem: Regression, warm: WarmStart | None, stage: Stage, monitor: Monitor
) -> Outcome[Regression]:
    """Get near the optimum in a cheap way if there is one, and solve from there."""
    tall = len(problem.free) <= problem.survey.rows + 1
    if problem.survey.entries < FEW_ENTRIES * len(problem.free):
        problem = problem.with_newton_steps()
    if problem.data.rows.quadratic and tall and problem.costs.can_afford_gram:
        # One Newton step then gives all the digits, whatever the tolerance.
        state = first_state(problem, warm, monitor)
        exact = problem.candidates(problem.free_entries, False)
        state = rebuilt(problem, state, exact[0]) if exact else state
    elif warm is None and not monitor.exhausted and (sample := subsample(problem)):
        problem, state = from_sample(problem, sample, stage.tolerance, monitor)
    elif rounded := rounded_copy(problem):
        rough, limit = (FLOAT32_GAP, math.inf) if problem.unknowns is None else (DIVERGING_GAP, CRAWL)
        early = minimise(rounded, first_state(rounded, warm, monitor), stage.earlier(rough), monitor, limit)
        problem = replace(problem, for_newton=early.problem.for_newton)
        state = carried_over(problem, early.state, monitor)
        if early.reason is Reason.CALLBACK:
            return Outcome(problem, state, Reason.CALLBACK)
    else:
        state = first_state(problem, warm, monitor)
    if problem.unknowns is not None:
        # With no penalty the loss can be very flat where a few rows decide, which only a fresh Hessian shows.
        near = minimise(problem, state, stage.earlier(DIVERGING_GAP), monitor, CRAWL)
        if near.reason is Reason.CALLBACK:
            return near
        problem, state = near.problem, near.state
        if near.reason.converged and not monitor.exhausted:
            state = with_hessian(problem, state, monitor) or state
    return minimise_and_retune(problem, state, stage, monitor)


def _fit_one_class(problem: Regression, warm: WarmStart | None, monitor: Monitor) -> Report:
    """Where only one outcome occurs, the parameters that always predict it."""
    survey, theta = problem.survey, problem.null_theta()
    if warm is not None and monitor.exhausted:
        theta = problem.units.from_model(warm.table)
    else:
        level = np.where(survey.present, 0.0, NEVER) if theta.ndim > 1 else survey.level.clip(NEVER, -NEVER)
        theta[..., -1] = placed(np.asarray(level), theta)
    point = evaluate(problem, problem.held_at_zero(theta), monitor)
    absent = problem.model.absent_classes(survey.present.tolist())
    stop = Stop(
        Status.UNBOUNDED, no_intercept_message(problem.data.rows.classifies, absent, others_fitted=False)
    )
    return Report(monitor.finish(stop, point, problem.estimate(point)))
