"""The summed loss of the rows, for autograd."""

from __future__ import annotations

import torch
from torch import Tensor

from ..core.evaluation.closure import ClosureContext
from .data import Data


class SummedLoss(torch.autograd.Function):
    """The loss of ``data`` at the table ``theta``. The forward pass finds the gradient too."""

    @staticmethod
    def forward(theta: Tensor, data: Data) -> tuple[Tensor, ...]:
        with ClosureContext(theta.device, False).of_optimizer():  # keeps autocast out
            return data.own_sums(theta.detach())

    @staticmethod
    def setup_context(ctx, inputs, output) -> None:  # type: ignore[no-untyped-def]
        theta, ctx.data = inputs
        ctx.mark_non_differentiable(output[1])
        ctx.save_for_backward(theta, output[1])

    @staticmethod
    def backward(ctx, outer: Tensor, _: Tensor) -> tuple[Tensor, None]:  # type: ignore[no-untyped-def]
        theta, gradient = ctx.saved_tensors
        if torch.is_grad_enabled():  # create_graph=True
            gradient = ctx.data.transposed_times(ctx.data.rows.value_and_slope(ctx.data.eta(theta))[1])
        return outer * gradient, None
