"""Each parameter's own unit: the move in it that changes the loss by a common, small amount.

With the units on the diagonal of ``D``, every row of ``D H D`` has about the same length. Ruiz's
iteration finds such a ``D`` by dividing each unit by the square root of its row's length. That
length is estimated without ``H``, from the change in the gradient over moves with scattered
signs, so the number of closure calls does not grow with the number of parameters.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..evaluation.parameter_line import far_past_zero
from ..evaluation.problem import Problem
from ..points import Point
from ..spectrum import scattered_signs
from ..vector import read_scalars

# The common change in the loss is this many times its rounding, so that probes stand clear of it.
CLEARANCE = 16.0
# Each round at least halves the logarithm of a unit's error, so this many cover 30 orders.
MAX_ROUNDS = 12
# Units are known well enough once a round changes them by less than this.
SETTLED = 16.0
# A method is moved to new units if they differ from one another by more than this.
WORTH_RESCALING = 64.0
# A probe stays within this share of a parameter's size, unless the loss is seen to be linear there.
OWN_SHARE = 0.25


@dataclass
class Units:
    """Moving parameter ``i`` by ``lengths[i]`` changes the loss by about ``level`` through curvature."""

    lengths: Tensor  # 0 for a parameter that is held by a bound or has no effect
    level: float
    limits: Tensor  # the longest move in each parameter that a probe may make
    settled: bool


def measure_units(problem: Problem, point: Point) -> Units | None:
    """``None`` if the loss is not finite however close to ``point`` the probes come.

    If the iteration does not settle, as in a saturated network, no unit passes its parameter's size.
    """
    gradient = problem.region.steepest(point.x, point.gradient)
    free = (gradient != 0) | (point.gradient == 0)
    sizes = _known_sizes(problem, point, gradient)
    own = limits = OWN_SHARE * sizes
    widths, growth = problem.scales.eps**0.5 * sizes * free, SETTLED
    earlier, cautious = torch.zeros_like(widths), None
    for count in range(MAX_ROUNDS):
        moves = [_inward(problem, point, widths, own, 2 * count + k) for k in range(min(2, len(widths)))]
        probes = [problem.evaluate(point.x + move) for move in moves]
        if not all(probe.finite for probe in probes):
            if cautious is not None:
                break
            widths = widths / SETTLED**2
            continue
        changes = [probe.gradient - point.gradient for probe in probes]
        lengths, level = _equilibrate(problem, point, widths, changes)
        if cautious is None or (widths <= own).all():
            cautious = Units(lengths.minimum(own), level, own, settled=False)
        cramped = (lengths > SETTLED * limits) & (widths >= limits)
        if cramped.any():
            linear = _is_linear(problem, point, moves[0], changes[0])
            widened = torch.where(cramped, limits * growth, limits)
            limits = torch.where(linear, widened, own.maximum(limits / growth))
            growth = min(growth * growth, 1 / problem.scales.eps)
        lengths = lengths.minimum(limits)
        if ((lengths < SETTLED * widths) & (widths < SETTLED * lengths) | (lengths == 0)).all():
            # Signs can cancel by chance and make a unit too long, but rarely twice.
            return Units(
                torch.where(earlier > 0, lengths.minimum(earlier), lengths), level, limits, settled=True
            )
        widths, earlier = torch.where(lengths > 0, lengths, widths), lengths
    return cautious


def _equilibrate(
    problem: Problem, point: Point, widths: Tensor, changes: list[Tensor]
) -> tuple[Tensor, float]:
    """One step of Ruiz's iteration: the lengths, and the change in the loss that each makes."""
    scales = problem.scales
    # A gradient that did not change at all still bounds the curvature, by its rounding.
    change = torch.stack(changes).abs().amax(dim=0).maximum(scales.eps * point.gradient.abs())
    root_curvature = torch.where(widths > 0, change.sqrt() / widths.sqrt(), 0)
    # The change must stand clear of rounding in the loss, and in the stiffest parameter.
    root_level = max(
        math.sqrt(max(CLEARANCE * scales.noise(point), scales.negligible)),
        scales.tolerance * (root_curvature * point.x.abs()).max().item(),
        problem.vector.largest**-0.5,
    )
    lengths = torch.where(root_curvature > 0, root_level / root_curvature, 0)
    return lengths.clamp(max=problem.vector.largest**0.75), root_level**2


def rescaling(problem: Problem, point: Point, units: Units) -> Tensor | None:
    """Powers of two that would serve a method better than its present units, if there are such."""
    lengths = units.lengths
    live = lengths > 0
    shortest, longest = read_scalars(torch.where(live, lengths, math.inf).min(), lengths.max())
    if not longest > WORTH_RESCALING * shortest:
        return None
    # The largest parameter comes out near 1, where squares are far from overflow and underflow.
    common = torch.where(live, point.x.abs() / lengths, 0).max().clamp(min=1)
    factors = torch.where(live, lengths * common, problem.scales.sizes(point))
    bound = math.log2(problem.vector.largest) // 2
    return torch.where(factors > 0, factors, 1).log2().round().clamp(-bound, bound).exp2()


def _known_sizes(problem: Problem, point: Point, gradient: Tensor) -> Tensor:
    """The largest size that each parameter has had. One that has always been 0 gets a cautious guess."""
    scales = problem.scales
    sizes = scales.extent(point)
    guess = torch.full_like(sizes, scales.eps**0.5 * (point.x_norm or 1.0))
    if point.loss:
        guess = guess.minimum(abs(point.loss) / gradient.abs())
    return torch.where(sizes > 0, sizes, guess).clamp(min=1 / problem.vector.largest**0.75)


def _inward(problem: Problem, point: Point, widths: Tensor, own: Tensor, pattern: int) -> Tensor:
    """A move of ``widths`` with scattered signs, that keeps inside the bounds.

    A long move leads away from zero, where many losses have the edge of their domain.
    """
    move = widths * scattered_signs(widths, pattern)
    risky = (widths > own) & (move * point.x < 0) | (far_past_zero(problem, point.x, move) < 1)
    move = torch.where(risky, -move / 2, move)
    return torch.where(problem.region.project(point.x + move) == point.x + move, move, -move)


def _is_linear(problem: Problem, point: Point, move: Tensor, change: Tensor) -> Tensor:
    """Whether half the move makes half the change, in each entry of the gradient.

    That holds for a parameter that is tiny beside its unit. It does not for one whose effect has
    saturated, or whose gradient is only rounding.
    """
    half = problem.evaluate(point.x + move / 2).gradient - point.gradient
    return (change - 2 * half).abs() <= change.abs() / 8 + point.gradient.abs() / 256
