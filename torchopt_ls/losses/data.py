"""Everything that a fit does with the rows. With several ranks, all of them make each call."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..core.leader import PerRank
from ..core.ranks import Ranks
from ..core.vector import float64_device, moved
from ..design import algebra
from ..design.algebra import Array
from ..design.dependence import find_dependent
from ..design.matrix import Design, Part, StoredDesign
from ..design.recombined import RecombinedDesign
from ..design.sample import draw_rows
from .kernels import plain
from .kernels.compiled import CompiledPass, compiled_pass
from .row_curvature import RowCurvature, even_curvature, row_curvature
from .rows import Huber, RowLoss
from .separation import separating_columns, separating_levels, uncertain_rows
from .survey import Survey


@dataclass(frozen=True, eq=False)
class Data(PerRank):
    """A matrix and the loss of its rows. It knows nothing of penalties.

    It takes and returns arrays as ``design/algebra.py`` has them, summed over the ranks. A table ``theta``
    has a row for each output, with the intercept in the last column.

    Attributes:
        stored: the matrix, in the dtype that rounded it.
        design: the same as it is multiplied: perhaps shifted, recombined or widened.
        all_rows: the loss, with its targets in their own dtype.
        spare_bytes: what a copy of a part of the matrix may take.
    """

    stored: Design
    design: Design
    all_rows: RowLoss
    ranks: Ranks
    spare_bytes: float = 0.0

    @cached_property
    def rows(self) -> RowLoss:
        """The loss, in the dtype of the products."""
        return self.all_rows.to(self.design.dtype, self.design.device)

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

    def evaluate(self, theta: Array) -> tuple[Array, Array]:
        """The loss and its gradient, from one pass and one all-reduce."""
        if self._compiled is not None and self.ranks.size == 1:
            return self._compiled(theta)
        if self._compiled is not None:
            sums = [algebra.as_tensor(part) for part in self._compiled(theta)]
        else:
            value, by_coef, by_intercept = plain.data_pass(self._for_passes, self.rows, *self.split(theta))
            sums = [value, torch.cat([by_coef, by_intercept[..., None]], dim=-1)]
        value, gradient = self.totals(*sums)
        return value, gradient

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

    def draw(self, share: float, importance: Tensor | None) -> tuple[Tensor, Tensor]:
        """About that share of the rows, and how many rows each stands for."""
        device = self.design.device
        index, factors = draw_rows(self.design.rows, share, importance, device)
        return index.to(device), moved(factors, device, self.design.dtype)

    def sample(self, share: float) -> Data:
        """A float32 copy of some rows, weighted to stand for the rest."""
        index, factors = self.draw(share, self.rows.importance())
        return self._copy(Part(rows=index, dtype=torch.float32), self.rows.select(index).reweighted(factors))

    def with_columns(self, columns: np.ndarray) -> Data:
        """A copy of those."""
        data = self._copy(Part(columns=torch.from_numpy(columns), dtype=self.stored.dtype), self.all_rows)
        return replace(data, design=data.design.in_float64()) if self.design.dtype == torch.float64 else data

    def in_float32(self) -> Data:
        """A copy, rounded."""
        return self._copy(Part(dtype=torch.float32), self.all_rows)

    def in_float64(self) -> Data:
        return replace(self, design=self.design.in_float64())

    def with_delta(self, delta: float) -> Data:
        assert isinstance(self.all_rows, Huber)
        return replace(self, all_rows=replace(self.all_rows, delta=delta))

    def recombined(self, center: Tensor | None, transform: Tensor) -> Data:
        assert isinstance(self.stored, StoredDesign)
        exact = self.stored.in_float64()
        return replace(self, design=RecombinedDesign(exact, center, transform))

    def survey(self, intercept: bool) -> Survey:
        assert isinstance(self.design, StoredDesign)
        return Survey(self.design, self.rows, intercept, self.ranks)

    def curvature(self, theta: Array, signed: bool = False) -> RowCurvature:
        """Each row's at ``theta``. Unless ``signed``, negative ones count as positive."""
        return row_curvature(self, theta, signed)

    def even_curvature(self) -> RowCurvature:
        """Each row's weight in its place."""
        return even_curvature(self)

    def largest_change(self, step: Array) -> float:
        """Of a linear predictor, in any row that has weight."""
        coef, intercept = self.split(step)
        changes = []
        for span, block in self.design.blocks(intercept.numel()):
            change = block.affine(coef, intercept).abs_().movedim(0, -1)
            weights = self.rows.select(span).weights
            changes.append((change if weights is None else change.masked_fill(weights == 0, 0)).max())
        return self.ranks.stack(torch.stack(changes).max()).max().item()

    def find_dependent(
        self, center: np.ndarray | None, l2: float
    ) -> tuple[dict[int, list[int]], tuple[Tensor | None, Tensor] | None]:
        """The dependent columns; and if the others are nearly collinear, the arguments of ``recombined``."""
        assert isinstance(self.stored, StoredDesign)
        means = None if center is None else torch.from_numpy(center).to(float64_device(self.stored.device))
        dependent, recombined = find_dependent(self.stored, self.all_rows.weights, means, l2, self.ranks)
        return dependent, None if recombined is None else (recombined.center, recombined.transform)

    def least_mistake(self) -> float:
        return min(self.ranks.gather(self.all_rows.least_mistake()))

    def separating_columns(self, intercept: bool) -> list[int]:
        return separating_columns(self.stored, self.all_rows, intercept, self.ranks)

    def separating_levels(self, groups: list[range], baseline: bool) -> list[tuple[int, int]]:
        return separating_levels(self.stored, self.all_rows, groups, baseline, self.ranks)

    def uncertain_rows(self, theta: Array) -> tuple[np.ndarray, float]:
        return uncertain_rows(self.design, self.rows, *self.split(theta), self.ranks)

    def next_delta(self, theta: Array, choose: Callable[[Huber, Tensor], float | None]) -> float | None:
        """Huber's threshold, as ``choose`` finds it from the linear predictors. For one rank only."""
        assert isinstance(self.rows, Huber)
        coef, intercept = self.split(theta)
        return choose(
            self.rows, torch.cat([block.affine(coef, intercept) for _, block in self.design.blocks()])
        )

    @cached_property
    def _compiled(self) -> CompiledPass | None:
        return None if isinstance(self.template, Tensor) else compiled_pass(self.design, self.rows)

    @cached_property
    def _for_passes(self) -> Design:
        return self.design.for_many_passes(self.spare_bytes / 2)

    def _copy(self, part: Part, rows: RowLoss) -> Data:
        assert isinstance(self.design, StoredDesign)
        shift = self.design.shift
        source = (
            self.stored
            if shift is None
            else self.stored.shifted(shift.to(self.stored.device, self.stored.dtype))
        )
        assert isinstance(source, StoredDesign)
        copy = source.copy(part)
        return replace(self, stored=copy, design=copy, all_rows=rows)
