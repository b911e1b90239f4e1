"""Under l1, most passes are over a copy of the few columns that are in use or want to be."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..core.records import Status, Stop
from ..losses.data import View
from .regression import Regression
from .solver import Solver

# A working set adds to the columns in use as many again, and at least this many.
NEWCOMERS = 64
# It is solved until it has cut the gap by this factor, unless it holds all columns that want to move.
ROUND_GAIN = 0.03
# Under this gap the columns in use no longer change much.
SETTLED_GAP = 1e-6


def descend_on_working_sets(
    solver: Solver, problem: Regression, tolerance: float, final: bool
) -> Stop | None:
    """Leaves the solver on all columns, which alone can end the fit. Returns a callback's stop."""
    whole = problem.data.view
    while solver.gap > tolerance:
        before, rough = solver.progress.iterations, max(ROUND_GAIN * solver.gap, tolerance)
        view, complete = _working_set(solver, problem)
        if view.columns is not None:
            kept = np.zeros(problem.free.shape, bool)
            kept[..., np.append(view.columns, -1)] = True
            solver.allowed &= kept.ravel()
            solver.look_at(view)
            stop = solver.descend(tolerance if complete else rough, final=final and complete)
            solver.allowed[:] = problem.free.ravel()
            solver.look_at(whole)
        elif rough > max(tolerance, SETTLED_GAP):  # fewer columns may yet be in use
            stop = solver.descend(rough, tolerance)
        else:
            break
        if stop.status is Status.STOPPED:
            return stop
        if not stop.status.converged or solver.progress.iterations == before:
            break
    return None


def _working_set(solver: Solver, problem: Regression) -> tuple[View, bool]:
    """Its view, or the present one if a copy would not pay; and whether no other column wants to move."""
    whole, point, width = problem.data.view, solver.point, problem.model.columns
    assert problem.l1 is not None
    pulls = (np.abs(problem.base.centred_gradient(point.gradient)) - problem.l1) * problem.base.units
    pulls = np.where(point.theta != 0, np.inf, pulls).reshape(-1, width + 1).max(axis=0)[:-1]
    used = int(np.count_nonzero(pulls == np.inf))
    if (count := used + max(used, NEWCOMERS)) >= width:
        return whole, True
    view = replace(whole, columns=np.sort(np.argpartition(-pulls, count)[:count]))
    pays = (
        problem.costs.of_pass(view) < problem.pass_cost() / 2
        and problem.bytes_of(view) <= 0.75 * problem.spare_bytes
    )
    return view if pays else whole, int(np.count_nonzero(pulls > 0)) <= count
