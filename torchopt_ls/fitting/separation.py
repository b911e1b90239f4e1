"""Telling an optimum from a loss that only levels off as the coefficients run away."""

from __future__ import annotations

import math

import numpy as np

from ..core.records import Status, Stop
from ..design.host import Array
from ..inputs.labels import listing
from ..losses.separation import by_columns, separation_message
from .problem import SmoothProblem
from .progress import Estimate
from .solver import Solver

# Under separation each Newton step goes on moving some logit by about 1, for no gain. It is called
# so after this many steps of at least this size, that each promise under this share of the loss.
RUNAWAY_STEPS, RUNAWAY_CHANGE, NO_GAIN = 3, 0.5, 1e-11
# Near an optimum a far-out row may move as much, but each step then leaves under this share of it.
SHRINKING = 0.25
# Such a row can also keep moving for reasons of rounding alone.
MOST_CHECKS = 60


def minimise_unless_separated(solver: Solver, tolerance: float) -> Stop:
    problem, level, runaway, change = solver.problem, max(tolerance, NO_GAIN), 0, 0.0
    settled = min(100 * math.sqrt(level), 0.1)
    solver.measure_against(problem.base.diagonal[..., -1].sum())  # about the loss with no columns
    for check in range(MOST_CHECKS):
        stop = solver.minimise(level)
        if not stop.status.converged and stop.status is not Status.LINE_SEARCH_FAILED:
            return stop
        newton = solver.refresh(exact=change >= RUNAWAY_CHANGE or not stop.status.converged)
        if not newton and not check and problem.data.separating_columns(bool(problem.free[..., -1].any())):
            return _separated("a column gives the class")
        if newton and problem.singular and problem.independent:
            return _separated("the loss has lost its curvature along some combination of the columns")
        before, change = (
            change,
            problem.data.largest_change(solver.proposal.direction) / problem.data.rows.unit,
        )
        if change <= settled:
            break
        if change >= RUNAWAY_CHANGE:
            level = NO_GAIN
            if solver.widen():
                continue
        running = change >= max(RUNAWAY_CHANGE, SHRINKING * before * bool(runaway)) and solver.gap <= NO_GAIN
        runaway = runaway + 1 if running else 0
        if solver.progress.spent:
            return solver.progress.out_of_iterations("a linear predictor is still moving")
        if (ended := solver.step()) and ended.status is Status.STOPPED:
            return ended
        if runaway >= RUNAWAY_STEPS or (ended and change >= max(RUNAWAY_CHANGE, SHRINKING * before)):
            return _separated("steps go on moving a linear predictor by about 1 while the loss stands still")
        if ended:
            break
    least_expected = solver.point.loss - math.sqrt(level) * solver.scale
    solver.measure_against(0.0)
    stop = solver.minimise(tolerance)
    left_a_plateau = stop.status.converged and solver.point.loss < least_expected
    return minimise_unless_separated(solver, tolerance) if left_a_plateau else stop


def with_culprits(stop: Stop, problem: SmoothProblem, estimate: Estimate, spreads: Array) -> Stop:
    """Name the columns that separate the classes alone, or else those with most part in it."""
    names = problem.names()
    if columns := problem.data.separating_columns("intercept" in estimate.values):
        return _separated(by_columns([names[column] for column in columns]))
    sizes = np.abs(np.atleast_2d(estimate.values["coef"])).max(axis=0) * spreads
    leading = [names[column] for column in np.argsort(-sizes)[:5] if sizes[column] > sizes.max() / 4]
    named = f" The largest standardised coefficients are those of {listing(leading)}." * bool(leading)
    return Stop(stop.status, stop.message + named)


def _separated(detail: str) -> Stop:
    return Stop(Status.UNBOUNDED, separation_message(detail))
