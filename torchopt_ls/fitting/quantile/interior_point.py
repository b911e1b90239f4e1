"""Quantile regression, exactly: a primal-dual interior point method, then a vertex.

The residual is split as ``r = above - below``. Each row has a dual ``d`` between ``q - 1`` and
``q``, with slacks ``q - d`` for ``above`` and ``d - q + 1`` for ``below``. At the optimum
``Z'(w d) = ridge theta``, and each part times its slack is 0.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...core.criteria import Criterion, compare
from ...core.evaluation.problem import Problem
from ...core.optimizer import Optimizer
from ...core.points import Point, Step
from ...core.records import Halt, Status, Stop
from ...design.standardise import solve_semidefinite
from ...losses.rows import Pinball
from ..inner import Inner
from .vertex import nearest_vertex

# The share of the way to the boundary that a step goes.
TO_BOUNDARY = 0.9995
# Relative duality gaps: from the first, a vertex is tried; at the second, the run ends anyway.
VERTEX_GAP, FINAL_GAP = 1e-6, 1e-13
# Mehrotra's method takes tens of iterations at any size. Far more means that rounding has won.
MAX_ITERATIONS = 400
EPS = torch.finfo(torch.float64).eps


@dataclass
class DualityGap(Criterion):
    tolerance: float
    gap: float = math.inf

    def test(self, problem: Problem, point: Point, step: Step | None) -> tuple[bool, str]:
        return compare("relative duality gap", self.gap if point.loss else 0.0, self.tolerance)


class GapMethod(Optimizer):
    """A method that only its duality gap can judge. The loss need not fall at every iterate."""

    def __init__(self, inner: Inner, test: DualityGap) -> None:
        super().__init__([inner.u], {"lr": 1.0}, stop=test)
        self.loss, self.test = inner.loss, test
        assert isinstance(inner.loss.rows, Pinball)
        self.rows = inner.loss.rows

    def step_to(self, start: Point, end: Point) -> Step:
        return replace(Step.between(start, end), remaining=math.inf)

    def check_claim(self, problem: Problem, point: Point, claim: Stop) -> Stop:
        return Stop(Status.LINE_SEARCH_FAILED, f"The relative duality gap stays at {self.test.gap:.3g}.")

    def extras(self, problem: Problem, step: Step) -> dict[str, float]:
        return {"duality_gap": self.test.gap}


class InteriorPoint(GapMethod):
    """Mehrotra's predictor-corrector method."""

    def __init__(self, inner: Inner, test: DualityGap) -> None:
        super().__init__(inner, test)
        residuals = self.rows.y - self.loss.features.times(inner.theta())
        self.weights = self.rows.weigh(torch.ones_like(residuals))
        typical = self.weights.dot(residuals.abs()) / self.weights.sum()
        # Row 0 is `above` and its slack, and row 1 `below` and its slack.
        self.parts = torch.stack([residuals, -residuals]).clamp_(min=0).add_(typical)
        self.slacks = residuals.new_tensor([[self.rows.quantile], [1 - self.rows.quantile]]).repeat(
            1, len(residuals)
        )
        size = self.rows.y.abs().median() + EPS**0.5 * typical
        self.rounding = EPS * (size * self.weights.sum()).item()

    def advance(self, problem: Problem, point: Point) -> Step | None:
        change = self._predict_and_correct(point.x)
        end = problem.evaluate(point.x + change)
        if not end.finite:
            raise Halt(
                Status.NON_FINITE, "The interior point method overflowed. Rescale y, or remove extreme rows."
            )
        gap = self._gap(self.parts, self.slacks).item()
        # Wild outliers would swamp the loss, so a typical residual measures the gap where it is smaller.
        typical = self.parts.sum(dim=0).median().item() * self.weights.sum().item()
        self.test.gap = gap / (min(end.loss, typical) + self.rounding / FINAL_GAP)
        if self.test.gap <= VERTEX_GAP and (vertex := nearest_vertex(self.loss, end.x)) is not None:
            theta, optimal = vertex
            if optimal or self.test.gap <= FINAL_GAP:
                corner = problem.evaluate(theta)
                if corner.loss <= end.loss + self.rounding + problem.scales.noise(end):
                    end, self.test.gap = corner, 0.0 if optimal else self.test.gap
        return self.step_to(point, end)

    def _gap(self, parts: Tensor, slacks: Tensor) -> Tensor:
        return (parts * slacks).mv(self.weights).sum()

    def _predict_and_correct(self, theta: Tensor) -> Tensor:
        parts, slacks, features = self.parts, self.slacks, self.loss.features
        ratios = parts / slacks
        ease = ratios.sum(dim=0).reciprocal_()
        normal = self.loss.with_ridge(features.gram(self.weights * ease))
        duals = self.rows.quantile - slacks[0]
        pull = 0.0 if self.loss.ridge is None else self.loss.ridge * theta

        def newton_step(targets: Tensor) -> tuple[Tensor, Tensor, Tensor, float, float]:
            """Aim each part at ``targets + part``, if its slack stood still."""
            wanted = targets[1] - targets[0]
            right = features.transposed_times(torch.addcmul(duals, ease, wanted).mul_(self.weights)) - pull
            by_theta = solve_semidefinite(normal, right[:, None])[:, 0]
            by_dual = wanted.sub_(features.times(by_theta)).mul_(ease)
            by_slacks = torch.stack([-by_dual, by_dual])
            by_parts = torch.addcmul(targets, ratios, by_slacks, value=-1)
            if self.rows.weights is not None:  # rows of no weight must not limit the step
                by_parts, by_slacks = by_parts * (self.weights > 0), by_slacks * (self.weights > 0)
            primal, dual = _longest(parts, by_parts), _longest(slacks, by_slacks)
            if self.loss.ridge is not None:  # the ridge ties the two together
                primal = dual = min(primal, dual)
            return by_theta, by_parts, by_slacks, primal, dual

        gap = self._gap(parts, slacks)
        _, by_parts, by_slacks, primal, dual = newton_step(-parts)
        reached = self._gap(parts.add(by_parts, alpha=primal), slacks.add(by_slacks, alpha=dual))
        centre = (reached / gap) ** 3 * gap / (2 * self.weights.sum())
        targets = (centre - by_parts.mul_(by_slacks)).div_(slacks).sub_(parts)
        by_theta, by_parts, by_slacks, primal, dual = newton_step(targets)
        parts.add_(by_parts, alpha=primal)
        slacks.add_(by_slacks, alpha=dual)
        return primal * by_theta


def _longest(values: Tensor, changes: Tensor) -> float:
    return TO_BOUNDARY / max(-(changes / values).min().item(), TO_BOUNDARY)
