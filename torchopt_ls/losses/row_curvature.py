"""Each row's curvature at one point, and the matrices that sum it over the columns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..core.leader import PerRank
from ..design import algebra
from ..design.algebra import Array
from ..design.matrix import Design, Part, StoredDesign
from ..design.products import product
from .hessians import coupled_hessian

if TYPE_CHECKING:
    from .data import Data


@dataclass(frozen=True, eq=False)
class RowCurvature(PerRank):
    """A matrix from a ``share`` of the rows draws them by their curvature. It comes in the given dtype.

    Attributes:
        sizes: each of this rank's rows', summed over the outputs. ``None`` if all are 1.
        sums: for each output, the curvature summed with each column, and then with 1.
        between: the curvature between each two outputs, summed over the rows.
    """

    data: Data
    sizes: Tensor | None
    sums: Array = None
    between: Array = None

    def gram(self, columns: np.ndarray, center: Array, share: float, dtype: torch.dtype, ones: bool) -> Array:
        """Of those columns, less their entries of ``center``."""
        index, weights = None, self.sizes
        if share < 1:
            index, factors = self.data.draw(share, self.sizes)
            weights = factors if self.sizes is None else factors * self.sizes[index]
        design = self._design(dtype)
        index = None if index is None else index.to(design.device)
        return self._total(design.gram(weights, self._part(index, columns, center, dtype, ones)))

    def hessian(
        self, theta: Array, entries: np.ndarray, center: Array, share: float, dtype: torch.dtype
    ) -> Array:
        """With several outputs: in those entries of the table, for the centred columns.

        The coefficients of any other column must be 0.
        """
        design = self._design(dtype)
        assert isinstance(design, StoredDesign)
        width = theta.shape[-1]
        columns, places = np.unique(np.append(entries % width, width - 1), return_inverse=True)
        index, rows = None, self.data.rows
        if share < 1:
            index, factors = self.data.draw(share, self.sizes)
            rows = rows.select(index).reweighted(factors)
        rows = rows.to(dtype, design.device)
        table = algebra.take(theta, algebra.placed(columns, theta))
        table[:, -1] += algebra.product(theta, center)
        coef = algebra.for_data(table, design.device, dtype)
        parts = design.dense_blocks(self._part(index, columns[:-1], center, dtype), 4 * len(entries))
        padded = ((torch.nn.functional.pad(block, (0, 1), value=1.0), span) for span, block in parts)
        blocks = ((block, rows.select(span), product(coef, block.T).T) for block, span in padded)
        return self._total(
            coupled_hessian(blocks, entries // width * len(columns) + places[:-1], len(columns))
        )

    def _design(self, dtype: torch.dtype) -> Design:
        return self.data.design.in_float64() if dtype == torch.float64 else self.data.design

    def _total(self, matrix: Tensor) -> Array:
        return algebra.placed(self.data.ranks.sum(matrix), self.data.template)

    def _part(
        self, rows: Tensor | None, columns: np.ndarray, center: Array, dtype: torch.dtype, ones: bool = False
    ) -> Part:
        center = algebra.as_tensor(center[:-1])
        if len(columns) == self.data.design.columns:
            return Part(rows, None, center, dtype, ones)
        chosen = torch.from_numpy(columns).to(center.device)
        return Part(rows, chosen, center[chosen], dtype, ones)


def even_curvature(data: Data) -> RowCurvature:
    return RowCurvature(data, data.rows.weights)


def row_curvature(data: Data, theta: Array, signed: bool) -> RowCurvature:
    coef, intercept = data.split(theta)
    sizes = []
    sums = coef.new_zeros(coef.shape)
    between = coef.new_zeros(intercept.shape * 2)
    for span, block in data.design.blocks(intercept.numel()):
        rows = data.rows.select(span)
        eta = block.affine(coef, intercept)
        curvature = rows.curvature(eta) if signed or rows.convex else rows.curvature(eta).abs_()
        sums += block.transposed_times(curvature)
        if theta.ndim == 1:
            sizes.append(curvature)
            between += curvature.sum()
        else:
            sizes.append(curvature.sum(dim=1))
            coupling = rows.coupling(eta)
            between += product(coupling.T, coupling).neg_().diagonal_scatter(curvature.sum(dim=0))
    own = between.diagonal() if between.ndim else between
    table, total = data.totals(torch.cat([sums, own[..., None]], dim=-1), between)
    return RowCurvature(data, sizes[0] if len(sizes) == 1 else torch.cat(sizes), table, total)
