"""A data matrix in compressed sparse rows."""

from __future__ import annotations

import contextlib
import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from ..core.vector import float64_device, moved, widest_dtype
from .matrix import ALL, TEMPORARIES, WHOLE, Design, Part, block_bytes, spans

# A sparse entry costs about as much as this many dense ones.
SPARSE_WORK = 8
# Bytes of temporaries for each entry of a block, when they are sorted by column.
ENTRY_BYTES = 32
# Sorting the entries by column costs as much as scattering them this many times.
FEW_SCATTERS = 4
# In a Gram matrix, a pair of sparse entries costs about as much as this many pairs of dense ones.
PAIR_WORK = 400
# Bytes of temporaries for each such pair.
PAIR_BYTES = 24


@contextlib.contextmanager
def quiet_sparse() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        yield


@dataclass
class SparseDesign(Design):
    """Row ``i`` has ``values[starts[i]:starts[i + 1]]`` in the columns that ``indices`` gives.

    With ``spare_bytes`` it keeps the transposes of as many blocks as fit in that. A ``shift`` has been
    subtracted from the values already.
    """

    starts: Tensor
    indices: Tensor
    values: Tensor
    columns: int
    widened: bool = False
    spare_bytes: float = 0
    shift: Tensor | None = None
    sparse = True
    _kept: dict[int, list[tuple[slice, slice, SparseDesign | None]]] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        self.rows, self.entries = len(self.starts) - 1, len(self.values)
        self.work, self._scatters = SPARSE_WORK * self.entries, 0
        self.dtype = torch.float64 if self.widened else self.values.dtype
        self.device = float64_device(self.values.device) if self.widened else self.values.device

    @cached_property
    def matrix(self) -> Tensor | None:
        """The same matrix as a torch CSR tensor, or ``None`` on a device that lacks them, as Apple's does."""
        parts = self.starts.contiguous(), self.indices.contiguous(), self.values.contiguous()
        try:
            with quiet_sparse():
                shape = self.rows, self.columns
                matrix = torch.sparse_csr_tensor(*parts, shape, device=self.device, check_invariants=False)
            if self.device.type not in ("cpu", "cuda"):
                matrix.mv(self.values.new_zeros(self.columns))
        except RuntimeError:  # NotImplementedError is one
            return None
        return matrix

    @cached_property
    def transposed(self) -> SparseDesign:
        columns, order = self.indices.sort(stable=True)
        edges = torch.arange(self.columns + 1, dtype=columns.dtype, device=self.device)
        starts = torch.searchsorted(columns, edges, out_int32=columns.dtype == torch.int32)
        rows, values = self._row_of_each().index_select(0, order), self.values.index_select(0, order)
        return SparseDesign(starts, rows, values, self.rows)

    def times(self, coef: Tensor) -> Tensor:
        # Sparse products have no second derivative.
        if coef.requires_grad or not self.entries or self.matrix is None:
            terms = coef[..., self.indices] * self.values
            sums = terms.new_zeros((*coef.shape[:-1], self.rows)).index_add(-1, self._row_of_each(), terms)
            return sums.movedim(-1, 0)
        return self.matrix @ (coef if coef.ndim == 1 else coef.T.contiguous())

    def transposed_times(self, values: Tensor) -> Tensor:
        outputs = values.shape[1:].numel()
        self._scatters = outputs + (self._scatters if self.spare_bytes else 0)
        if self._scatters > FEW_SCATTERS and not values.requires_grad and self.matrix is not None:
            return self.transposed.times(values.movedim(0, -1)).movedim(0, -1)
        places, zeros = self.indices.long(), values.new_zeros(self.columns)
        sums = [
            zeros.scatter_add(0, places, self.for_each_entry(column) * self.values)
            for column in (values.T if values.ndim > 1 else [values])
        ]
        return torch.stack(sums) if values.ndim > 1 else sums[0]

    def blocks(self, outputs: int = 1) -> Iterator[tuple[slice, SparseDesign]]:
        if outputs not in self._kept:
            self._kept[outputs] = list(self._plan_blocks(outputs))
        for rows, entries, block in self._kept[outputs]:
            yield rows, self._part(rows, entries) if block is None else block

    def shifted(self, shift: Tensor) -> SparseDesign:
        return replace(self, values=self.values - shift.index_select(0, self.indices), shift=shift)

    def full_columns(self) -> Tensor:
        return self.indices.bincount(minlength=self.columns) == self.rows

    def laid_out(self, coef: Tensor) -> Tensor:
        return coef if coef.ndim == 1 else coef.T.contiguous().T

    def for_many_passes(self, spare_bytes: float) -> SparseDesign:
        return replace(self, spare_bytes=0 if self.widened else spare_bytes)

    def dense_rows(self, rows: slice | Tensor, columns: Tensor | None = None) -> Tensor:
        part = self._rows_at(rows)
        part = part if columns is None else part._columns_at(columns)
        places = part._row_of_each().long() * part.columns + part.indices
        flat = part.values.new_zeros(part.rows * part.columns).index_add_(0, places, part.values)
        return flat.view(part.rows, part.columns)

    def copy(self, part: Part) -> SparseDesign:
        taken = self if part.rows is None else self._rows_at(part.rows)
        if part.columns is not None:
            blocks = [block._columns_at(part.columns) for _, block in taken.blocks()]
            counts = torch.cat([blocks[0].starts[:1], *(block.starts.diff() for block in blocks)])
            indices, values = torch.cat([b.indices for b in blocks]), torch.cat([b.values for b in blocks])
            taken = SparseDesign(counts.cumsum(0, dtype=indices.dtype), indices, values, len(part.columns))
        return SparseDesign(
            taken.starts, taken.indices, taken.values.to(part.dtype or self.dtype), taken.columns
        )

    @cached_property
    def longest_row(self) -> int:
        return int(self.starts.diff().max()) if self.entries else 0

    def pair_work(self) -> float:
        return PAIR_WORK * (self.longest_row + 2) ** 2

    def gram(self, weights: Tensor | None, part: Part = WHOLE) -> Tensor:
        size = self.columns if part.columns is None else len(part.columns)
        if size**2 <= self.pair_work() or not self.entries:
            return super().gram(weights, part)
        taken = self if part.rows is None else self._rows_at(part.rows)
        return moved(taken.in_float64()._gram_by_pairs(weights, part), self.device, part.dtype or self.dtype)

    def entry_bytes(self, dtype: torch.dtype) -> int:
        return dtype.itemsize + self.indices.itemsize

    def power_sums(self, weights: Tensor | None) -> Tensor:
        sums = torch.zeros((3, self.columns), dtype=widest_dtype(self.device), device=self.device)
        weights = None if weights is None else moved(weights, self.device, self.dtype)
        for rows, block in self.blocks():
            places, values = block.indices.long(), block.values.to(sums.dtype)
            first = values if weights is None else values * block.for_each_entry(weights[rows])
            sums[1].scatter_add_(0, places, first)
            sums[2].scatter_add_(0, places, first * values)
        sums[0] = self.rows if weights is None else weights.sum(dtype=sums.dtype)
        return sums

    def row_grams(self, index: Tensor, centers: Tensor, weights: Tensor) -> Tensor:
        grams = []
        for rows, center, weight in zip(index, centers, weights, strict=True):
            part = self._rows_at(rows)
            used, places = part.indices.unique(return_inverse=True)
            compact = SparseDesign(part.starts, places.to(used.dtype), part.values, len(used))
            weighted = compact.dense_rows(ALL) * weight[used]
            along = weighted @ center[used] - (weight * center).dot(center) / 2
            grams.append(compact.times(weighted) - along - along[:, None])
        return torch.stack(grams)

    def ranges(self, rows: Tensor) -> Tensor:
        low = torch.full((self.columns,), torch.inf, dtype=self.dtype, device=self.device)
        high, counts = -low, torch.zeros_like(low, dtype=torch.long)
        for span in spans(
            len(rows), block_bytes(self.device) * self.rows // (ENTRY_BYTES * self.entries + 1)
        ):
            block = self._rows_at(rows[span])
            places = block.indices.long()
            low.scatter_reduce_(0, places, block.values, "amin")
            high.scatter_reduce_(0, places, block.values, "amax")
            counts += places.bincount(minlength=self.columns)
        ends = torch.stack([low, high])
        return ends.where(counts == len(rows), torch.stack([low.clamp(max=0), high.clamp(min=0)]))

    def first_non_finite(self) -> tuple[int, int] | None:
        if self.values.sum().isfinite() or not len(places := (~self.values.isfinite()).nonzero()):
            return None
        return int((self.starts <= places[0, 0]).sum()) - 1, int(self.indices[places[0, 0]])

    def in_float64(self) -> SparseDesign:
        return self if self.dtype == torch.float64 else replace(self, widened=True, spare_bytes=0)

    def _gram_by_pairs(self, weights: Tensor | None, part: Part) -> Tensor:
        """Sum the products of the entries within each row. That is quick if the rows are short."""
        device = self.device
        chosen = (
            torch.arange(self.columns, device=device) if part.columns is None else part.columns.to(device)
        )
        size = len(chosen) + 1  # with the ones
        center = torch.zeros(size, dtype=torch.float64, device=device)
        if part.center is not None:
            center[:-1] = moved(part.center, device, torch.float64)
        # Centring a mostly empty column by algebra loses little. The others are centred entry by entry.
        counts = self.indices.bincount(minlength=self.columns).to(device)
        full = (2 * counts[chosen] > self.rows).nonzero()[:, 0]
        places = torch.full((self.columns,), -1, device=device)
        places[chosen] = torch.arange(size - 1, device=device)
        places[chosen[full]] = -1
        always = torch.nn.functional.pad(full, (0, 1), value=size - 1)

        total = center.new_zeros(size * size)
        width = self.longest_row + len(always)
        for span in spans(self.rows, block_bytes(device) // (PAIR_BYTES * width**2)):
            block = self._rows_at(span)
            filled = torch.arange(self.longest_row, device=device) < block.starts.diff()[:, None]
            columns = places.new_full(filled.shape, -1).masked_scatter_(filled, places[block.indices])
            values = center.new_zeros(filled.shape).masked_scatter_(filled, block.values)
            centred = block.dense_rows(ALL, chosen[full]) - center[full]
            values = torch.cat([values * (columns >= 0), centred, values.new_ones((len(values), 1))], dim=1)
            columns = torch.cat([columns.clamp(min=0), always.expand(len(columns), -1)], dim=1)
            weighted = (
                values if weights is None else values * moved(weights[span], device, torch.float64)[:, None]
            )
            pairs = columns[:, :, None] * size + columns[:, None]
            total.scatter_add_(0, pairs.view(-1), (weighted[:, :, None] * values[:, None]).view(-1))

        gram = total.view(size, size)
        center[full] = 0
        gram.addr_(center, gram[-1].clone(), alpha=-1)
        gram.addr_(gram[:, -1].clone(), center, alpha=-1)
        return gram if part.ones else gram[:-1, :-1]

    def _plan_blocks(self, outputs: int) -> Iterator[tuple[slice, slice, SparseDesign | None]]:
        # Each block's gradient is as long as a row, so a block should have more entries than that.
        entries = max(block_bytes(self.device) // ENTRY_BYTES, min(self.columns * outputs, 2**20))
        rows = max(block_bytes(self.device) // (TEMPORARIES * outputs * self.dtype.itemsize), 1)
        marks = torch.arange(0, self.entries + 1, entries, dtype=self.starts.dtype, device=self.starts.device)
        cuts = torch.searchsorted(self.starts.contiguous(), marks).clamp(max=self.rows).tolist()
        edges = sorted({*cuts, *range(0, self.rows, rows), self.rows})
        edges, spare = edges if self.rows else [0, 0], self.spare_bytes
        for (top, first), (end, last) in itertools.pairwise(
            zip(edges, self.starts[edges].tolist(), strict=True)
        ):
            stretches = slice(top, end), slice(first, last)
            spare -= (last - first) * self.entry_bytes(self.dtype) + self.columns * self.indices.itemsize
            yield *stretches, replace(self._part(*stretches), spare_bytes=1) if spare > 0 else None

    def _part(self, rows: slice, entries: slice) -> SparseDesign:
        starts = self.starts[rows.start : rows.stop + 1] - entries.start
        return self._placed(starts, self.indices[entries], self.values[entries])

    def _rows_at(self, rows: slice | Tensor) -> SparseDesign:
        if isinstance(rows, slice):
            rows = slice(0, self.rows) if rows is ALL else rows
            return self._part(rows, slice(*self.starts[[rows.start, rows.stop]].tolist()))
        rows = rows.to(self.starts.device)
        first = self.starts[rows]
        counts = self.starts[rows + 1] - first
        starts = torch.nn.functional.pad(counts.cumsum(0, dtype=counts.dtype), (1, 0))
        places = (first - starts[:-1]).repeat_interleave(counts)
        places += torch.arange(len(places), dtype=places.dtype, device=places.device)
        return self._placed(starts, self.indices.index_select(0, places), self.values.index_select(0, places))

    def _columns_at(self, index: Tensor) -> SparseDesign:
        places = self.indices.new_full((self.columns,), -1)
        places[index.to(self.device)] = torch.arange(len(index), dtype=places.dtype, device=self.device)
        places = places.index_select(0, self.indices)
        kept = (places >= 0).nonzero()[:, 0]
        starts = torch.searchsorted(kept, self.starts.long()).to(places.dtype)
        return SparseDesign(starts, places[kept], self.values[kept], len(index))

    def _placed(self, starts: Tensor, indices: Tensor, values: Tensor) -> SparseDesign:
        starts, indices, values = (part.to(self.device) for part in (starts, indices, values))
        return SparseDesign(starts, indices, values.to(self.dtype), self.columns)

    def for_each_entry(self, values: Tensor) -> Tensor:
        """Each row's value, once for each of its entries. NumPy does this six times faster than torch."""
        if values.is_cpu and not (values.requires_grad or torch.is_grad_enabled()):
            return torch.from_numpy(values.numpy().repeat(self.starts.diff().numpy()))
        return values.contiguous().index_select(0, self._row_of_each())

    def _row_of_each(self) -> Tensor:
        return torch.repeat_interleave(self.starts.diff(), output_size=self.entries)
