"""A model's loss in the coordinates that a solver chose, as an objective for the optimisers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor, nn

from ..core.objective import Objective
from ..losses.rows import Huber
from ..losses.summed import LinearLoss
from ..objectives.huber import ScaleSearch
from .preconditioners.factors import Preconditioner


class Inner(Objective):
    """``loss(theta)``, with ``theta = start + P u`` if there is a preconditioner ``P`` and ``u`` otherwise.

    With several ranks it is the loss on all of their rows.
    """

    sums_over_ranks = True

    def __init__(
        self,
        loss: LinearLoss,
        start: Tensor,
        preconditioner: Preconditioner | None = None,
        *,
        lasso: Tensor | None = None,
        gram: Tensor | None = None,
        scale_search: ScaleSearch | None = None,
    ) -> None:
        super().__init__()
        self.u = nn.Parameter(
            start.clone()
            if preconditioner is None
            else torch.zeros_like(preconditioner.transposed_times(start))
        )
        self.loss, self.start, self.preconditioner, self.convex = (
            loss,
            start,
            preconditioner,
            loss.rows.convex,
        )
        self.lasso, self.scale_search = lasso, scale_search
        self.gram = gram  # with the rows' weights: the Hessian of a quadratic loss

    def theta(self) -> Tensor:
        u = self.u.detach()
        return u.clone() if self.preconditioner is None else self.start + self.preconditioner.times(u)

    def theta_gradient(self) -> Tensor:
        gradient = torch.full_like(self.u, torch.nan) if self.u.grad is None else self.u.grad
        return gradient if self.preconditioner is None else self.preconditioner.transposed_solve(gradient)

    def loss_and_gradient(self) -> tuple[Tensor, Tensor]:
        features = self.loss.features
        value, gradient = self.loss.value_and_gradient(self.theta())
        # The loss's dtype tells the optimiser how much rounding to expect.
        return value.to(
            features.design.dtype
        ), gradient if self.preconditioner is None else self.preconditioner.transposed_times(gradient)

    def hessian_operator(self) -> Callable[[Tensor], Tensor]:
        multiply, preconditioner = self.loss.hessian_operator(self.theta()), self.preconditioner
        return (
            multiply
            if preconditioner is None
            else lambda u: preconditioner.transposed_times(multiply(preconditioner.times(u)))
        )

    def hessian(self) -> Tensor:
        assert self.preconditioner is None
        if self.gram is not None and self.loss.rows.quadratic:
            return self.loss.with_ridge(self.gram)
        return self.loss.hessian(self.u.detach())

    def l1_weights(self) -> dict[Tensor, float | Tensor]:
        return {} if self.lasso is None else {self.u: self.lasso}

    def retune(self) -> bool:
        rows = self.loss.rows
        if self.scale_search is None or not isinstance(rows, Huber):
            return False
        delta = self.scale_search.next_delta(rows, self.loss.features.times(self.theta()))
        if delta is not None:
            self.loss = replace(self.loss, rows=replace(rows, delta=delta))
        return delta is not None
