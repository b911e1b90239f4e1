"""The linear predictor as a function of one flat vector ``theta``, in any units."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..core.ranks import Ranks
from ..core.vector import widest_dtype
from .matrix import Design, Part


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
        parts = [block.times(coef) for _, block in self.design.blocks(math.prod(self.outputs))]
        eta = parts[0] if len(parts) == 1 else torch.cat(parts)
        return eta + intercept if self.intercept else eta

    def transposed_times(self, values: Tensor) -> Tensor:
        """``Z' values`` over all ranks, in the device's widest dtype."""
        values, wide = values.to(self.design.dtype), widest_dtype(self.design.device)
        blocks = self.design.blocks(math.prod(self.outputs))
        parts = (block.transposed_times(values[rows]).to(wide) for rows, block in blocks)
        return self.ranks.sum(self.pull_back(sum(parts, next(parts)), values.sum(dim=0, dtype=wide)))

    def rows_of(self, matrix: Tensor) -> Tensor:
        """Rows of the design as rows of ``Z``, whose last column is the intercept's."""
        if self.center is not None:
            matrix = matrix - self.center.to(matrix.dtype)
        if self.multiplier is not None:
            matrix = matrix * self.multiplier.to(matrix.dtype)
        return torch.nn.functional.pad(matrix, (0, 1), value=1.0) if self.intercept else matrix

    def gram(self, weights: Tensor | None) -> Tensor:
        """``Z' diag(weights) Z`` over all ranks, in the device's widest dtype."""
        gram = self.design.gram(weights, Part(center=self.center, ones=self.intercept))
        return self.rescaled(self.ranks.sum(gram.to(widest_dtype(gram.device))))

    def layout(self) -> Tensor:
        """For each entry of ``theta``, its place in a flattened (outputs, width) table."""
        table = torch.arange(self.size, device=self.design.device).view(*self.outputs, self.width)
        return self.join(table[..., : self.design.columns], table[..., -1])

    def rescaled(self, gram: Tensor) -> Tensor:
        if self.multiplier is None:
            return gram
        units = torch.nn.functional.pad(self.multiplier, (0, int(self.intercept)), value=1.0)
        return gram * units * units[:, None]
