"""The linear model of the residuals, minimised within bounds."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...core.evaluation.regions import Box
from ...core.points import Point
from ...core.vector import length, read_scalars
from .linearised import GaussNewtonModel
from .trust_region import Proposal

# Times the model may be factored for one proposal.
ROUNDS = 8


class BoundedModel:
    """An active-set method on ``|r + J s|^2 / 2``.

    The model is minimised over the entries that no bound blocks. Where that leaves the box, the
    step goes as far as the first bound, fixes that entry and tries again. The best feasible step
    met on the way is proposed.
    """

    def __init__(self, jacobian: Tensor, residuals: Tensor, units: Tensor, box: Box, point: Point) -> None:
        self.jacobian, self.residuals, self.units = jacobian, residuals, units
        self.box = Box(box.low - point.x, box.high - point.x)  # of steps
        self.blocked = box.steepest(point.x, point.gradient) != point.gradient
        self.unblocked = GaussNewtonModel(jacobian * ~self.blocked, residuals, units)
        self.damping = 0.0

    def propose(self, radius: float) -> Proposal:
        model, fixed, step = self.unblocked, self.blocked, torch.zeros_like(self.units)
        candidates = []
        for _ in range(ROUNDS):
            wanted = torch.where(fixed, step, model.propose(radius).step)
            projected, self.damping = self.box.project(wanted), model.damping
            candidates.append(self._proposal(projected))
            outside = projected != wanted
            if not outside.any():
                break
            shares = torch.where(outside, (projected - step) / (wanted - step), math.inf)
            first = shares == shares.min()
            step = torch.where(first, projected, self.box.project(torch.lerp(step, wanted, shares.min())))
            candidates.append(self._proposal(step))
            fixed = fixed | first
            model = GaussNewtonModel(
                self.jacobian * ~fixed, self.residuals + self.jacobian.mv(step * fixed), self.units
            )
        return min(candidates, key=lambda proposal: proposal.predicted)

    def _proposal(self, step: Tensor) -> Proposal:
        change = self.jacobian.mv(step)
        predicted, reach = read_scalars(change.dot(self.residuals + change / 2), length(self.units * step))
        return Proposal(step * self.box.overshoot, predicted, reach)
