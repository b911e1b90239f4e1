"""How much can the loss still fall? Newton's step, from differences of gradients.

This is the conjugate gradient method on the quadratic model, preconditioned by the measured
units. Each product with the Hessian is one closure call, a short way along the direction.
Differences are inexact, so the model uses the move that was really made, after rounding and bounds.
Where memory allows, each direction is also made conjugate to all the earlier ones.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..evaluation.parameter_line import far_past_zero
from ..evaluation.problem import Problem
from ..points import Point
from ..spectrum import generic_vector, scattered_signs
from ..vector import length, longest_multiple, read_scalars
from .units import Units

# The most directions explored. A larger problem is judged in the subspace that they span.
MAX_DIRECTIONS = 40
# So many are explored even where the slope is too small to matter, since that is so at a saddle.
LEAST_DIRECTIONS = 4
# Up to this many parameters, the directions are kept.
SMALL = 1000
# Up to this many, all directions are searched for a saddle: a curvature, in units, of minus this or less.
FEW, CLEAR_BEND = 16, 1e-3
# A probe that shows little curvature is repeated this much longer, where rounding hides less of it.
LENGTHENING = 32.0


@dataclass
class QuadraticModel:
    """The solver's state. Its residual and directions are counted in the measured units."""

    residual: Tensor  # the model's downhill direction at `step`
    direction: Tensor  # the next to explore; if `saddle`, a step along which the loss bends down
    step: Tensor
    first_norm: float  # of the residual
    gain: float = 0.0  # the fall in the loss that the model expects of the step
    fallback: Tensor | None = None  # the last step within the limits, since errors grow past them
    earlier: list[list[Tensor]] = field(default_factory=list)  # s, and y / y's
    count: int = 0
    saddle: bool = False
    done: bool = False


def first_model(problem: Problem, point: Point, units: Units) -> QuadraticModel:
    downhill = _downhill(problem, point, units)
    return QuadraticModel(downhill, downhill / downhill.abs().max(), 0 * downhill, length(downhill).item())


def predict(problem: Problem, point: Point, units: Units, model: QuadraticModel, lent_pairs: int) -> bool:
    """Solve ``model``. Returns whether the loss is finite at the first probe, which leads downhill."""
    kept = MAX_DIRECTIONS if len(point.x) <= SMALL else lent_pairs
    while not model.done and length(model.direction).item() > problem.scales.eps:
        with problem.resumable("round", once=True):
            pair = _explore(problem, point, units, model.direction)
        if pair is None and not model.count:
            return False
        convex = pair is not None and _advance(model, units, *pair)
        del pair  # before the next is made
        del model.earlier[: max(len(model.earlier) - kept, 0)]
        if convex and len(model.earlier) < model.count:  # the whole step stands in for the dropped ones
            change = _downhill(problem, point, units).sub_(model.residual)
            step = units.count(model.step)
            model.direction.sub_(step.mul_(change.dot(model.direction) / change.dot(step)))
            del change, step
        model.done = not convex or _is_solved(problem, point, units, model)
    return True


def find_saddle(problem: Problem, point: Point, units: Units, model: QuadraticModel) -> None:
    """Look in the directions that the gradient does not lead to, as where two terms of a sum start equal."""
    if model.saddle or len(model.earlier) < model.count or len(point.x) > FEW:
        return
    ahead, behind = (problem.region.project(point.x + side * units.limits) != point.x for side in (1, -1))
    inward = ahead.to(point.x.dtype) - behind.to(point.x.dtype)
    known = list(model.earlier)
    for pattern in range(len(known), int(units.lengths.count_nonzero())):
        signs = torch.where(inward == 0, scattered_signs(point.x, pattern), inward)
        direction = generic_vector(point.x).roll(pattern).abs() * signs * (units.lengths > 0)
        for known_s, known_y in known:
            direction -= known_s * known_y.dot(direction)
        direction *= math.copysign(1.0, direction.dot(inward).item())
        pair = _explore(problem, point, units, direction) if direction.any() else None
        if pair is None:
            return
        s, y = pair
        curvature, squares, descent = read_scalars(s.dot(y), s.dot(s), s.dot(model.residual))
        if curvature < -CLEAR_BEND * squares:
            sign = 1.0 if (s * inward).any() else descent
            model.saddle = True
            model.direction = s * units.lengths * math.copysign(math.sqrt(32 / -curvature), sign)
        if not curvature > 0:
            return
        known.append([s, y / curvature])


def _downhill(problem: Problem, point: Point, units: Units) -> Tensor:
    return units.slopes(problem.region.steepest(point.x, point.gradient)).neg_()


def _advance(model: QuadraticModel, units: Units, s: Tensor, y: Tensor) -> bool:
    """Minimise the model along ``s``, and choose the next direction. Returns whether to go on."""
    curvature, descent = read_scalars(s.dot(y), s.dot(model.residual))
    model.count += 1
    if curvature < 0:
        multiple = min(math.sqrt(32 / -curvature), longest_multiple(s * units.lengths, units.limits).item())
        model.saddle = -curvature * multiple**2 > 2
        model.direction = (s * units.lengths).mul_(math.copysign(multiple, descent))
    if not abs(descent) > 0:
        return False
    # Without curvature the loss falls for as far as the probe can be trusted.
    share = descent / (curvature if curvature > 0 else max(-curvature, abs(descent) / LENGTHENING))
    step = (s * share).mul_(units.lengths).add_(model.step)
    if model.fallback is None and model.gain and longest_multiple(step, units.limits).item() < 1:
        model.fallback = model.step
    model.step = step
    model.gain += share * descent / 2 * units.level
    if not curvature > 0:
        return False
    model.residual = (y * -share).add_(model.residual)
    model.direction = model.residual / model.residual.abs().max()
    model.earlier.append([s, y / curvature])
    for known_s, known_y in model.earlier:
        model.direction.sub_(known_s * known_y.dot(model.direction))
    return True


def _is_solved(problem: Problem, point: Point, units: Units, model: QuadraticModel) -> bool:
    scales, most = problem.scales, MAX_DIRECTIONS
    # By convexity, no move within the parameters' own sizes gains more than `reachable`.
    sizes = units.count(point.x).abs_().add_(1)
    left, reachable = read_scalars(length(model.residual), sizes.mul_(model.residual).abs_().sum())
    if model.count >= LEAST_DIRECTIONS and reachable * units.level <= scales.noise(point):
        return True
    # Directions that are not kept must be explored again, which a long run can afford.
    if len(model.earlier) < model.count and model.fallback is None and model.gain > scales.least_noise(point):
        most = min(max(scales.history.steps // 4, most), 4 * most)
    return left <= scales.eps**0.5 * model.first_norm / 16 or model.count >= min(len(point.x) + 1, most)


def _explore(problem: Problem, point: Point, units: Units, direction: Tensor) -> list[Tensor] | None:
    """A short move ``s`` along ``direction``, and the change ``y`` in the gradient."""
    eps, room = problem.scales.eps, units.count(point.x).abs_()
    # As for any forward difference, the stiffest parameter moves by sqrt(eps) of its size.
    usual = max(1.0, eps**0.5 * room.max().item())
    room.mul_(eps**0.25).clamp_(min=1).clamp_(max=units.count(units.limits))
    longest, norm = read_scalars(longest_multiple(direction, room), length(direction))
    del room
    width = min(usual / norm, longest)
    pair = _probe(problem, point, units, width * direction)
    if pair is None:
        return _probe(problem, point, units, width / LENGTHENING**2 * direction)
    if longest <= 2 * width or pair[0].dot(pair[1]) >= (width * norm / LENGTHENING) ** 2:
        return pair
    return _probe(problem, point, units, min(LENGTHENING * width, longest) * direction) or pair


def _probe(problem: Problem, point: Point, units: Units, move: Tensor) -> list[Tensor] | None:
    def pair(there: Point) -> list[Tensor]:
        return [units.count(there.x - point.x), units.slopes(there.gradient - point.gradient)]

    ahead = far_past_zero(problem, point.x, move.mul_(units.lengths)).min()
    behind = far_past_zero(problem, point.x, move.neg_()).min()
    # Either way shows the curvature, so take the one that is less likely to leave the domain.
    move.mul_(torch.where((ahead < 1) & (behind > 1), 1, -1))
    return problem.measure(move.add_(point.x), pair)
