"""A data matrix as the models use it: products with vectors, a block of rows at a time."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core.vector import float64_device, moved, widest_dtype
from .products import LEAST_SHARED, add_upper_gram, mirrored, product, rows_times, weighted_rows

# Bytes of temporaries for one block. On a CPU they should stay in cache. On an accelerator few,
# large operators matter more, and blocks exist only to bound the memory.
CPU_BLOCK, DEVICE_BLOCK = 2**23, 2**27
# A wide product gains more from long blocks than it loses by their leaving the cache, up to these bytes.
LONG_ROWS, LONG_BLOCK = 512, 2**25
# The most temporaries that a row loss holds at once, for each row and output.
TEMPORARIES = 6
# Rows, and the share of all rows, that estimate a dense column's mean and variance.
MOMENT_ROWS, MOMENT_SHARE = 1024, 1 / 64
# Long blocks hold a multiple of this many rows, so that threads share them with none left over.
EVEN_ROWS = 64
ALL = slice(None)


def block_bytes(device: torch.device) -> int:
    return CPU_BLOCK if device.type == "cpu" else DEVICE_BLOCK


def with_intercept(coef: Tensor, intercept: Tensor) -> Tensor:
    """A table with a row for each output, and the intercept in its last column."""
    if coef.ndim > 1 and coef.stride(0) < coef.stride(1):  # the layout that sparse products want is kept
        return torch.cat([coef.T, intercept[None]]).T
    return torch.cat([coef, intercept[..., None]], dim=-1)


def uncentred(table: Tensor, center: Tensor) -> Tensor:
    """Coefficients of ``X - center``, as those of ``X``."""
    return with_intercept(table[..., :-1], table[..., -1] - table[..., :-1] @ center)


def spans(rows: int, size: int) -> list[slice]:
    size = size - size % EVEN_ROWS if size > 8 * EVEN_ROWS else max(size, 1)
    return (
        [ALL] if rows <= size else [slice(start, min(start + size, rows)) for start in range(0, rows, size)]
    )


@dataclass(frozen=True)
class Part:
    """A matrix made from a design, a block at a time. A field that is ``None`` changes nothing.

    Attributes:
        rows: the rows to take.
        columns: the columns to take, which must ascend.
        center: what to subtract from each of those columns.
        dtype: what to round to, after that.
        ones: whether a last column of ones is added, for an intercept.
    """

    rows: Tensor | None = None
    columns: Tensor | None = None
    center: Tensor | None = None
    dtype: torch.dtype | None = None
    ones: bool = False


WHOLE = Part()


class Design(ABC):
    """``coef`` is a vector, or a matrix with a row for each output.

    Attributes:
        dtype: that of its products.
        device: where its products are taken.
        entries: how many are stored.
        work: the entries of a dense matrix whose products would take as long.
        shift: a row that is subtracted from every row, if any.
        sparse: whether zeros are left out.
    """

    rows: int
    columns: int
    dtype: torch.dtype
    device: torch.device
    entries: int
    work: int
    shift: Tensor | None = None
    sparse = False

    @abstractmethod
    def times(self, coef: Tensor) -> Tensor:
        """``X coef'``."""

    @abstractmethod
    def transposed_times(self, values: Tensor) -> Tensor:
        """``values' X``."""

    @abstractmethod
    def blocks(self, outputs: int = 1) -> Iterator[tuple[slice, Design]]:
        """Pieces whose products are taken one after the other, with temporaries of a bounded size."""

    @abstractmethod
    def in_float64(self) -> Design:
        """The same matrix, with each block's products taken in float64: on the host, if need be."""

    def entry_bytes(self, dtype: torch.dtype) -> int:
        """The memory that a copy in ``dtype`` takes for each entry."""
        return dtype.itemsize

    def pair_work(self) -> float:
        """The most that a row costs in ``gram``, however many columns it takes, in pairs of dense entries."""
        return math.inf

    def affine(self, coef: Tensor, intercept: Tensor) -> Tensor:
        """``X coef' + intercept``."""
        return self.times(coef).add_(intercept)

    def to_user(self, table: Tensor) -> Tensor:
        """Float64 coefficients of these columns, with the intercept last, as those of the user's own."""
        return table if self.shift is None else uncentred(table, self._exact_shift)

    def from_user(self, table: Tensor) -> Tensor:
        """The inverse of ``to_user``."""
        return table if self.shift is None else uncentred(table, -self._exact_shift)

    def gradient_to_user(self, gradient: Tensor) -> Tensor:
        """A gradient in the coefficients of these columns, as one in those of the user's."""
        return (
            gradient if self.shift is None else gradient + gradient[..., -1:] * pad(self._exact_shift, (0, 1))
        )

    @property
    def _exact_shift(self) -> Tensor:
        assert self.shift is not None
        return moved(self.shift, float64_device(self.device), torch.float64)

    def laid_out(self, coef: Tensor) -> Tensor:
        """``coef`` in the memory layout that every block's product wants."""
        return coef

    def for_many_passes(self, spare_bytes: float) -> Design:
        """The same matrix, which may use this much memory to make its products faster."""
        return self

    @abstractmethod
    def dense_rows(self, rows: slice | Tensor, columns: Tensor | None = None) -> Tensor:
        """Some rows and columns as a dense matrix, which must not be changed."""

    def shifted(self, shift: Tensor) -> Design:
        """``X - shift``. It must be 0 for any column that ``full_columns`` leaves out."""
        raise NotImplementedError

    def full_columns(self) -> Tensor:
        """A mask of the columns that store an entry for every row."""
        return torch.ones(self.columns, dtype=torch.bool, device=self.device)

    def copy(self, part: Part) -> Design:
        """Copy the rows and columns of ``part``, in its dtype."""
        rows = self.rows if part.rows is None else len(part.rows)
        columns = self.columns if part.columns is None else len(part.columns)
        matrix = torch.empty((rows, columns), dtype=part.dtype or self.dtype, device=self.device)
        for span, block in self.dense_blocks(replace(part, dtype=None)):
            matrix[span] = block
        return DenseDesign(matrix)

    @abstractmethod
    def power_sums(self, weights: Tensor | None) -> Tensor:
        """Three rows: the weighted sums of 1, of each column and of its square. Dense rows are sampled."""

    def row_grams(self, index: Tensor, centers: Tensor, weights: Tensor) -> Tensor:
        """For each row of the three, ``A diag(weights) A'``, where ``A`` has those rows less that centre."""
        rows = self.dense_rows(index.flatten()).view(*index.shape, -1) - centers[:, None]
        return product(rows * weights[:, None], rows.mT)

    def ranges(self, rows: Tensor) -> Tensor:
        """Each column's least and greatest value in those rows, as two rows. For none: inf and -inf."""
        ends = torch.full((2, self.columns), torch.inf, dtype=self.dtype, device=self.device)
        for _, block in self.dense_blocks(Part(rows)) if len(rows) else ():
            ends = ends.minimum(torch.stack([block.amin(dim=0), -block.amax(dim=0)]))
        return torch.stack([ends[0], -ends[1]])

    def first_non_finite(self) -> tuple[int, int] | None:
        """Its row and column."""
        for span, block in self.dense_blocks():
            if len(places := (~block.isfinite()).nonzero()):
                return int(places[0, 0]) + (span.start or 0), int(places[0, 1])
        return None

    def dense_blocks(self, part: Part = WHOLE, spare: int = 0) -> Iterator[tuple[slice, Tensor]]:
        """``part``, without its ones, in blocks that leave room for ``spare`` more columns."""
        width = self.columns if part.columns is None else len(part.columns)
        row_bytes = self.dtype.itemsize * (self.work // max(self.rows, 1) + 2 * width + spare + 1)
        size = max(block_bytes(self.device) // row_bytes, min(LONG_ROWS, LONG_BLOCK // row_bytes))
        center = None if part.center is None else moved(part.center, self.device, self.dtype)
        for span in spans(self.rows if part.rows is None else len(part.rows), size):
            block = self.dense_rows(span if part.rows is None else part.rows[span], part.columns)
            block = block if center is None else block - center
            yield span, moved(block, self.device, part.dtype or self.dtype)

    def gram(self, weights: Tensor | None, part: Part = WHOLE) -> Tensor:
        """``Z' diag(weights) Z`` for the matrix ``Z`` that ``part`` describes."""
        size = self.columns if part.columns is None else len(part.columns)
        dtype = part.dtype or self.dtype
        total = torch.zeros((size + part.ones,) * 2, dtype=dtype, device=self.device)
        corner = total[:size, :size] if part.ones else total
        weights = None if weights is None else moved(weights, self.device, dtype)[:, None]
        for span, block in self.dense_blocks(part):
            weighted = block if weights is None else block * weights[span]
            add_upper_gram(corner, weighted, block)
            if part.ones:
                total[-1, :-1] += weighted.T.mv(block.new_ones(len(block)))  # faster than a sum
                total[-1, -1] += len(block) if weights is None else weights[span].sum()
        mirrored(corner)
        if part.ones:
            total[:-1, -1] = total[-1, :-1].clone()
        return total


@dataclass
class DenseDesign(Design):
    """``matrix - shift``. A shift or a wider dtype is applied to each block, never to the whole.

    Products are taken in float32 if the matrix is stored in half precision, and in float64 if it holds
    integers or is ``widened``.
    """

    matrix: Tensor
    shift: Tensor | None = None
    widened: bool = False

    def __post_init__(self) -> None:
        self.rows, self.columns = self.matrix.shape
        self.entries = self.work = self.rows * self.columns
        least = torch.float32 if self.matrix.is_floating_point() else widest_dtype(self.matrix.device)
        self.dtype = torch.float64 if self.widened else torch.promote_types(self.matrix.dtype, least)
        self.device = float64_device(self.matrix.device) if self.widened else self.matrix.device

    def times(self, coef: Tensor) -> Tensor:
        return rows_times(self.dense_rows(ALL), coef)

    def affine(self, coef: Tensor, intercept: Tensor) -> Tensor:
        if coef.ndim > 1 or not self.entries or (self.entries >= LEAST_SHARED and self.device.type == "cpu"):
            return super().affine(coef, intercept)
        return intercept.addmv(self.dense_rows(ALL), coef)

    def transposed_times(self, values: Tensor) -> Tensor:
        return weighted_rows(self.dense_rows(ALL), values)

    def blocks(self, outputs: int = 1) -> Iterator[tuple[slice, Design]]:
        plain = self.shift is None and self.dtype == self.matrix.dtype
        copied = 0 if plain and 1 in self.matrix.stride() else 2 * self.columns
        size = block_bytes(self.device) // self.dtype.itemsize // (TEMPORARIES * outputs + copied)
        for rows in spans(self.rows, size):
            yield rows, self if plain and rows is ALL else DenseDesign(self.dense_rows(rows))

    def dense_rows(self, rows: slice | Tensor, columns: Tensor | None = None) -> Tensor:
        matrix, shift = self.matrix, self.shift
        if rows is not ALL:
            matrix = matrix[rows] if isinstance(rows, slice) else _gathered(matrix, 0, rows)
        if columns is not None:
            matrix, shift = _gathered(matrix, 1, columns), None if shift is None else shift[columns]
        matrix = moved(matrix, self.device, self.dtype)
        return matrix if shift is None else matrix - shift

    def power_sums(self, weights: Tensor | None) -> Tensor:
        stride = max(self.rows // max(MOMENT_ROWS, self.columns, int(MOMENT_SHARE * self.rows)), 1)
        sample = self if stride == 1 else replace(self, matrix=self.matrix[::stride])
        weights = None if weights is None else moved(weights[::stride], self.device, self.dtype)
        return stride * block_power_sums(sample, weights, WHOLE)

    def first_non_finite(self) -> tuple[int, int] | None:
        if not self.matrix.is_floating_point():
            return None
        # One quick read settles most cases, though finite entries may overflow it too.
        if self.matrix.dtype == torch.float16 and self.entries:  # whose sums always would
            summary = torch.stack([self.matrix.amin(), self.matrix.amax()])
        else:
            summary = self.matrix.sum()
        return None if summary.isfinite().all() else super().first_non_finite()

    def shifted(self, shift: Tensor) -> DenseDesign:
        return replace(self, shift=shift)

    def in_float64(self) -> DenseDesign:
        if self.dtype == torch.float64:
            return self
        shift = None if self.shift is None else self.shift.to(float64_device(self.device)).double()
        return DenseDesign(self.matrix, shift, True)


def block_power_sums(design: Design, weights: Tensor | None, part: Part) -> Tensor:
    """``power_sums`` of ``part``, from all its rows."""
    sums = None
    for span, block in design.dense_blocks(part):
        shares = block.new_ones(len(block)) if weights is None else weights[span]
        first, second = block.T.mv(shares), (block * block).T.mv(shares)
        more = torch.stack([shares.sum().expand_as(first), first, second])
        sums = more if sums is None else sums + more
    assert sums is not None
    return sums


def _gathered(matrix: Tensor, dim: int, index: Tensor) -> Tensor:
    """``index_select``, along the matrix's own layout: across it, torch is many times slower."""
    index = index.to(matrix.device)
    if matrix.stride(0) < matrix.stride(1):
        return _gathered(matrix.T, 1 - dim, index).T
    return matrix.gather(1, index.expand(len(matrix), -1)) if dim else matrix.index_select(0, index)
