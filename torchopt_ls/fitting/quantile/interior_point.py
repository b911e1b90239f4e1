"""Quantile regression, exactly: a primal-dual interior point method, then a vertex.

The residual is split as ``r = above - below``. Each row has a dual ``d`` between ``q - 1`` and
``q``, with slacks ``q - d`` for ``above`` and ``d - q + 1`` for ``below``. At the optimum
``Z'(w d) = ridge theta``, and each part times its slack is 0.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ...design.algebra import solve_semidefinite
from .problem import QuantileProblem, nearest_vertex

# The share of the way to the boundary that a step goes.
TO_BOUNDARY = 0.9995
# Relative duality gaps: from the first, a vertex is tried; at the second, the run ends anyway.
VERTEX_GAP, FINAL_GAP = 1e-6, 1e-13
# Mehrotra's method takes tens of iterations at any size. Far more means that rounding has stalled it.
MAX_ITERATIONS = 400
EPS = torch.finfo(torch.float64).eps


# An iterate: the parameters, the loss, its gradient, and the relative duality gap.
Candidate = tuple[Tensor, float, Tensor, float]


class InteriorPoint:
    """Mehrotra's predictor-corrector method. The loss need not fall at every iterate."""

    def __init__(self, loss: QuantileProblem, theta: Tensor) -> None:
        self.loss, self.rows, self.theta = loss, loss.rows, theta
        residuals = self.rows.y - loss.Z.times(theta)
        self.weights = self.rows.weigh(torch.ones_like(residuals))
        typical = self.weights.dot(residuals.abs()) / self.weights.sum()
        # Row 0 is `above` and its slack, and row 1 `below` and its slack.
        self.parts = torch.stack([residuals, -residuals]).clamp_(min=0).add_(typical)
        self.slacks = residuals.new_tensor([[self.rows.quantile], [1 - self.rows.quantile]]).repeat(
            1, len(residuals)
        )
        size = self.rows.y.abs().median() + EPS**0.5 * typical
        self.rounding = EPS * (size * self.weights.sum()).item()

    def iterates(self, tolerance: float) -> Iterator[Candidate]:
        """Yield iterates until the gap is under ``tolerance``, or rounding or overflow ends the method."""
        for _ in range(MAX_ITERATIONS):
            theta = self.theta = self.theta + self._predict_and_correct(self.theta)
            value, gradient = self.loss.value_and_gradient(theta)
            if not math.isfinite(loss := value.item()):
                return
            # Outliers can dominate the loss, so a typical residual measures the gap where it is smaller.
            typical = self.parts.sum(dim=0).median().item() * self.weights.sum().item()
            gap = (
                self._gap(self.parts, self.slacks).item() / (min(loss, typical) + self.rounding / FINAL_GAP)
                if loss
                else 0.0
            )
            if (
                gap <= VERTEX_GAP
                and (vertex := nearest_vertex(self.loss, theta))
                and (vertex[1] or gap <= FINAL_GAP)
            ):
                value, slope = self.loss.value_and_gradient(vertex[0])
                if value.item() <= loss * (1 + 8 * EPS) + self.rounding:
                    theta, loss, gradient, gap = vertex[0], value.item(), slope, 0.0 if vertex[1] else gap
            yield theta, loss, gradient, gap
            if gap <= tolerance:
                return

    def _gap(self, parts: Tensor, slacks: Tensor) -> Tensor:
        return (parts * slacks).mv(self.weights).sum()

    def _predict_and_correct(self, theta: Tensor) -> Tensor:
        parts, slacks, Z = self.parts, self.slacks, self.loss.Z
        ratios = parts / slacks
        ease = ratios.sum(dim=0).reciprocal_()
        normal = Z.gram(self.weights * ease) + torch.diag(self.loss.ridge)
        duals = self.rows.quantile - slacks[0]
        pull = self.loss.ridge * theta

        def newton_step(targets: Tensor) -> tuple[Tensor, Tensor, Tensor, float, float]:
            """Aim each part at ``targets + part``, if its slack stood still."""
            wanted = targets[1] - targets[0]
            right = Z.transposed_times(torch.addcmul(duals, ease, wanted).mul_(self.weights)) - pull
            by_theta = solve_semidefinite(normal, right)
            by_dual = wanted.sub_(Z.times(by_theta)).mul_(ease)
            by_slacks = torch.stack([-by_dual, by_dual])
            by_parts = torch.addcmul(targets, ratios, by_slacks, value=-1)
            if self.rows.weights is not None:  # rows of no weight must not limit the step
                by_parts, by_slacks = by_parts * (self.weights > 0), by_slacks * (self.weights > 0)
            primal, dual = _longest(parts, by_parts), _longest(slacks, by_slacks)
            if self.loss.has_ridge:  # the ridge ties the two together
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
