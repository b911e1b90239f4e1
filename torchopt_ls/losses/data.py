"""The only way to a model's rows. With several ranks, all of them make each call."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..core.leader import PerRank
from ..core.ranks import Ranks
from ..core.vector import moved, widest_dtype
from ..design import algebra
from ..design.algebra import Array
from ..design.matrix import Design, Part, with_intercept
from ..design.products import product
from ..design.sample import draw_rows
from .kernels.compiled import CompiledPass, compiled_pass
from .row_curvature import RowCurvature
from .row_loss import RowLoss

# With fewer entries, a single compiled pass does not repay setting it up.
LEAST_COMPILED = 2**16

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Data(PerRank):
    """A matrix, the loss of its rows and their offset. It knows nothing of penalties.

    A table ``theta`` has a row for each output, with the intercept in the last column. An ``Array`` is as
    ``design/algebra.py`` has it. Sums are over all ranks.

    Attributes:
        stored: the matrix, in the dtype that rounded it.
        design: the same as it is multiplied: perhaps shifted, recombined or widened.
        all_rows: the loss, with its targets in their own dtype.
        spare_bytes: what a copy of a part of the matrix may take.
        all_offsets: a known term of each linear predictor, in its own dtype.
    """

    stored: Design
    design: Design
    all_rows: RowLoss
    ranks: Ranks
    spare_bytes: float = 0.0
    all_offsets: Tensor | None = None

    @classmethod
    def of(cls, design: Design, rows: RowLoss, offset: Tensor | None, ranks: Ranks) -> Data:
        if offset is not None:
            rows, offset = rows.absorbing(offset)
        return cls(design, design, rows, ranks, all_offsets=offset)

    @cached_property
    def rows(self) -> RowLoss:
        """The loss, in the dtype of the products."""
        return self.all_rows.to(self.design.dtype, self.design.device)

    @cached_property
    def offset(self) -> Tensor | None:
        offsets, design = self.all_offsets, self.design
        return None if offsets is None else moved(offsets, design.device, design.dtype)

    @cached_property
    def template(self) -> Array:
        return algebra.template_for(self.design.device)

    @cached_property
    def eps(self) -> float:
        return torch.finfo(self.design.dtype).eps

    @property
    def reads_once(self) -> bool:
        """Whether a pass reads the matrix once, and not once for each product."""
        return self._compiled is not None

    def apply(self, function: Callable[..., T], *arguments: Any) -> T:
        """``function(data, *arguments)``. A solver on the first rank uses this to have all ranks call it."""
        return function(self, *arguments)

    def evaluate(self, theta: Array) -> tuple[Array, Array]:
        """The loss and its gradient, from one pass and one all-reduce."""
        if self._compiled is not None and self.ranks.size == 1:
            return self._compiled(theta)
        value, gradient = self.totals(*self.own_sums(theta))
        return value, gradient

    def own_sums(self, theta: Array) -> tuple[Tensor, Tensor]:
        """The same for this rank's rows, as tensors of the device's widest dtype."""
        if self.design.work >= LEAST_COMPILED and self._compiled is not None:
            total, sums = self._compiled(algebra.on_host(theta))
            return algebra.as_tensor(total), algebra.as_tensor(sums)
        return self.torch_sums(theta)

    def torch_sums(self, theta: Array) -> tuple[Tensor, Tensor]:
        """The pass in torch operators, for any loss and device. ``kernels/`` has its twin in C."""
        wide, totals = widest_dtype(self.design.device), None
        for block, rows, eta in self.blocks(theta):
            values, slopes = rows.value_and_slope(eta)
            parts = values.sum(dtype=wide), block.transposed_times(slopes), slopes.sum(dim=0)
            if totals is None:
                totals = [part.to(wide) for part in parts]
            else:
                totals = [total.add_(part) for total, part in zip(totals, parts, strict=True)]
        assert totals is not None
        return totals[0], with_intercept(*totals[1:])

    def blocks(self, theta: Array, with_offset: bool = True) -> Iterator[tuple[Design, RowLoss, Tensor]]:
        """For each block of rows: its matrix, its loss and its linear predictors."""
        coef, intercept = self.split(theta)
        coef = self.design.laid_out(coef)
        for span, block in self._for_passes.blocks(intercept.numel()):
            eta = block.affine(coef, intercept)
            if with_offset and self.offset is not None:
                eta += self.offset[span]
            yield block, self.rows.select(span), eta

    def eta(self, theta: Array, with_offset: bool = True) -> Tensor:
        """All of this rank's linear predictors. Autograd can differentiate them."""
        parts = [eta for *_, eta in self.blocks(theta, with_offset)]
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def times(self, step: Array) -> Tensor:
        """What a change in ``theta`` makes of those."""
        return self.eta(step, with_offset=False)

    def transposed_times(self, values: Tensor, wide: bool = True) -> Tensor:
        """The rows, each with a 1 for the intercept, summed by ``values``: if ``wide``, in float64."""
        values = values.to(self.design.dtype)
        dtype = widest_dtype(self.design.device) if wide else values.dtype
        blocks = self._for_passes.blocks(values.shape[1:].numel())
        parts = (block.transposed_times(values[span]).to(dtype) for span, block in blocks)
        return self.ranks.sum(with_intercept(sum(parts, next(parts)), values.sum(dim=0, dtype=dtype)))

    def split(self, theta: Array) -> tuple[Tensor, Tensor]:
        """The coefficients and the intercept, ready for a product."""
        table = algebra.for_data(theta, self.design.device, self.design.dtype)
        return table[..., :-1], table[..., -1]

    def totals(self, *tensors: Tensor) -> list[Array]:
        """Summed over the ranks, in float64."""
        if isinstance(self.template, Tensor) or self.design.device.type == "cpu":
            summed = self.ranks.sum_all(*tensors)
        else:  # one transfer from a device without float64
            joined = self.ranks.sum(torch.cat([tensor.reshape(-1) for tensor in tensors])).cpu()
            pieces = joined.split([tensor.numel() for tensor in tensors])
            summed = tuple(piece.view(tensor.shape) for piece, tensor in zip(pieces, tensors, strict=True))
        return [algebra.astype(algebra.placed(total, self.template), torch.float64) for total in summed]

    def curvature(self, theta: Array, signed: bool = False) -> RowCurvature:
        """Each row's at ``theta``. Unless ``signed``, negative ones count as positive."""
        coef, intercept = self.split(theta)
        sizes, sums, between = [], coef.new_zeros(coef.shape), coef.new_zeros(intercept.shape * 2)
        for block, rows, eta in self.blocks(theta):
            curvature = rows.curvature(eta) if signed or rows.convex else rows.curvature(eta).abs_()
            sums += block.transposed_times(curvature)
            if theta.ndim == 1:
                sizes.append(curvature)
                between += curvature.sum()
            else:
                sizes.append(curvature.sum(dim=1))
                coupling = rows.coupling(eta)
                between += product(coupling.T, coupling).neg_().diagonal_scatter(curvature.sum(dim=0))
        totals = self.totals(with_intercept(sums, between.diagonal() if between.ndim else between), between)
        each = sizes[0] if len(sizes) == 1 else torch.cat(sizes)
        return RowCurvature(self.design, self.rows, self.offset, self.ranks, each, *totals)

    def even_curvature(self, weights: Tensor | None = None) -> RowCurvature:
        """Use these weights, or else the rows' own, in place of the curvature."""
        sizes = self.rows.weights if weights is None else weights
        return RowCurvature(self.design, self.rows, None, self.ranks, sizes)

    def least_mistake(self) -> float:
        """A total loss under this shows that every row is on its own side, whatever the offset."""
        return min(self.ranks.gather(self.all_rows.least_mistake() if self.all_offsets is None else 0.0))

    def sample(self, share: float) -> Data:
        """A float32 copy of some rows, weighted to stand for the rest."""
        index, factors = draw_rows(self.design, share, self.rows.importance())
        copy = self.copy(Part(index, dtype=torch.float32))
        return replace(copy, all_rows=self.rows.select(index).reweighted(factors))

    def copy(self, part: Part) -> Data:
        """Copy the rows and columns of ``part``."""
        source, shift = self.stored, self.design.shift
        copy = (source if shift is None else source.shifted(shift.to(source.device, source.dtype))).copy(part)
        if part.rows is None:
            return replace(self, stored=copy, design=copy)
        index = part.rows.to(source.device)
        offsets = None if self.all_offsets is None else self.all_offsets[index]
        return Data(copy, copy, self.all_rows.select(index), self.ranks, self.spare_bytes, offsets)

    def with_columns(self, columns: np.ndarray) -> Data:
        """A copy of those."""
        data = self.copy(Part(columns=torch.from_numpy(columns), dtype=self.stored.dtype))
        return data.in_float64() if self.design.dtype == torch.float64 else data

    def in_float64(self) -> Data:
        return replace(self, design=self.design.in_float64())

    def retuned(self, settings: dict[str, float]) -> Data:
        return replace(self, all_rows=self.all_rows.retuned(settings))

    @cached_property
    def _compiled(self) -> CompiledPass | None:
        on_device = isinstance(self.template, Tensor)
        return None if on_device else compiled_pass(self.design, self.rows, self.offset)

    @cached_property
    def _for_passes(self) -> Design:
        return self.design.for_many_passes(self.spare_bytes / 2) if self.spare_bytes else self.design
