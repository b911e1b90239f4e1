"""A pointwise loss of a linear predictor, summed and penalised: its value and derivatives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.closure import Surroundings
from . import kernels
from .design import spans
from .features import Features
from .pointwise import RowLoss


@dataclass
class LinearLoss:
    """``sum(rows(eta)) + sum(ridge * theta^2) / 2``. Vectors are float64 whatever the data is."""

    features: Features
    rows: RowLoss
    ridge: Tensor | None = None

    def value_and_gradient(self, theta: Tensor, *riders: Tensor) -> tuple[Tensor, ...]:
        """One pass over the data and one all-reduce, in which ``riders`` are summed too."""
        features = self.features
        coef, intercept = features.coefficients(theta)
        value, *gradients = kernels.data_pass(features.design, self.rows, coef, intercept)
        value, gradient, *summed = features.ranks.sum_all(value, features.pull_back(*gradients), *riders)
        if self.ridge is not None:
            pull = self.ridge * theta
            value, gradient = value.add(pull.dot(theta), alpha=0.5), gradient + pull
        return value, gradient, *summed

    def differentiable_gradient(self, theta: Tensor) -> Tensor:
        """The same gradient, by operators that autograd can differentiate."""
        slopes = self.rows.value_and_slope(self.features.times(theta))[1]
        return self._penalised(self.features.transposed_times(slopes), theta)

    def hessian(self, theta: Tensor) -> Tensor:
        if self.rows.quadratic:
            return self.with_ridge(self.features.gram(self.rows.weights))
        return self.hessian_at(self.features.times(theta))

    def hessian_at(self, eta: Tensor) -> Tensor:
        features = self.features
        return self.with_ridge(
            self._blocked(eta) if features.outputs else features.gram(self.rows.curvature(eta))
        )

    def hessian_operator(self, theta: Tensor) -> Callable[[Tensor], Tensor]:
        bend: list[Callable[[Tensor], Tensor]] = []  # made on first use: a dense solve needs none

        def multiply(vector: Tensor) -> Tensor:
            if not bend:
                bend.append(self.rows.curvature_operator(self.features.times(theta)))
            vector = vector.double()
            return self._penalised(
                self.features.transposed_times(bend[0](self.features.times(vector))), vector
            )

        return multiply

    def with_ridge(self, gram: Tensor) -> Tensor:
        return gram if self.ridge is None else gram + torch.diag(self.ridge)

    def _penalised(self, vector: Tensor, theta: Tensor) -> Tensor:
        return vector if self.ridge is None else vector + self.ridge * theta

    def _blocked(self, eta: Tensor) -> Tensor:
        """With several outputs: one Gram matrix for each pair of them."""
        features, (outputs,) = self.features, self.features.outputs
        table = eta.new_zeros((outputs, features.width, outputs, features.width), dtype=torch.float64)
        chunks = spans(len(eta), max(2**20 // outputs**2, 1))
        for first in range(outputs):
            bends = torch.cat(
                [self.rows.select(rows).curvature(eta[rows])[:, first].clone() for rows in chunks]
            )
            for second in range(first, outputs):
                table[first, :, second] = table[second, :, first] = features.gram(bends[:, second])
        layout = features.layout()
        return table.view(features.size, features.size)[layout][:, layout]


class AnalyticLoss(torch.autograd.Function):
    """``loss(theta)`` for autograd. The forward pass finds the gradient too, in the same read."""

    @staticmethod
    def forward(theta: Tensor, loss: LinearLoss) -> tuple[Tensor, ...]:
        with Surroundings(theta.device, False).of_optimizer():  # keeps autocast out
            return loss.value_and_gradient(theta.detach())

    @staticmethod
    def setup_context(ctx, inputs, output) -> None:  # type: ignore[no-untyped-def]
        theta, ctx.loss = inputs
        ctx.mark_non_differentiable(output[1])
        ctx.save_for_backward(theta, output[1])

    @staticmethod
    def backward(ctx, outer: Tensor, _: Tensor) -> tuple[Tensor, None]:  # type: ignore[no-untyped-def]
        theta, gradient = ctx.saved_tensors
        if torch.is_grad_enabled():  # create_graph=True
            gradient = ctx.loss.differentiable_gradient(theta)
        return outer * gradient, None
