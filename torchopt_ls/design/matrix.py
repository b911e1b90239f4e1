"""A data matrix as the models use it: products with vectors, a block of rows at a time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .products import rows_times, weighted_rows

# Entries in a block. On a CPU it should stay in cache between its two uses. On an accelerator
# few, large operators matter more, and blocks exist only to bound temporaries.
CPU_BLOCK = 2**18
DEVICE_BLOCK = 2**26
ALL = slice(None)


def block_entries(device: torch.device) -> int:
    return CPU_BLOCK if device.type == "cpu" else DEVICE_BLOCK


def spans(rows: int, size: int) -> list[slice]:
    return (
        [ALL] if rows <= size else [slice(start, min(start + size, rows)) for start in range(0, rows, size)]
    )


class Design(ABC):
    """``coef`` is a vector, or a matrix with a row for each output."""

    rows: int
    columns: int
    dtype: torch.dtype
    device: torch.device

    @abstractmethod
    def times(self, coef: Tensor) -> Tensor:
        """``X coef'``."""

    @abstractmethod
    def transposed_times(self, values: Tensor) -> Tensor:
        """``values' X``."""

    def column_sums(self, weights: Tensor | None, power: int) -> Tensor:
        """``weights' X**power``, in float64."""
        total = torch.zeros(self.columns, dtype=torch.float64, device=self.device)
        for rows in spans(self.rows, block_entries(self.device) // max(self.columns, 1) + 1):
            matrix = self.dense_rows(rows) if power == 1 else self.dense_rows(rows) ** power
            total += matrix.sum(dim=0) if weights is None else matrix.T.mv(weights[rows].to(matrix.dtype))
        return total

    def dense_rows(self, rows: slice) -> Tensor:
        """Some rows as a dense matrix, which must not be changed. Not needed beside a ``gram``."""
        raise NotImplementedError

    def columns_at(self, index: Tensor) -> Design:
        raise NotImplementedError

    def blocks(self) -> Iterator[tuple[slice, Design]]:
        """Pieces whose products are taken one after the other."""
        yield ALL, self

    def in_float64(self) -> Design:
        """The same matrix, with its products taken in float64."""
        return self

    def first_non_finite(self) -> tuple[int, int] | None:
        # A tiny multiplier keeps finite entries from overflowing, and spreads NaN and inf.
        sums = self.times(torch.full((self.columns,), 2.0**-40, dtype=self.dtype, device=self.device))
        if sums.sum().isfinite():
            return None
        row = int((~sums.isfinite()).nonzero()[0, 0])
        return row, int((~self.dense_rows(slice(row, row + 1))[0].isfinite()).nonzero()[0, 0])


@dataclass
class DenseDesign(Design):
    """``matrix - shift``. A shift or a wider dtype is applied to each block, never to the whole."""

    matrix: Tensor
    shift: Tensor | None = None
    widened: bool = False

    def __post_init__(self) -> None:
        self.rows, self.columns = self.matrix.shape
        self.dtype = torch.float64 if self.widened else self.matrix.dtype
        self.device = self.matrix.device

    def times(self, coef: Tensor) -> Tensor:
        return rows_times(self.dense_rows(ALL), coef)

    def transposed_times(self, values: Tensor) -> Tensor:
        return weighted_rows(self.dense_rows(ALL), values)

    def dense_rows(self, rows: slice) -> Tensor:
        matrix = self.matrix if rows is ALL else self.matrix[rows]
        if self.shift is not None:
            return matrix - self.shift.to(self.dtype)
        return matrix.double() if self.widened else matrix

    def columns_at(self, index: Tensor) -> DenseDesign:
        shift = None if self.shift is None else self.shift[index]
        return replace(self, matrix=self.matrix.index_select(1, index), shift=shift)

    def rows_at(self, index: Tensor) -> Tensor:
        return replace(self, matrix=self.matrix.index_select(0, index)).dense_rows(ALL)

    def blocks(self) -> Iterator[tuple[slice, Design]]:
        plain = self.shift is None and self.dtype == self.matrix.dtype
        # Without a copy to keep in cache, larger blocks spread the cost of each operator.
        size = block_entries(self.device) * (16 if plain else 1) // max(self.columns, 1)
        for rows in spans(self.rows, max(size, 1)):
            yield rows, self if plain and rows is ALL else DenseDesign(self.dense_rows(rows))

    def in_float64(self) -> DenseDesign:
        return replace(self, widened=True)
