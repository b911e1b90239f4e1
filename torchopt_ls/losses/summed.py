"""A pointwise loss of a linear predictor, summed and penalised: its value and derivatives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.evaluation.closure import ClosureContext
from ..design.features import Features
from ..design.matrix import block_entries, spans
from . import kernels
from .rows import RowLoss


@dataclass
class LinearLoss:
    """``sum(rows(eta)) + sum(ridge * theta^2) / 2``. Vectors are float64 whatever the data is."""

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
        return self.hessian_at(self.features.times(theta))

    def hessian_at(self, eta: Tensor) -> Tensor:
        features = self.features
        return self.with_ridge(
            self._blocked(eta) if features.outputs else features.gram(self.rows.curvature(eta))
        )

    def hessian_part(self, theta: Tensor, index: Tensor) -> Tensor:
        """The Hessian in the entries ``index``, which ascend and include any intercept."""
        features = self.features
        columns = index[: len(index) - features.intercept]
        center, multiplier = (
            None if v is None else v[columns] for v in (features.center, features.multiplier)
        )
        part = replace(
            features, design=features.design.columns_at(columns), center=center, multiplier=multiplier
        )
        ridge = None if self.ridge is None else self.ridge[index]
        return LinearLoss(part, self.rows, ridge).hessian_at(features.times(theta))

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
        """With several outputs: ``Z' diag(curvature[:, k, l]) Z`` for each pair ``k, l`` of them."""
        features, (outputs,) = self.features, self.features.outputs
        table = eta.new_zeros((outputs, features.width, outputs, features.width), dtype=torch.float64)
        size = 4 * block_entries(eta.device) // (outputs * max(outputs, features.width)) + 1
        for rows in spans(len(eta), size):
            block = features.rows_of(features.design.dense_rows(rows))
            bends = self.rows.select(rows).curvature(eta[rows])
            for first in range(outputs):
                weighted = (bends[:, first, first:, None] * block[:, None]).flatten(1)
                table[first, :, first:] += block.T.mm(weighted).view(features.width, -1, features.width)
        upper, layout = features.ranks.sum(table.view(features.size, -1).triu()), features.layout()
        return (upper + upper.triu(1).T)[layout][:, layout]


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
