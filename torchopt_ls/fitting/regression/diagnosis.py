"""What to tell the user of a classifier that has no finite optimum."""

from __future__ import annotations

import numpy as np

from ...core.records import Status, Stop
from ...design.algebra import on_host, placed
from ...inputs.labels import listing
from ...losses.separation import by_columns, by_levels, one_class_message, separation_message
from ..monitor import Estimate, Monitor, Report
from ..preconditioners.hessian import HessianPreconditioner
from ..solver.outcome import Outcome
from ..solver.state import evaluate
from .problem import Regression
from .start import WarmStart
from .units import NEVER

PARTLY_TESTED = (
    "Some rows are fitted with certainty. No one column separates the classes, but the full test for "
    "separation was skipped for its cost."
)


def evident_separation(problem: Regression) -> str | None:
    """A message, if levels or sparse columns separate the classes. One pass shows that, at any size."""
    if not problem.can_diverge:
        return None
    schema = problem.model.schema
    if levels := problem.data.separating_levels(schema.indicator_groups(), schema.baseline):
        return separation_message(by_levels(schema, levels))
    return _separating_columns(problem) if problem.data.stored.sparse else None


def explained(
    outcome: Outcome[Regression], estimate: Estimate, separation: str | None, monitor: Monitor
) -> Stop:
    """The outcome in words. ``separation`` is what was evident before the fit."""
    problem, stop = outcome.problem, outcome.stop(monitor)
    if separation and stop.status not in (Status.STOPPED, Status.NON_FINITE):
        stop = Stop(Status.UNBOUNDED, separation)
    elif outcome.reason.separated:
        stop = Stop(
            Status.UNBOUNDED, _separating_columns(problem) or stop.message + _leading(problem, estimate)
        )
    present = problem.units.present
    if present is None or not (stop.status.converged or stop.status is Status.UNBOUNDED):
        return stop
    message = one_class_message(problem.model.absent_classes(present.tolist()), others_fitted=True)
    return Stop(Status.UNBOUNDED, message if stop.status.converged else f"{stop.message} {message}")


def separation_remarks(outcome: Outcome[Regression]) -> tuple[str, ...]:
    """For a classifier that converged without the Hessian that the test for separation needs."""
    problem, state = outcome.problem, outcome.state
    if not (problem.can_diverge and problem.data.rows.classifies) or isinstance(
        state.preconditioner, HessianPreconditioner
    ):
        return ()
    uncertain, rows = problem.data.uncertain_rows(state.point.theta)
    return (PARTLY_TESTED,) if uncertain.min() < rows else ()


def fit_one_class(problem: Regression, warm: WarmStart | None, monitor: Monitor) -> Report:
    """Where only one class occurs, the parameters that always predict it."""
    present = problem.survey.present
    theta = problem.null_theta()
    if warm is not None and monitor.exhausted:
        theta = problem.units.from_model(warm.table)
    elif theta.ndim > 1:
        theta[:, -1] = placed(np.where(present, 0.0, NEVER), theta)
    else:
        theta[-1] = -NEVER if present[0] else NEVER
    point = evaluate(problem, problem.held_at_zero(theta), monitor)
    message = one_class_message(problem.model.absent_classes(present.tolist()), others_fitted=False)
    return Report(monitor.finish(Stop(Status.UNBOUNDED, message), point, problem.estimate(point)))


def _separating_columns(problem: Regression) -> str | None:
    columns = problem.data.separating_columns(problem.model.has_intercept)
    if not columns:
        return None
    names = problem.model.names()
    return separation_message(by_columns([names[column] for column in columns]))


def _leading(problem: Regression, estimate: Estimate) -> str:
    """A sentence that names the columns with most part in the fit."""
    sizes = np.abs(np.atleast_2d(on_host(estimate.values["coef"]))).max(axis=0) * problem.units.spreads
    names = problem.model.names()
    leading = [names[column] for column in np.argsort(-sizes)[:5] if sizes[column] > sizes.max() / 4]
    return f" The largest standardised coefficients are those of {listing(leading)}." if leading else ""
