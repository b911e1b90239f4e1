"""A data matrix in compressed sparse rows."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .matrix import ALL, Design, block_entries, spans


@dataclass
class SparseDesign(Design):
    """Row ``i`` has ``values[starts[i]:starts[i + 1]]`` in the columns that ``indices`` gives."""

    starts: Tensor
    indices: Tensor
    values: Tensor
    columns: int
    widened: bool = False

    def __post_init__(self) -> None:
        self.rows, self.device = len(self.starts) - 1, self.values.device
        self.dtype = torch.float64 if self.widened else self.values.dtype

    @cached_property
    def matrix(self) -> Tensor:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            parts = self.starts.contiguous(), self.indices.contiguous(), self.values.contiguous()
            return torch.sparse_csr_tensor(
                *parts, (self.rows, self.columns), device=self.device, check_invariants=False
            )

    def times(self, coef: Tensor) -> Tensor:
        if coef.requires_grad or not len(self.values):  # sparse products have no second derivative
            terms = coef[..., self.indices] * self.values
            sums = terms.new_zeros((*coef.shape[:-1], self.rows)).index_add(-1, self._row_of_each(), terms)
            return sums.movedim(-1, 0)
        return self.matrix @ (coef if coef.ndim == 1 else coef.T.contiguous())

    def transposed_times(self, values: Tensor) -> Tensor:
        terms = values.movedim(0, -1).index_select(-1, self._row_of_each()) * self.values
        return terms.new_zeros((*terms.shape[:-1], self.columns)).index_add(-1, self.indices.long(), terms)

    def column_sums(self, weights: Tensor | None, power: int) -> Tensor:
        total = self.values.new_zeros(self.columns, dtype=torch.float64)
        for rows, block in self.in_float64().blocks():
            terms = block.values if power == 1 else block.values**power
            if weights is not None:
                terms = terms * weights[rows].index_select(0, block._row_of_each())
            total.scatter_add_(0, block.indices.long(), terms)
        return total

    def dense_rows(self, rows: slice) -> Tensor:
        part = self._part(rows)
        places = part._row_of_each().long(), part.indices.long()
        return part.values.new_zeros((part.rows, self.columns)).index_put_(
            places, part.values, accumulate=True
        )

    def blocks(self) -> Iterator[tuple[slice, SparseDesign]]:
        size = 4 * block_entries(self.device) * self.rows // max(len(self.values), 1)
        for rows in spans(self.rows, max(size, 1)):
            yield rows, self._part(rows)

    def columns_at(self, index: Tensor) -> SparseDesign:
        places = self.indices.new_full((self.columns,), -1)
        places[index] = torch.arange(len(index), dtype=places.dtype, device=self.device)
        places = places.index_select(0, self.indices)
        kept = (places >= 0).nonzero()[:, 0]
        starts = torch.searchsorted(kept, self.starts.long()).to(places.dtype)
        return SparseDesign(starts, places[kept], self.values[kept], len(index), self.widened)

    def in_float64(self) -> SparseDesign:
        return replace(self, widened=True)

    def _part(self, rows: slice) -> SparseDesign:
        starts = self.starts if rows is ALL else self.starts[rows.start : rows.stop + 1]
        first, last = torch.stack([starts[0], starts[-1]]).tolist()
        values = self.values[first:last].to(self.dtype)
        return SparseDesign(starts - first, self.indices[first:last], values, self.columns)

    def _row_of_each(self) -> Tensor:
        return torch.repeat_interleave(self.starts.diff(), output_size=len(self.values))
