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
from dataclasses import dataclass

import torch
from torch import Tensor

from ..evaluation.problem import Problem
from ..points import Point, Step
from ..spectrum import scattered_signs
from ..vector import longest_multiple

# Intervals in a table. The estimate is then good to a factor of about two.
INTERVALS = 6
# Two values can differ by this many deviations through rounding alone.
DEVIATIONS = 4.0
# The first spacing, in the parameters' own units. It widens while the loss does not change.
CLOSEST, WIDENING, MAX_WIDENINGS = 0.25, 8.0, 12
# Rounding is seldom more than this share of the largest loss met, even in bfloat16.
PLAUSIBLE_SHARE = 2**-8
# Shares of each parameter, from below the resolution of TF32 and float16 to that of bfloat16.
STAIRCASE_SPACINGS = (2**-14, 2**-12, 2**-10, 2**-8)


@dataclass
class Profile:
    """The loss along a short line, beside what its gradient says."""

    change: float  # in the loss, from end to end
    predicted: float  # the same, from the integral of the gradient
    quadrature: float  # how much that integral changes if every other point is left out
    excess: float  # the sum of the changes that the slopes at an interval's ends cannot explain
    noise: float  # how far two values can differ through rounding


def profile(problem: Problem, point: Point, spacing: Tensor) -> Profile | None:
    """Evaluate at ``point.x + k spacing``. ``None`` if the loss is not finite there."""
    points, errors, predicted, coarse, excess = [point], [0.0], 0.0, 0.0, 0.0
    for index in range(1, INTERVALS + 1):
        points.append(problem.evaluate(torch.add(point.x, spacing, alpha=index)))
        if not points[-1].finite:
            return None
        step = Step.between(points[-2], points[-1])
        predicted, excess = predicted + trapezium(step), excess + _excess(step)
        coarse += 0.0 if index % 2 else trapezium(Step.between(points[-3], points[-1]))
        errors.append(points[-1].loss - point.loss - predicted)
        del points[:-2]
    change, noise = points[-1].loss - point.loss, DEVIATIONS * deviation(errors)
    return Profile(change, predicted, abs(coarse - predicted), excess, noise)


def trapezium(step: Step) -> float:
    """The integral of the gradient over a step. It is exact for a quadratic."""
    return (step.start_slope + step.end_slope) / 2 + step.end.penalty - step.start.penalty


def _excess(step: Step) -> float:
    """Over a short step the change lies between what the two slopes predict, even across a kink."""
    return max(abs(step.decrease + trapezium(step)) - abs(step.curvature) / 2, 0.0)


def deviation(values: list[float]) -> float:
    """The standard deviation of the noise in equally spaced values of a smooth function."""
    estimates = []
    for order in range(1, 4):
        values = [after - before for before, after in itertools.pairwise(values)]
        estimates.append(math.hypot(*values) / math.sqrt(len(values) * math.comb(2 * order, order)))
    return min(estimates)


def measure_noise(problem: Problem, point: Point, direction: Tensor, lengths: Tensor) -> tuple[float, Tensor]:
    """The noise along ``direction``, and the spacing used: the closest at which the loss changes at all."""
    spacing = direction * (CLOSEST * longest_multiple(direction, lengths))
    for _ in range(MAX_WIDENINGS):
        if problem.evaluate(point.x + spacing).loss != point.loss:
            break
        spacing = spacing * WIDENING
    measured = profile(problem, point, spacing)
    # Beside a singularity even this spacing is too wide, and the shape of the loss passes for noise.
    for _ in range(MAX_WIDENINGS):
        if measured is None or measured.noise <= PLAUSIBLE_SHARE * problem.scales.peak:
            break
        closer = profile(problem, point, spacing / WIDENING**2)
        if closer is None or not closer.change:
            break
        measured, spacing = closer, spacing / WIDENING**2
    return 0.0 if measured is None else measured.noise, spacing


def staircase_noise(problem: Problem, point: Point) -> float:
    """The noise of a loss that rounds the parameters to a coarser format, as autocast and TF32 do.

    Such a loss is a staircase, which is smooth at the closest spacing. At spacings near the width
    of its steps, its changes lie outside what its slopes allow, which is so for no smooth loss.
    """
    direction = point.x * scattered_signs(point.x, 0)
    lines = [profile(problem, point, share * direction) for share in STAIRCASE_SPACINGS]
    return max((line.noise for line in lines if line and line.excess > line.noise / 16), default=0.0)
