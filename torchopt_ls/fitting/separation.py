"""Telling an optimum from a loss that only levels off as the coefficients run away."""

from __future__ import annotations

import math

from ..core.records import Status, Stop
from ..inputs.labels import listing
from ..losses.separation import separation_message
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
        if not newton and not check and (columns := problem.data.separating_columns()):
            names = listing([problem.names()[column] for column in columns])
            return _separated(f"where {names} is not zero, its sign gives the class")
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
    solver.measure_against(0.0)
    return solver.minimise(tolerance)


def _separated(detail: str) -> Stop:
    return Stop(Status.UNBOUNDED, separation_message(detail))
