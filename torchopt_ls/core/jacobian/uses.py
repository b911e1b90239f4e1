"""One operation that applies a tensor of weights to every row of its input."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor


class Use:
    """Gives each row its own view of the weights, so that their gradient has one entry for each row.

    Attributes:
        weights: a parameter, or a tensor that is computed from parameters alone.
        handle: what a backward pass must differentiate by. It has one entry for each row.
    """

    def __init__(self, weights: Tensor, rows: int) -> None:
        self.weights = weights
        self.handle = weights.detach().expand(rows, *weights.shape).requires_grad_()

    def begin_pass(self) -> None:
        """Called before each of the Jacobian's own backward passes."""

    def gradients(self, of_handle: Tensor, rows: Tensor) -> Tensor:
        """The last pass's gradient by the weights, for each of ``rows``."""
        return of_handle.index_select(0, rows)


class ProductUse(Use):
    """``x @ weights.T``. A row's gradient is a sum of outer products, so only their factors are kept.

    The closure's own ``torch.autograd.grad`` makes further products with the weights, and each adds a term.
    """

    def __init__(self, weights: Tensor, rows: int) -> None:
        self.weights = weights
        self.handle = weights.new_zeros(rows, requires_grad=True)
        self.factors: list[tuple[Tensor, Tensor]] | None = None

    def times(self, x: Tensor, transposed: bool = False) -> Tensor:
        return _Product.apply(x, self.handle, self, transposed)

    def begin_pass(self) -> None:
        self.factors = []

    def gradients(self, of_handle: Tensor, rows: Tensor) -> Tensor:
        assert self.factors
        left, right = (
            torch.stack(side, dim=1).index_select(0, rows) for side in zip(*self.factors, strict=True)
        )
        return left.mT @ right


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, handle: Tensor, use: ProductUse, transposed: bool) -> Tensor:
        ctx.use, ctx.transposed = use, transposed
        ctx.save_for_backward(x)
        weights = use.weights.detach()
        return x @ (weights if transposed else weights.T)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        use, reached = ctx.use, None
        if use.factors is not None and not torch.is_grad_enabled():
            x = ctx.saved_tensors[0].detach()  # or the use would hold the graph that holds it
            use.factors.append((x, gradient) if ctx.transposed else (gradient, x))
            reached = gradient.abs().sum(dim=1)  # the handle's gradient says only which rows the pass reached
        onward = use.times(gradient, not ctx.transposed) if ctx.needs_input_grad[0] else None
        return onward, reached, None, None
