"""A regression in the coordinates that dense linear algebra wants."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..core.vector import moved
from ..design.algebra import as_tensor, placed
from ..design.matrix import uncentred
from ..design.qr import is_trusted
from .columns import Columns, Dependent, near_zero, orthogonalised
from .data import Data


@dataclass(frozen=True, eq=False)
class Standardised:
    """``eta = Z theta``, where ``Z`` has the free columns, centred and scaled, and then any column of ones.

    It is never made as a whole. All tensors are in float64.
    """

    data: Data
    columns: Columns
    l2: float
    dependent: Dependent

    @classmethod
    def of(cls, data: Data, intercept: bool, l2: float, scales: np.ndarray | None) -> Standardised:
        """Columns that are well conditioned with this ridge."""
        data, columns = near_zero(data, Columns.of(data, intercept, scales))
        plain = cls(data.in_float64(), columns, l2, {} if l2 else columns.constant)
        if not plain.even_gram.isfinite().all():
            raise ValueError("X has values so large that their squares overflow: rescale those columns")
        if not data.ranks.any(not is_trusted(plain.even_gram + torch.diag(plain.ridge))):
            return plain
        data, columns, dependent = orthogonalised(plain.data, columns, l2)
        return cls(data, columns, l2, plain.dependent | dependent)

    @cached_property
    def ridge(self) -> Tensor:
        """The l2 penalty on each entry of ``theta``."""
        return self.l2 * (self._tensor(self.columns.scales[self._entries]) * self._units).square()

    @cached_property
    def even_gram(self) -> Tensor:
        return self.gram(None)

    def gram(self, weights: Tensor | None) -> Tensor:
        """``Z' diag(weights) Z``. Left out, the weights are the rows' own."""
        curvature = self.data.even_curvature(weights)
        gram = curvature.gram(self._entries, self.columns.placed_center, 1.0, torch.float64)
        return as_tensor(gram) * self._units * self._units[:, None]

    def hessian(self, theta: Tensor) -> Tensor:
        """Without the ridge. With several outputs, each one's entries are together."""
        table = placed(self.table(theta), self.data.template)
        entries = np.flatnonzero(np.broadcast_to(self.columns.free, table.shape))
        curvature = self.data.curvature(table, signed=True)
        hessian = curvature.hessian(table, entries, self.columns.placed_center, 1.0, torch.float64)
        units = self._units.expand_as(theta).flatten()
        return as_tensor(hessian) * units * units[:, None]

    def times(self, theta: Tensor) -> Tensor:
        return self.data.times(self.table(theta))

    def transposed_times(self, values: Tensor) -> Tensor:
        return self.pull_back(self.data.transposed_times(values))

    def dense_rows(self, index: Tensor) -> Tensor:
        return self.rows_of(self.data.design.dense_rows(index))

    def rows_of(self, matrix: Tensor) -> Tensor:
        """Rows of the design as rows of ``Z``."""
        whole = torch.nn.functional.pad(matrix, (0, 1), value=1.0).sub_(self._center)
        return (whole if self.columns.free.all() else whole[:, self._index]).mul_(self._units)

    def table(self, theta: Tensor) -> Tensor:
        """The same coefficients as ``data`` takes them."""
        return uncentred(self._in_all_columns(theta * self._units), self._center[:-1])

    def pull_back(self, gradient: Tensor) -> Tensor:
        """A gradient in such a table, as one in ``theta``."""
        return (gradient - gradient[..., -1:] * self._center)[..., self._index] * self._units

    def to_user(self, theta: Tensor) -> Tensor:
        """A table for the user's own columns."""
        return self.data.design.to_user(self.table(theta))

    def from_user(self, table: Tensor) -> Tensor:
        """The inverse of ``to_user``. The coefficients of the columns that are not free are lost."""
        own = self.data.design.from_user(moved(table.detach(), self._center.device, torch.float64))
        return uncentred(own, -self._center[:-1])[..., self._index] / self._units

    def gradient_to_user(self, gradient: Tensor) -> Tensor:
        centred = self._in_all_columns(gradient / self._units)
        return self.data.design.gradient_to_user(centred + centred[-1] * self._center) * self._tensor(
            self.columns.free
        )

    def _in_all_columns(self, values: Tensor) -> Tensor:
        return values.new_zeros((*values.shape[:-1], len(self._center))).index_copy_(-1, self._index, values)

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.data.design.device)

    @cached_property
    def _entries(self) -> np.ndarray:
        return np.flatnonzero(self.columns.free)

    @cached_property
    def _index(self) -> Tensor:
        return self._tensor(self._entries)

    @cached_property
    def _center(self) -> Tensor:
        return as_tensor(self.columns.placed_center)

    @cached_property
    def _units(self) -> Tensor:
        return self._tensor(self.columns.squares[self._entries] ** -0.5)
