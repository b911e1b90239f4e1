"""The linear predictor as a function of one flat vector ``theta``, in any units."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..core.ranks import Ranks
from .matrix import ALL, Design, block_entries, spans

# Columns in one panel of a Gram matrix. Only panels on and above the diagonal are computed.
PANEL = 128


@dataclass
class Features:
    """``eta = ((X - center) * multiplier) slopes + level``, for ``theta = (slopes, level)``.

    Neither is applied to the data as a whole. A multiplier of 0 holds a column out of the fit.
    """

    design: Design
    intercept: bool
    outputs: tuple[int, ...] = ()
    center: Tensor | None = None
    multiplier: Tensor | None = None
    ranks: Ranks = field(default_factory=Ranks)

    @property
    def width(self) -> int:
        return self.design.columns + self.intercept

    @property
    def size(self) -> int:
        return self.width * math.prod(self.outputs)

    def split(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        shape = (*self.outputs, self.design.columns)
        if not self.intercept:
            return theta.view(shape), theta.new_zeros(self.outputs)
        slopes, level = theta[: math.prod(shape)], theta[math.prod(shape) :]
        return slopes.view(shape), level.view(self.outputs)

    def join(self, slopes: Tensor, level: Tensor) -> Tensor:
        return torch.cat([slopes.reshape(-1), level.reshape(-1)]) if self.intercept else slopes.reshape(-1)

    def coefficients(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients and intercept of the design itself."""
        coef, level = self.split(theta)
        if self.multiplier is not None:
            coef = coef * self.multiplier
        return coef, level if self.center is None else level - coef @ self.center

    def pull_back(self, by_coef: Tensor, by_intercept: Tensor) -> Tensor:
        """A gradient in the design's coefficients, as one in ``theta``."""
        if self.center is not None:
            by_coef = by_coef - by_intercept[..., None] * self.center
        return self.join(by_coef if self.multiplier is None else by_coef * self.multiplier, by_intercept)

    def times(self, theta: Tensor) -> Tensor:
        coef, intercept = (part.to(self.design.dtype) for part in self.coefficients(theta))
        parts = [block.times(coef) for _, block in self.design.blocks()]
        eta = parts[0] if len(parts) == 1 else torch.cat(parts)
        return eta + intercept if self.intercept else eta

    def transposed_times(self, values: Tensor) -> Tensor:
        """``Z' values`` over all ranks, in float64."""
        values = values.to(self.design.dtype)
        parts = (block.transposed_times(values[rows]).double() for rows, block in self.design.blocks())
        return self.ranks.sum(self.pull_back(sum(parts, next(parts)), values.sum(dim=0, dtype=torch.float64)))

    def rows_of(self, matrix: Tensor) -> Tensor:
        """Rows of the design as rows of ``Z``, whose last column is the intercept's."""
        if self.center is not None:
            matrix = matrix - self.center.to(matrix.dtype)
        if self.multiplier is not None:
            matrix = matrix * self.multiplier.to(matrix.dtype)
        return torch.nn.functional.pad(matrix, (0, 1), value=1.0) if self.intercept else matrix

    def gram(self, weights: Tensor | None, dtype: torch.dtype | None = None) -> Tensor:
        """``Z' diag(weights) Z`` over all ranks. Blocks are multiplied in ``dtype`` and summed in float64."""
        design, dtype = self.design, dtype or self.design.dtype
        weights = None if weights is None else weights.to(dtype)
        if hasattr(design, "gram"):
            return self.rescaled(self.ranks.sum(design.gram(weights)))
        total = None
        # A wide product gains more from long blocks than it loses by their leaving the cache.
        size = (
            block_entries(design.device) * (16 if design.columns > PANEL else 1) // max(design.columns, 1) + 1
        )
        for rows in spans(design.rows, size):
            block = design.dense_rows(rows)
            if self.center is not None:
                block = block - self.center.to(block.dtype)
            part = self._block_gram(
                block.to(dtype), weights if weights is None or rows is ALL else weights[rows]
            )
            total = part.double() if total is None else total.add_(part)
        assert total is not None
        if design.columns > PANEL:
            total = total.triu() + total.triu(1).T
        return self.rescaled(self.ranks.sum(total))

    def layout(self) -> Tensor:
        """For each entry of ``theta``, its place in a flattened (outputs, width) table."""
        table = torch.arange(self.size, device=self.design.device).view(*self.outputs, self.width)
        return self.join(table[..., : self.design.columns], table[..., -1])

    def _block_gram(self, block: Tensor, weights: Tensor | None) -> Tensor:
        columns = block.shape[1]
        weighted = block.T if weights is None else block.T * weights
        if columns <= PANEL:
            part = weighted.mm(block)
        else:
            part = block.new_zeros((columns, columns))
            for start in range(0, columns, PANEL):
                part[start : start + PANEL, start:] = weighted[start : start + PANEL].mm(block[:, start:])
        if not self.intercept:
            return part
        weights = block.new_ones(len(block)) if weights is None else weights
        edge = torch.cat([block.T.mv(weights), weights.sum(dim=0, keepdim=True)])
        return torch.cat([torch.cat([part, edge[None, :-1]]), edge[:, None]], dim=1)

    def rescaled(self, gram: Tensor) -> Tensor:
        if self.multiplier is None:
            return gram
        units = torch.nn.functional.pad(self.multiplier, (0, int(self.intercept)), value=1.0)
        return gram * units * units[:, None]
