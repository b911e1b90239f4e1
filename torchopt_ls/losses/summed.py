"""A pointwise loss of a linear predictor, summed and penalised: its value and derivatives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..core.evaluation.closure import ClosureContext
from ..core.vector import widest_dtype
from ..design.features import Features
from ..design.matrix import StoredDesign
from ..design.products import rows_times
from . import kernels
from .hessians import coupled_hessian
from .rows import RowLoss


@dataclass
class LinearLoss:
    """``sum(rows(eta)) + sum(ridge * theta^2) / 2``. Vectors have the device's widest dtype."""

    features: Features
    rows: RowLoss
    ridge: Tensor | None = None

    def value_and_gradient(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """One pass over the data and one all-reduce."""
        features = self.features
        coef, intercept = features.coefficients(theta)
        value, *gradients = kernels.data_pass(features.design, self.rows, coef, intercept)
        value, gradient = features.ranks.sum_all(value, features.pull_back(*gradients))
        if self.ridge is not None:
            pull = self.ridge * theta
            value, gradient = value.add(pull.dot(theta), alpha=0.5), gradient + pull
        return value, gradient

    def differentiable_gradient(self, theta: Tensor) -> Tensor:
        """The same gradient, by operators that autograd can differentiate."""
        slopes = self.rows.value_and_slope(self.features.times(theta))[1]
        return self._penalised(self.features.transposed_times(slopes), theta)

    def hessian(self, theta: Tensor) -> Tensor:
        if self.rows.quadratic:
            return self.with_ridge(self.features.gram(self.rows.weights))
        features, hessian = self.features, self.data_hessian(theta)
        if features.outputs:
            hessian = hessian[features.layout()][:, features.layout()]
        return self.with_ridge(hessian)

    def data_hessian(self, theta: Tensor) -> Tensor:
        """Without the ridge. Each output's intercept comes straight after its slopes."""
        features, design = self.features, self.features.design
        if not features.outputs:
            return features.gram(self.rows.curvature(features.times(theta)))
        coef, intercept = (part.to(design.dtype) for part in features.coefficients(theta))
        assert isinstance(design, StoredDesign)
        blocks = (
            (features.rows_of(block), self.rows.select(span), rows_times(block, coef) + intercept)
            for span, block in design.dense_blocks(spare=2 * features.size)
        )
        hessian = coupled_hessian(blocks, np.arange(features.size), features.width)
        return features.ranks.sum(hessian.to(widest_dtype(design.device)))

    def hessian_operator(self, theta: Tensor) -> Callable[[Tensor], Tensor]:
        bend: list[Callable[[Tensor], Tensor]] = []  # made on first use: a dense solve needs none

        def multiply(vector: Tensor) -> Tensor:
            if not bend:
                bend.append(self.rows.curvature_operator(self.features.times(theta)))
            vector = vector.to(theta.dtype)
            return self._penalised(
                self.features.transposed_times(bend[0](self.features.times(vector))), vector
            )

        return multiply

    def with_ridge(self, gram: Tensor) -> Tensor:
        return gram if self.ridge is None else gram + torch.diag(self.ridge)

    def _penalised(self, vector: Tensor, theta: Tensor) -> Tensor:
        return vector if self.ridge is None else vector + self.ridge * theta


class AnalyticLoss(torch.autograd.Function):
    """``loss(theta)`` for autograd. The forward pass finds the gradient too, in the same read."""

    @staticmethod
    def forward(theta: Tensor, loss: LinearLoss) -> tuple[Tensor, ...]:
        with ClosureContext(theta.device, False).of_optimizer():  # keeps autocast out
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
