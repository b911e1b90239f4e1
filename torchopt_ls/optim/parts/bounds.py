"""Methods that take bounds, and L-BFGS's step within them."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ...core.evaluation.closure import Closure
from ...core.evaluation.problem import Problem
from ...core.evaluation.regions import Box, Region
from ...core.optimizer import Optimizer
from ...core.points import Point, Step
from ...core.vector import FlatVector, read_scalars
from .bound_forms import box_of, checked_bounds
from .compact import PairHistory

# Times the model may be minimised for one step. More than this saved no evaluations.
ROUNDS = 4
# Each active bound costs the square of the history's length. Past this many, the history is shortened to
# keep that product under the second figure, but to no less than the third.
MANY_ACTIVE, MOST_WORK, SHORTEST_HISTORY = 4096, 4e6, 10


class Bounded(Optimizer):
    """A method whose groups have ``bounds``. Its problem's region is then a ``Box``."""

    group_options = ("lr", "bounds")

    def check_group(self, group: dict[str, Any]) -> None:
        super().check_group(group)
        group["bounds"] = checked_bounds(group["bounds"], group["params"])

    def region(self, vector: FlatVector, closure: Closure) -> Region:
        super().region(vector, closure)
        return box_of(self.param_groups, vector)

    def extras(self, problem: Problem, step: Step) -> dict[str, float]:
        extras, box, x = super().extras(problem, step), problem.spec.region, step.end.x
        if isinstance(box, Box):
            extras["active_bounds"] = ((x <= box.low) | (x >= box.high)).sum().item()
        return extras


def affordable_history(box: Box, point: Point) -> int | None:
    """The most pairs to keep at this point, or ``None`` for no limit."""
    if len(point.x) <= MANY_ACTIVE:
        return None
    active = ((point.x <= box.low) | (point.x >= box.high)).sum().item()
    return max(int(math.sqrt(MOST_WORK / active)), SHORTEST_HISTORY) if active > MANY_ACTIVE else None


def bounded_direction(history: PairHistory, box: Box, point: Point) -> Tensor:
    """A feasible descent step towards the model's minimum in the box.

    The model is minimised over the entries that no bound blocks. Where that leaves the box,
    the step goes as far as the first bound, fixes that entry and tries again; if too many
    entries leave for that, all of them are fixed at once, as long as the step stays downhill.
    """
    x, gradient = point.x, point.gradient
    fixed = box.steepest(x, gradient) != gradient
    target = best = x
    for rounds_left in range(ROUNDS, 0, -1):
        wanted = torch.where(fixed, target, x + history.constrained_descent(gradient, fixed, target - x))
        projected = box.project(wanted)
        outside = projected != wanted
        leaving, slope = read_scalars(outside.sum().to(x.dtype), gradient.dot(projected - x))
        if not leaving or (leaving > rounds_left and slope < 0):
            target = projected
        else:
            shares = torch.where(outside, (projected - target) / (wanted - target), math.inf)
            outside = shares == shares.min()
            target = torch.where(outside, projected, box.project(torch.lerp(target, wanted, shares.min())))
        best = torch.where(gradient.dot(target - x) < 0, target, best)
        fixed = fixed | outside
        if not leaving:
            break
    return (best - x) * box.overshoot
