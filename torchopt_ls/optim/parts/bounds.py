"""Bounds: reading them from the groups, and L-BFGS's step within them."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ...core import groups
from ...core.evaluation.closure import Closure
from ...core.evaluation.problem import Problem
from ...core.evaluation.regions import Box, Region
from ...core.optimizer import Optimizer
from ...core.points import Point, Step
from ...core.vector import FlatVector, pieces_of, read_scalars
from .compact import History

# Times the model may be minimised for one step. More than this saved no evaluations.
ROUNDS = 4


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


def checked_bounds(bounds: Any, parameters: list[Tensor]) -> tuple[Any, Any] | None:
    """``(low, high)`` as floats or private tensors that fit ``parameters``."""
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (low, high), got {bounds!r}")
    if any(parameter.is_complex() for parameter in parameters):
        raise ValueError("bounds are not supported for complex parameters")
    low, high = _plain(bounds[0], -math.inf), _plain(bounds[1], math.inf)
    for lower, upper in zip(_pieces(low, parameters), _pieces(high, parameters), strict=True):
        if not ((lower <= upper) & (lower < math.inf) & (upper > -math.inf)).all():
            raise ValueError("bounds need low <= high in every entry, with a finite value between and no NaN")
    return low, high


def box_of(param_groups: groups.Groups, vector: FlatVector) -> Region:
    if all(group["bounds"] is None for group in param_groups):
        return Region()
    sides = []
    for side, absent in enumerate((-math.inf, math.inf)):
        pieces: dict[Tensor, Tensor] = {}
        for group in param_groups:
            bound = absent if group["bounds"] is None else group["bounds"][side]
            pieces.update(zip(group["params"], _pieces(bound, group["params"]), strict=True))
        sides.append(vector.flatten([pieces[parameter] for parameter in vector.parameters]))
    return Box(*sides)


def bounded_direction(history: History, box: Box, point: Point) -> Tensor:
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


def _plain(bound: Any, absent: float) -> float | Tensor:
    if bound is None or isinstance(bound, int | float):
        return absent if bound is None else float(bound)
    if isinstance(bound, Tensor):
        return bound.detach().clone()
    try:
        return torch.tensor(bound, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"bounds must hold numbers, tensors or None, got {bound!r}") from error


def _pieces(bound: float | Tensor, parameters: list[Tensor]) -> list[Tensor]:
    """The bound in each parameter's shape: broadcast to each, or split among them."""
    if not isinstance(bound, Tensor):
        bound = torch.tensor(bound, dtype=torch.float64, device="cpu")
    sizes = [parameter.numel() for parameter in parameters]
    if bound.shape == (sum(sizes),):
        parts = [part.view(p.shape) for part, p in zip(pieces_of(bound, sizes), parameters, strict=True)]
    else:
        try:
            parts = [bound.expand(parameter.shape) for parameter in parameters]
        except RuntimeError as error:
            raise ValueError(
                f"bounds of shape {tuple(bound.shape)} neither broadcast to every parameter of "
                f"their group nor list all its {sum(sizes)} entries"
            ) from error
    return [part.to(p.dtype).to(p.device) for part, p in zip(parts, parameters, strict=True)]
