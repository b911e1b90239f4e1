"""Some of the problems, with their data and bounds. No problem's result depends on another's ``x``."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from .function import Function


class Stack:
    """``x`` has a row of unknowns for each of the problems ``ids``.

    Attributes:
        peaks: the largest of each problem's latest residuals, as they were magnified.
    """

    def __init__(self, function: Function, ids: Tensor) -> None:
        self.function = function
        self.ids = ids
        self.values, self.dims = function.arguments(ids)
        self.magnifiers = None if function.magnifiers is None else function.magnifiers[ids, None]
        self.peaks: Tensor | None = None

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
        rows = rows.expand(len(rows), *shape).reshape(len(rows), math.prod(shape))
        return torch.stack([rows, rows], dim=2).flatten(1) if self.function.is_complex else rows

    def take(self, rows: Tensor | slice) -> Stack:
        return Stack(self.function, self.ids[rows])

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
        return self.as_matrix(self.function(x, self.values, self.dims), x)

    def as_matrix(self, result: Tensor, x: Tensor) -> Tensor:
        if self.function.is_complex:
            result = torch.view_as_real((result + 0j).resolve_conj())
        return result.reshape(len(x), -1).to(x.dtype)

    def weighed(self, values: Tensor) -> Tensor:
        """Residuals or their derivatives, times the roots of the weights."""
        if self.weights is None:
            return values
        weights = self.weights if values.ndim == 2 else self.weights[:, None]
        return torch.where(weights > 0, values * weights.sqrt(), 0.0)

    def reported(self, values: Tensor) -> Tensor:
        """Losses or gradients, as a matrix, of the residuals as the user gave them."""
        return values if self.magnifiers is None else values / self.magnifiers / self.magnifiers

    def loss(self, x: Tensor) -> Tensor:
        if not self.function.squares:
            return self.outputs(x)[:, 0]
        if self.weights is None or not self.weights.requires_grad:
            return self.residuals(x).square().sum(dim=1) / 2
        # The root of a weight has no derivative at 0, but the loss has.
        squares = self.weights * torch.where(self._present(x), self.outputs(x), 0.0).square()
        robust = self.function.robust
        return (squares if robust is None else robust.of_squares(squares)).sum(dim=1) / 2

    def _present(self, x: Tensor) -> Tensor:
        """A mask of the residuals that have a weight, or that could be given one."""
        assert self.weights is not None
        with torch.no_grad():
            unfilled = Stack(replace(self.function, fillable=None), self.ids).outputs(x)
        return (self.weights > 0) | unfilled.isfinite()

    def residuals(self, x: Tensor) -> Tensor:
        """The values whose squares add up to twice the loss."""
        return self.finished(self.weighed(self.outputs(x)))

    def finished(self, weighed: Tensor) -> Tensor:
        """The residuals, from the weighed outputs."""
        robust = self.function.robust
        residuals = weighed if robust is None else robust.roots(weighed)
        if self.magnifiers is not None:
            residuals = residuals * self.magnifiers
        self.peaks = residuals.detach().abs().amax(dim=1)
        return residuals
