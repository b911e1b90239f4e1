"""How much can the loss still fall? Newton's step, from differences of gradients.

This is the conjugate gradient method on the quadratic model, preconditioned by the measured
units. Each product with the Hessian is one closure call, a short way along the direction.
Differences are inexact, so each direction is made conjugate to all the earlier ones, and the
model uses the move that was really made, after rounding and bounds.
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..evaluation.parameter_line import far_past_zero
from ..evaluation.problem import Problem
from ..points import Point
from ..vector import length, longest_multiple, read_scalars
from .units import Units

# The most directions explored. A larger problem is judged in the subspace that they span.
MAX_DIRECTIONS = 40
# So many are explored even where the slope is too small to matter, since that is so at a saddle.
LEAST_DIRECTIONS = 4
# The numbers that the stored directions may hold, so that a large model needs only a few vectors.
STORED_ENTRIES = 2**22
# A probe that shows little curvature is repeated this much longer, where rounding hides less of it.
LENGTHENING = 32.0
# An earlier iterate is kept, in case the later ones are spoilt, if the gain has grown this much since.
KEPT_GAIN = 16.0


class Prediction(NamedTuple):
    step: Tensor
    gain: float  # the fall in the loss that the model expects of the step


@dataclass
class Model:
    steps: list[Prediction]  # the minimiser, then earlier iterates with much smaller gains
    negative_curvature: Tensor | None = None  # a step along which the loss bends down


class Probe(NamedTuple):
    s: Tensor
    y: Tensor
    curvature: float  # y's
    descent: float  # r's, for the model's downhill direction r


class Neighbourhood:
    """The loss around a point, in coordinates where a unit move in any parameter changes it by about 1."""

    def __init__(self, problem: Problem, point: Point, units: Units) -> None:
        self.problem, self.point, self.units = problem, point, units
        eps = problem.scales.eps
        self.inverse = torch.where(units.lengths > 0, 1 / units.lengths, 0)
        self.sizes = point.x.abs() * self.inverse
        # As for any forward difference, the stiffest parameter moves by sqrt(eps) of its size.
        self.usual_length = max(1.0, eps**0.5 * self.sizes.max().item())
        self.room = (eps**0.25 * self.sizes).clamp(min=1).minimum(units.limits * self.inverse)

    def slopes(self, gradient: Tensor) -> Tensor:
        root = math.sqrt(self.units.level)  # twice by the root, which is within the dtype's range
        return gradient * (self.units.lengths / root) / root

    def explore(self, direction: Tensor, downhill: Tensor) -> Probe | None:
        longest, norm = read_scalars(longest_multiple(direction, self.room), length(direction))
        width = min(self.usual_length / norm, longest)
        probe = self._probe(width * direction, downhill)
        if probe is not None and probe.curvature < (width * norm / LENGTHENING) ** 2 and longest > 2 * width:
            return self._probe(min(LENGTHENING * width, longest) * direction, downhill) or probe
        return probe

    def bend_down(self, probe: Probe) -> Tensor | None:
        """A step along a probe of negative curvature, if one within the limits would gain clearly."""
        step = probe.s * self.units.lengths
        multiple = min(math.sqrt(32 / -probe.curvature), longest_multiple(step, self.units.limits).item())
        return math.copysign(multiple, probe.descent) * step if -probe.curvature * multiple**2 > 2 else None

    def _probe(self, move: Tensor, downhill: Tensor) -> Probe | None:
        move = move * self.units.lengths
        ahead, behind = (far_past_zero(self.problem, self.point.x, way).min() for way in (move, -move))
        # Either way shows the curvature, so take the one that is less likely to leave the domain.
        there = self.problem.evaluate(self.point.x + torch.where((ahead < 1) & (behind > 1), -move, move))
        if not there.finite:
            return None
        s, y = (there.x - self.point.x) * self.inverse, self.slopes(there.gradient - self.point.gradient)
        return Probe(s, y, *read_scalars(s.dot(y), s.dot(downhill)))


def predict(problem: Problem, point: Point, units: Units) -> Model | None:
    """``None`` if the loss is not finite at the first probe, which leads downhill."""
    around, eps, size = Neighbourhood(problem, point, units), problem.scales.eps, problem.vector.size
    downhill = -around.slopes(problem.region.steepest(point.x, point.gradient))
    first, noise = length(downhill).item(), problem.scales.noise(point) / units.level
    earlier: deque[Probe] = deque(maxlen=max(STORED_ENTRIES // size, 1))
    model = Model([Prediction(torch.zeros_like(downhill), 0.0)])
    for count in range(1, min(size + 1, MAX_DIRECTIONS) + 1):
        direction = downhill / downhill.abs().max()
        for known in earlier:
            direction = direction - known.s * (known.y.dot(direction) / known.curvature)
        if not length(direction).item() > eps:
            break
        probe = around.explore(direction, downhill)
        if probe is None:
            return model if count > 1 else None
        if probe.curvature < 0:
            model.negative_curvature = around.bend_down(probe)
        if not abs(probe.descent) > 0:
            break
        # Without curvature the loss falls for as far as the probe can be trusted.
        convex = probe.curvature > 0
        share = probe.descent / (
            probe.curvature if convex else max(-probe.curvature, abs(probe.descent) / LENGTHENING)
        )
        _extend(model.steps, share * probe.s * units.lengths, share * probe.descent / 2 * units.level)
        if not convex:
            break
        downhill = downhill - share * probe.y
        earlier.append(probe)
        # By convexity, no move within the parameters' own sizes gains more than `reachable`.
        left, reachable = read_scalars(length(downhill), downhill.abs().dot(around.sizes + 1))
        if left <= eps**0.5 * first / 16 or (reachable <= noise and count >= LEAST_DIRECTIONS):
            break
    return model


def _extend(steps: list[Prediction], step: Tensor, gain: float) -> None:
    latest = Prediction(steps[0].step + step, steps[0].gain + gain)
    if not steps[0].gain or (len(steps) > 1 and steps[0].gain < KEPT_GAIN * steps[1].gain):
        del steps[0]
    steps.insert(0, latest)
