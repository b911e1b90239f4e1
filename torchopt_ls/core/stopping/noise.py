"""The rounding error of the loss, measured from its values along a line.

Take values at equal spacing, and their differences of order ``k``. A smooth function's share of
those dies away as ``k`` grows, while independent errors of deviation ``sigma`` give them the
variance ``sigma^2 (2k)! / k!^2``. This is the difference table of Moré and Wild (Estimating
Computational Noise, 2011). Here the integral of the gradient is subtracted first, which removes
most of the smooth part, and shows at the same time whether the gradient fits the values.
"""

from __future__ import annotations

import itertools
import math
import statistics
from dataclasses import astuple, dataclass
from functools import partial

import torch
from torch import Tensor

from ..evaluation.problem import Problem
from ..points import Point
from ..spectrum import scattered_signs
from ..vector import longest_multiple, read_scalars
from .units import Units

# Intervals in a table. The estimate is then good to a factor of about two.
INTERVALS = 6
# Two values can differ by this many deviations through rounding alone.
DEVIATIONS = 4.0
# A fault is reported only if its sign is this many times larger than rounding explains.
MARGIN = 16.0
# The first spacing, in the parameters' own units. It widens while the loss does not change.
CLOSEST, WIDENING, MAX_WIDENINGS = 0.25, 8.0, 12
# Rounding is seldom more than this share of the largest loss met, even in bfloat16.
PLAUSIBLE_SHARE = 2**-8
# Shares of each parameter, from below the resolution of TF32 and float16 to that of bfloat16.
STAIRCASE_SPACINGS = (2**-14, 2**-12, 2**-10, 2**-8)


@dataclass
class Profile:
    """The loss along a short line, beside what its gradient says. Each list has an entry for an interval."""

    predicted: list[float]  # the change in the loss, from the integral of the gradient
    errors: list[float]  # the true change, less that
    curvatures: list[float]  # the change in the slope

    @property
    def change(self) -> float:
        return sum(self.predicted) + sum(self.errors)

    @property
    def noise(self) -> float:
        """How far two values can differ through rounding."""
        return DEVIATIONS * deviation([0.0, *itertools.accumulate(self.errors)])

    @property
    def excess(self) -> list[float]:
        """Over a short interval the change lies between what the two slopes predict, even across a kink."""
        return [
            max(abs(error) - abs(c) / 2, 0.0) for error, c in zip(self.errors, self.curvatures, strict=True)
        ]

    def noise_and_jump(self, least_noise: float) -> tuple[float, float]:
        """The noise in the smooth intervals, and the largest jump in the others.

        Rounding shows in every interval, and a coarse format keeps the loss from following its gradient.
        A jump stands far above the usual error, in a loss that follows its gradient elsewhere.
        """
        usual = max(statistics.median_low(map(abs, self.errors)), least_noise)
        kept = [index for index, excess in enumerate(self.excess) if excess <= MARGIN * usual]
        smooth = Profile(*([column[index] for index in kept] for column in astuple(self)))
        if len(kept) == INTERVALS or MARGIN * abs(sum(smooth.errors)) >= sum(map(abs, smooth.predicted)):
            return self.noise, 0.0
        return smooth.noise, max(self.excess)


def profile(problem: Problem, point: Point, spacing: Tensor) -> Profile | None:
    """Evaluate at ``point.x + k spacing``. ``None`` if the loss is not finite there."""

    def place(index: int) -> Tensor:
        return problem.allowed(torch.add(point.x, spacing, alpha=index))

    def reading(index: int, there: Point) -> list[float]:
        """The loss, its penalty, and its slopes over the intervals before and after."""
        slopes = [there.gradient.dot(place(index + side) - there.x) for side in (-1, 1)]
        return [there.loss, there.penalty, *read_scalars(-slopes[0], slopes[1])]

    line, before = Profile([], [], []), reading(0, point)
    for index in range(1, INTERVALS + 1):
        after = problem.measure(place(index), partial(reading, index))
        if after is None:
            return None
        line.predicted.append((before[3] + after[2]) / 2 + after[1] - before[1])
        line.errors.append(after[0] - before[0] - line.predicted[-1])
        line.curvatures.append(after[2] - before[3])
        before = after
    return line


def deviation(values: list[float]) -> float:
    """The standard deviation of the noise in equally spaced values of a smooth function."""
    estimates = []
    for order in range(1, min(4, len(values))):
        values = [after - before for before, after in itertools.pairwise(values)]
        estimates.append(math.hypot(*values) / math.sqrt(len(values) * math.comb(2 * order, order)))
    return min(estimates)


def measure_noise(
    problem: Problem, point: Point, direction: Tensor, units: Units
) -> tuple[float, float, Tensor]:
    """The noise along ``direction``, any jump, and the spacing: the closest at which the loss changes."""
    scales, least = problem.scales, problem.scales.least_noise(point)
    spacing = direction * (CLOSEST * longest_multiple(direction, units.lengths))
    for _ in range(MAX_WIDENINGS):
        if problem.evaluate(point.x + spacing).loss != point.loss:
            break
        spacing *= WIDENING
    line = profile(problem, point, spacing)
    if line is None:
        return least, 0.0, spacing
    noise, jump = line.noise_and_jump(least)
    # Beside a singularity even this spacing is too wide, and the shape of the loss passes for noise.
    for _ in range(MAX_WIDENINGS):
        if noise <= PLAUSIBLE_SHARE * scales.peak:
            break
        line = profile(problem, point, spacing / WIDENING**2)
        if line is None or not line.change:
            break
        spacing /= WIDENING**2
        noise, jump = line.noise_and_jump(least)
    # No format rounds away more than a small share of the largest loss, or of the terms that cancel in it.
    if noise > scales.peak / MARGIN + MARGIN * scales.loss_rounding * units.terms(point):
        return least, noise, spacing
    return max(noise, least), jump, spacing


def staircase_noise(problem: Problem, point: Point) -> float:
    """The noise of a loss that rounds the parameters to a coarser format, as autocast and TF32 do.

    Such a loss is a staircase, which is smooth at the closest spacing. At spacings near the width
    of its steps, its changes lie outside what its slopes allow, which is so for no smooth loss.
    """
    direction = point.x * scattered_signs(point.x, 0)
    lines = [profile(problem, point, share * direction) for share in STAIRCASE_SPACINGS]
    return max((line.noise for line in lines if line and sum(line.excess) > line.noise / 16), default=0.0)
