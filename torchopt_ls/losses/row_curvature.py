"""Each row's curvature at one point, and the matrices that sum it over the columns."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..core.leader import PerRank
from ..core.ranks import Ranks
from ..design import algebra
from ..design.algebra import Array
from ..design.matrix import Design, Part
from ..design.products import add_upper_gram, mirrored, product
from ..design.sample import draw_rows
from .row_loss import RowLoss

# Rows of the matrix with their column of ones, their loss, and their linear predictors.
Blocks = Iterator[tuple[Tensor, RowLoss, Tensor]]


@dataclass(frozen=True, eq=False)
class RowCurvature(PerRank):
    """What ``Data.curvature`` gives. A matrix from a ``share`` of the rows draws them by their curvature.

    Attributes:
        sizes: each of this rank's rows', summed over the outputs. ``None`` if all are 1.
        sums: for each output, the curvature summed with each column, and then with 1.
        between: the curvature between each two outputs, summed over the rows.
    """

    design: Design
    rows: RowLoss
    offset: Tensor | None
    ranks: Ranks
    sizes: Tensor | None
    sums: Array = None
    between: Array = None

    def gram(self, columns: np.ndarray, center: Array, share: float, dtype: torch.dtype) -> Array:
        """Return the weighted Gram matrix of those columns, less ``center``. The last is the intercept's."""
        index, weights = None, self.sizes
        if share < 1:
            index, factors = draw_rows(self.design, share, self.sizes)
            weights = factors if self.sizes is None else factors * self.sizes[index]
        return self._total(self._design(dtype).gram(weights, self._part(index, columns, center, dtype)))

    def hessian(
        self, theta: Array, entries: np.ndarray, center: Array, share: float, dtype: torch.dtype
    ) -> Array:
        """Return the Hessian in those ascending entries of the flattened table, for the centred columns.

        The coefficients of any other column must be 0.
        """
        if theta.ndim == 1:
            return self.gram(entries, center, share, dtype)
        width = theta.shape[-1]
        used = np.unique(np.append(entries % width, width - 1))
        table = algebra.take(theta, algebra.placed(used, theta))
        table[:, -1] += algebra.product(theta, center)
        blocks = self._blocks(table, used, center, share, dtype, 4 * len(entries))
        return self._total(_coupled_hessian(blocks, entries, width, used))

    def _blocks(
        self, table: Array, columns: np.ndarray, center: Array, share: float, dtype: torch.dtype, spare: int
    ) -> Blocks:
        design = self._design(dtype)
        index, rows, offset = None, self.rows, self.offset
        if share < 1:
            index, factors = draw_rows(self.design, share, self.sizes)
            rows = rows.select(index).reweighted(factors)
            offset = None if offset is None else offset[index]
        rows = rows.to(dtype, design.device)
        coef = algebra.for_data(table, design.device, dtype)
        for span, block in design.dense_blocks(self._part(index, columns, center, dtype), spare):
            block = torch.nn.functional.pad(block, (0, 1), value=1.0)
            eta = product(coef, block.T).T
            yield block, rows.select(span), eta if offset is None else eta + offset[span].to(eta.device)

    def _design(self, dtype: torch.dtype) -> Design:
        return self.design.in_float64() if dtype == torch.float64 else self.design

    def _total(self, matrix: Tensor) -> Array:
        return algebra.placed(self.ranks.sum(matrix), algebra.template_for(self.design.device))

    def _part(self, rows: Tensor | None, entries: np.ndarray, center: Array, dtype: torch.dtype) -> Part:
        columns = entries[entries < self.design.columns]
        center, ones = algebra.as_tensor(center[:-1]), len(columns) < len(entries)
        rows = None if rows is None else rows.to(self._design(dtype).device)
        if len(columns) == self.design.columns:
            return Part(rows, None, center, dtype, ones)
        chosen = torch.from_numpy(columns).to(center.device)
        return Part(rows, chosen, center[chosen], dtype, ones)


def _coupled_hessian(blocks: Blocks, entries: np.ndarray, width: int, used: np.ndarray) -> Tensor:
    """Sum the Hessian of several outputs in those entries. The blocks hold only the ``used`` columns."""
    total, outputs = None, entries // width
    for matrix, rows, eta in blocks:
        if total is None:
            total = matrix.new_zeros((len(entries), len(entries)))
            own = matrix.new_zeros((len(entries), len(used)))
            index = algebra.placed_entries(entries, matrix)
            by_output = index // width
            by_column = torch.searchsorted(algebra.placed_entries(used, matrix), index % width)
        spread = matrix.T.contiguous().index_select(0, by_column)
        own += product(rows.curvature(eta).T.index_select(0, by_output).mul_(spread), matrix)
        spread *= rows.coupling(eta).T.index_select(0, by_output)
        add_upper_gram(total, spread.T, spread.T)
    assert total is not None
    mirrored(total).neg_()
    # Each output's own block has a formula of its own, in which nothing cancels.
    for first, last in itertools.pairwise([0, *np.flatnonzero(np.diff(outputs)) + 1, len(outputs)]):
        total[first:last, first:last] = own[first:last].index_select(1, by_column[first:last])
    return total
