"""Some of the problems, with their derivatives. No problem's result depends on another's ``x``."""

from __future__ import annotations

import math
from functools import cached_property

import torch
from torch import Tensor

from .function import Function


class Stack:
    """``x`` has a row of unknowns for each of the problems ``ids``."""

    def __init__(self, function: Function, ids: Tensor) -> None:
        self.function = function
        self.ids = ids
        self.values, self.dims = function.arguments(ids)

    @cached_property
    def bounds(self) -> tuple[Tensor, Tensor] | None:
        batch = self.function.batch
        if batch.bounds is None:
            return None
        return batch.flat_rows(batch.bounds[0], self.ids), batch.flat_rows(batch.bounds[1], self.ids)

    @cached_property
    def weights(self) -> Tensor | None:
        batch, shape = self.function.batch, self.function.output_shape
        if batch.weights is None:
            return None
        rows = batch.rows(batch.weights, self.ids)
        rows = rows.reshape(len(rows), *[1] * (len(shape) + 1 - rows.ndim), *rows.shape[1:])
        return rows.expand(len(rows), *shape).reshape(len(rows), math.prod(shape))

    def project(self, x: Tensor) -> Tensor:
        return x if self.bounds is None else x.clamp(*self.bounds)

    def to_first_bound(self, x: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """Where ``step`` first meets a bound that ``x`` is not on, or else ends; and that share of it."""
        projected = self.project(x + step)
        crossing = (projected != x + step) & (projected != x)
        shares = torch.where(crossing, (projected - x) / step, 1.0)
        share = shares.amin(dim=1, keepdim=True)
        return torch.where(shares == share, projected, self.project(x + share * step)), share[:, 0]

    def blocked(self, x: Tensor, direction: Tensor) -> Tensor:
        """A mask of the unknowns that a bound keeps from moving that way."""
        if self.bounds is None:
            return torch.zeros_like(x, dtype=torch.bool)
        lower, upper = self.bounds
        return ((x <= lower) & (direction <= 0)) | ((x >= upper) & (direction >= 0))

    def bounded_outwards(self, x: Tensor) -> Tensor:
        """A mask of the unknowns that would meet a bound if they grew for ever."""
        if self.bounds is None:
            return torch.zeros_like(x, dtype=torch.bool)
        lower, upper = self.bounds
        return torch.where(x < 0, lower, upper).abs() < math.inf

    def fixed(self, x: Tensor) -> Tensor:
        """A mask of the unknowns whose bounds are equal."""
        return torch.zeros_like(x, dtype=torch.bool) if self.bounds is None else torch.eq(*self.bounds)

    def at_bound(self, x: Tensor) -> Tensor:
        return self.blocked(x, torch.zeros_like(x))

    def outputs(self, x: Tensor) -> Tensor:
        """The function's own, as a matrix."""
        return self.function(x, self.values, self.dims).reshape(len(x), -1).to(x.dtype)

    def weighed(self, values: Tensor) -> Tensor:
        """Residuals or their derivatives, times the roots of the weights."""
        if self.weights is None:
            return values
        return torch.where(self.weights > 0, values * self.weights.sqrt(), 0.0)

    def loss(self, x: Tensor) -> Tensor:
        outputs = self.outputs(x)
        if not self.function.squares:
            return outputs[:, 0]
        if self.weights is None:
            squares = outputs.square()
        else:
            squares = self.weights * torch.where(self.weights > 0, outputs, 0.0).square()
        robust = self.function.robust
        return (squares if robust is None else robust.of_squares(squares)).sum(dim=1) / 2

    def residuals(self, x: Tensor) -> Tensor:
        """The values whose squares add up to twice the loss."""
        residuals, robust = self.weighed(self.outputs(x)), self.function.robust
        return residuals if robust is None else robust.roots(residuals)

    def loss_and_gradient(self, x: Tensor, create_graph: bool = False) -> tuple[Tensor, Tensor]:
        """With ``create_graph``, ``x`` must require a gradient."""
        x = x if create_graph else x.detach().requires_grad_()
        with torch.enable_grad():
            loss = self.loss(x)
            return loss.detach(), pull_back(loss, x, torch.ones_like(loss), create_graph)

    def with_hessian(self, x: Tensor, scales: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The loss, the gradient, and the Hessian by the unknowns in units of ``scales``."""
        if not self.function.twice:
            return self._with_differences(x, scales)
        x = x.detach().requires_grad_()
        with torch.enable_grad():
            loss, gradient = self.loss_and_gradient(x, create_graph=True)
            return loss, gradient.detach(), derivatives_of(gradient * scales, x) * scales[:, None]

    def linearised(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        """``residuals``, and the columns of their Jacobian."""
        (residuals, columns), robust = self.linearised_outputs(x), self.function.robust
        if robust is None:
            return residuals, columns
        slopes = robust.slopes_of_roots(residuals)
        return robust.roots(residuals), [slopes * column for column in columns]

    def linearised_outputs(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The weighed residuals, and the columns of their Jacobian."""
        x = x.detach().requires_grad_()
        with torch.enable_grad():
            residuals = self.outputs(x)
            if self.function.twice and (x.shape[1] < residuals.shape[1] or self.weights is not None):
                # A backward pass is linear in its argument. Its derivative there is a column of the
                # Jacobian, so this takes a pass for each unknown, and not for each residual.
                argument = torch.ones_like(residuals, requires_grad=True)
                columns = gradients_of(pull_back(residuals, x, argument, create_graph=True), argument)
            else:
                columns = list(derivatives_of(residuals, x).unbind(2))
        return self.weighed(residuals.detach()), [self.weighed(column) for column in columns]

    def _with_differences(self, x: Tensor, scales: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For a function that autograd can differentiate only once."""
        loss, gradient = self.loss_and_gradient(x)
        lengths = self.function.eps**0.5 * torch.where(x == 0, 1.0, x.abs())
        lengths = torch.where(self.project(x + lengths) == x + lengths, lengths, -lengths)
        rows = []
        for unit in torch.diag(x.new_ones(x.shape[1])):
            moved = self.project(x + lengths * unit)
            distance = ((moved - x) / scales).sum(dim=1, keepdim=True)
            change = (self.loss_and_gradient(moved)[1] - gradient) * scales
            rows.append((change / distance).masked_fill(distance == 0, 0))
        hessian = torch.stack(rows, dim=1)
        return loss, gradient, (hessian + hessian.mT) / 2


def pull_back(outputs: Tensor, inputs: Tensor, vector: Tensor, create_graph: bool = False) -> Tensor:
    """``vector`` times the Jacobian. The graph is kept."""
    if not outputs.requires_grad:
        return torch.zeros_like(inputs)
    (product,) = torch.autograd.grad(outputs, inputs, vector, True, create_graph, materialize_grads=True)
    return product


def gradients_of(outputs: Tensor, inputs: Tensor) -> list[Tensor]:
    """Of each of a problem's outputs in turn."""
    units = torch.diag(outputs.new_ones(outputs.shape[1]))
    return [pull_back(outputs, inputs, unit.expand_as(outputs)) for unit in units]


def derivatives_of(outputs: Tensor, inputs: Tensor) -> Tensor:
    """For each problem, a row for each output and a column for each input."""
    return torch.stack(gradients_of(outputs, inputs), dim=1)
