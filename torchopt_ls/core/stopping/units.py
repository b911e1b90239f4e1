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
from ..vector import length, read_scalars

# The common change in the loss is this many times its rounding, so that probes stand clear of it.
CLEARANCE = 16.0
# Each round at least halves the logarithm of a unit's error, so this many cover 30 orders.
MAX_ROUNDS = 12
# If they do not settle the units, up to this many more are made with short probes.
SHORT_ROUNDS = 3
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
    limits: Tensor  # the longest move in each parameter that a probe may make
    level: float = 0.0  # 0 until a round has found the loss finite
    growth: float = SETTLED  # of a limit that proves too short
    rounds: int = 0
    done: bool = False

    def count(self, move: Tensor) -> Tensor:
        """``move`` in units."""
        return (move / self.lengths).masked_fill_(self.lengths == 0, 0)

    def slopes(self, gradient: Tensor) -> Tensor:
        """The change in the loss over each unit, in levels."""
        root = math.sqrt(self.level)  # twice by the root, which is within the dtype's range
        return (self.lengths / root).mul_(gradient).div_(root)

    def terms(self, point: Point) -> float:
        """What the curvature alone would make of the loss, if all parameters moved by their own size."""
        norm = length(self.count(point.x)).item()
        return self.level * norm * norm


def first_units(problem: Problem, point: Point) -> Units:
    """A guess, which has only to be short."""
    free = (problem.region.steepest(point.x, point.gradient) != 0) | (point.gradient == 0)
    limits = _own_limits(problem, point)
    return Units(limits * free * (problem.scales.eps**0.5 / OWN_SHARE), limits)


def measure_units(problem: Problem, point: Point, units: Units) -> bool:
    """Refine ``units``. Returns whether the loss is finite at any probes, however close to ``point``."""
    while not units.done:
        with problem.resumable("round", once=True):
            if not _refine(problem, point, units):
                units.lengths = units.lengths / SETTLED**2
        units.rounds += 1
        if units.rounds == MAX_ROUNDS and not units.done:
            shorten(problem, point, units)
        units.done |= units.rounds == MAX_ROUNDS + SHORT_ROUNDS
    return bool(units.level)


def shorten(problem: Problem, point: Point, units: Units) -> None:
    """Measure again, with no unit past its parameter's size: a large probe can leave a flat region."""
    units.limits = _own_limits(problem, point)
    units.lengths = units.lengths.minimum(units.limits)
    units.rounds = MAX_ROUNDS
    units.done = False


def _refine(problem: Problem, point: Point, units: Units) -> bool:
    """One round, which probes by the present lengths. Returns whether the probes were finite."""
    widths, largest = units.lengths, 0 * units.lengths
    for probe in range(min(2, len(widths))):
        change = _gradient_change(problem, point, units, probe)
        if change is None:
            return False
        largest.clamp_(min=change.abs())
        lengths, level = _equilibrate(problem, point, widths, largest.clone())
        cramped = lengths > SETTLED * units.limits
        # The first widths are a guess, and need only be short and in the right proportions.
        too_wide = (widths > SETTLED * lengths) & (widths > OWN_SHARE * point.x.abs()) & (lengths > 0)
        if not units.rounds and not (cramped | too_wide).any() and _spread(lengths, widths) < SETTLED:
            units.lengths, units.level, units.done = lengths.minimum(units.limits), level, True
            return True
    del largest
    assert change is not None
    cramped &= (widths >= units.limits) & (units.rounds < MAX_ROUNDS)
    if cramped.any():
        linear = _is_linear(problem, point, units, probe, change)
        widened = torch.where(cramped, units.limits * units.growth, units.limits)
        narrowed = _own_limits(problem, point).clamp_(min=units.limits / units.growth)
        units.limits = torch.where(linear, widened, narrowed)
        units.growth = min(units.growth**2, 1 / problem.scales.eps)
    lengths = lengths.minimum(units.limits)
    # Signs can cancel by chance and make a unit too long. That is rare, and rarely happens twice.
    unsettled = ((lengths >= SETTLED * widths) | (widths >= SETTLED * lengths)) & (lengths > 0)
    units.done = unsettled.sum().item() <= (0 if cramped.any() else len(widths) // 100)
    units.done &= units.level < SETTLED * level  # a level that still falls was raised by too wide a probe
    units.lengths = lengths.minimum(widths) if units.done and units.level else lengths
    units.level = level
    return True


def _spread(lengths: Tensor, widths: Tensor | float) -> float:
    """The largest ratio of a length to its width, over the smallest."""
    ratios = lengths / widths
    live = lengths > 0
    least, most = read_scalars(torch.where(live, ratios, math.inf).min(), torch.where(live, ratios, 0).max())
    return most / least if least else math.inf


def _equilibrate(problem: Problem, point: Point, widths: Tensor, change: Tensor) -> tuple[Tensor, float]:
    """One step of Ruiz's iteration: the lengths, and the change in the loss that each makes."""
    scales = problem.scales
    # A gradient that did not change at all still bounds the curvature, by its rounding.
    change.clamp_(min=point.gradient.abs().mul_(scales.eps))
    root_curvature = change.sqrt_().div_(widths.sqrt()).masked_fill_(widths == 0, 0)
    # The change must stand clear of rounding in the loss, and in the stiffest parameter.
    root_level = max(
        math.sqrt(max(CLEARANCE * scales.noise(point), scales.negligible)),
        scales.tolerance * (root_curvature * point.x).abs_().max().item(),
        problem.vector.largest**-0.5,
    )
    lengths = (root_level / root_curvature).masked_fill_(root_curvature == 0, 0)
    return lengths.clamp_(max=problem.vector.largest**0.75), root_level**2


def rescaling(problem: Problem, point: Point, units: Units) -> Tensor | None:
    """Powers of two that would serve a method better than its present units, if there are such."""
    lengths = units.lengths
    if _spread(lengths, 1.0) <= WORTH_RESCALING:
        return None
    live = lengths > 0
    # The largest parameter comes out near 1, where squares are far from overflow and underflow.
    common = torch.where(live, point.x.abs() / lengths, 0).max().clamp(min=1)
    factors = torch.where(live, lengths * common, problem.scales.sizes(point))
    bound = math.log2(problem.vector.largest) // 2
    return torch.where(factors > 0, factors, 1).log2().round().clamp(-bound, bound).exp2()


def _own_limits(problem: Problem, point: Point) -> Tensor:
    """A share of the largest size that each parameter has had, or of a cautious guess if that is 0."""
    guess = (abs(point.loss) or math.inf) / problem.region.steepest(point.x, point.gradient).abs()
    guess.clamp_(max=problem.scales.eps**0.5 * (point.x_norm or 1.0))
    sizes = problem.scales.extent(point)
    return torch.where(sizes > 0, sizes, guess).clamp_(min=problem.vector.largest**-0.75).mul_(OWN_SHARE)


def _gradient_change(
    problem: Problem, point: Point, units: Units, probe: int, share: float = 1.0
) -> Tensor | None:
    """Over a move by the present lengths, with scattered signs, that keeps inside the bounds.

    A long move leads away from zero, where many losses have the edge of their domain.
    """
    long = units.lengths > _own_limits(problem, point)
    move = scattered_signs(point.x, 2 * units.rounds + probe).mul_(units.lengths)
    risky = long & (move * point.x < 0) | (far_past_zero(problem, point.x, move) < 1)
    move = torch.where(risky, move / -2, move)
    move = torch.where(problem.region.project(point.x + move) == point.x + move, move, -move)
    return problem.measure(move.mul_(share).add_(point.x), lambda there: there.gradient - point.gradient)


def _is_linear(problem: Problem, point: Point, units: Units, probe: int, change: Tensor) -> Tensor:
    """Whether half the move makes half the change, in each entry of the gradient.

    That holds for a parameter that is tiny beside its unit. It does not for one whose effect has
    saturated, or whose gradient is only rounding.
    """
    half = _gradient_change(problem, point, units, probe, 0.5)
    if half is None:
        return torch.zeros_like(change, dtype=torch.bool)
    allowed = change.abs().div_(8).add_(point.gradient.abs(), alpha=1 / 256)
    return change.sub(half, alpha=2).abs_() <= allowed
