"""Under l1, most passes are over a copy of the few columns that are active or violate optimality."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import cast

import numpy as np

from ...design.algebra import Array, kth_smallest, namespace, on_host
from ..monitor import Iterate, Monitor
from ..solver.minimise import Stage, minimise
from ..solver.outcome import Outcome, Reason
from ..solver.preconditioner import HessianPreconditioner
from ..solver.proximal import ProximalLBFGS
from ..solver.retries import minimise_with_retries
from ..solver.state import State, evaluate, start_at
from .problem import Regression

# A working set adds to the columns in use as many again, and at least this many.
NEWCOMERS = 64
# It is solved until it has cut the gap by this factor, unless it holds all that violate optimality.
ROUND_GAIN = 0.03
# Under this gap the columns in use no longer change much.
SETTLED_GAP = 1e-6


def minimise_on_working_sets(
    problem: Regression, state: State, stage: Stage, monitor: Monitor
) -> Outcome[Regression]:
    """Minimise on working sets for as long as that saves work, and then on all columns."""
    while (
        problem.l1
        and state.gap(problem) > stage.tolerance
        and not isinstance(state.preconditioner, HessianPreconditioner)
    ):
        iterations = monitor.iterations
        rough = stage.earlier(ROUND_GAIN * state.gap(problem))
        columns, complete = _working_set(problem, state.point)
        if columns is None:
            if rough.tolerance <= max(stage.tolerance, SETTLED_GAP):
                break
            outcome = minimise(problem, state, rough, monitor)  # fewer columns may yet be in use
            state = outcome.state
        else:
            part, point = problem.on_columns(columns), state.point
            start = start_at(
                part, replace(point, theta=part.in_part(point.theta), gradient=part.in_part(point.gradient))
            )
            goal = stage if complete else Stage(rough.tolerance, rough.tolerance)
            outcome = minimise_with_retries(part, start, goal, monitor)
            state = start_at(problem, evaluate(problem, part.in_whole(outcome.state.point.theta), monitor))
            if complete and outcome.reason.converged and not _others_are_pulled(problem, state.point, part):
                return _as_whole(problem, state, outcome)
        if outcome.reason is Reason.CALLBACK:
            return Outcome(problem, state, outcome.reason)
        if not outcome.reason.converged or monitor.iterations == iterations:
            break
    return minimise_with_retries(problem, state, stage, monitor)


def _as_whole(problem: Regression, state: State, outcome: Outcome[Regression]) -> Outcome[Regression]:
    """All other columns are optimal at 0, so the working set's estimate of the gap holds for them all."""
    model = replace(cast(ProximalLBFGS, state.model), gap=outcome.state.model.gap)
    state = replace(state, model=model)
    return replace(outcome, problem=problem, state=state)


def _pulls(problem: Regression, point: Iterate) -> Array:
    """For each column, by how much its gradient passes the penalty. That is infinite for one in use."""
    xp = namespace(point.theta)
    excess = abs(problem.base.centred_gradient(point.gradient)) - problem.l1 * problem.columns.placed_scales
    pulls = xp.where(point.theta != 0, math.inf, excess * problem.base.units)
    return (xp.amax(pulls, axis=0) if pulls.ndim > 1 else pulls)[:-1]


def _others_are_pulled(problem: Regression, point: Iterate, part: Regression) -> bool:
    assert part.within is not None
    pulls = _pulls(problem, point)
    pulls[part.within[1][:-1]] = 0.0
    return bool((pulls > 0).any())


def _working_set(problem: Regression, point: Iterate) -> tuple[np.ndarray | None, bool]:
    """Return its columns, or ``None`` if a copy saves too little; and whether all others are optimal."""
    xp = namespace(point.theta)
    pulls = _pulls(problem, point)
    used = int(xp.count_nonzero(pulls == math.inf))
    count = used + max(used, NEWCOMERS)
    share = count / max(len(pulls), 1)
    costs = problem.costs
    smaller = replace(costs, work=share * costs.work, shape=(*costs.shape[:-1], count + 1))
    fits = (
        problem.share * share * problem.copy_bytes(problem.data.stored.dtype)
        <= 0.75 * problem.data.spare_bytes
    )
    if smaller.of_pass >= costs.of_pass / 2 or not fits:
        return None, False
    # Strictly above the next, so that ties cannot make it larger.
    cutoff = kth_smallest(pulls, len(pulls) - count - 1)
    chosen = pulls > cutoff
    columns = on_host(xp.where(chosen)[0])
    return (columns, not bool(cutoff > 0)) if len(columns) else (None, False)
