"""A loss that is not convex may have no gradient at a point that is no minimum."""

from __future__ import annotations

import math

import torch

from ...design.algebra import as_tensor, placed, take, with_diagonal, zeros
from ..monitor import Monitor
from .problem import TableProblem
from .state import State, evaluate, start_at

# Steps that are tried along the direction, each a quarter of the last.
TRIALS = 8


def off_the_saddle(problem: TableProblem, state: State, monitor: Monitor) -> State | None:
    """A state with a lower loss, along the most negative curvature. ``None`` if there is none."""
    if problem.data.rows.convex or not problem.free.any() or not problem.costs.can_afford_gram:
        return None
    point, base, eps = state.point, problem.base, problem.data.eps
    curvature = problem.data.curvature(point.theta, signed=True)
    gram = curvature.gram(problem.free_entries, base.center, 1.0, problem.data.design.dtype)
    entries = placed(problem.free_entries, point.theta)
    units = take(base.units, entries)
    hessian = with_diagonal(gram, gram.diagonal() + take(problem.ridge_weights, entries))
    values, vectors = torch.linalg.eigh(as_tensor(hessian * units * units[:, None]))
    if values[0] > -math.sqrt(eps):
        return None
    whitened = zeros(point.theta.shape, point.theta)
    whitened[entries] = placed(vectors[:, 0], point.theta) * math.sqrt(point.loss)
    direction = base.unwhiten(whitened)
    for trial in range(TRIALS):
        moved = evaluate(problem, point.theta + 0.25**trial * direction, monitor)
        if moved.loss < point.loss * (1 - 100 * eps):
            return start_at(problem, moved)
    return None
