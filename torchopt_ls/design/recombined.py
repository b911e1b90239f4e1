"""A data matrix with other columns that span the same space, and are far from collinear."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .matrix import ALL, WHOLE, DenseDesign, Design, block_power_sums, uncentred, with_intercept


@dataclass
class RecombinedDesign(Design):
    """``(source - center) transform``, in float64. It is made afresh for each block, and always alike."""

    source: Design
    center: Tensor | None
    transform: Tensor

    def __post_init__(self) -> None:
        self.rows, self.columns = self.source.rows, self.source.columns
        self.dtype, self.device = self.source.dtype, self.source.device
        self.entries = self.rows * self.columns
        identity = torch.diag(torch.ones_like(self.transform[0]))
        self.changed = (self.transform != identity).any(dim=0).nonzero()[:, 0]
        self.work = self.entries * (3 + len(self.changed) // 16)

    def dense_rows(self, rows: slice | Tensor, columns: Tensor | None = None) -> Tensor:
        block = self.source.dense_rows(rows)
        block = block.clone() if self.center is None else block - self.center
        block[:, self.changed] = block @ self.transform[:, self.changed]
        return block if columns is None else block[:, columns]

    def blocks(self, outputs: int = 1) -> Iterator[tuple[slice, Design]]:
        for span, block in self.dense_blocks(spare=6 * outputs):
            yield span, DenseDesign(block)

    def times(self, coef: Tensor) -> Tensor:
        return DenseDesign(self.dense_rows(ALL)).times(coef)

    def transposed_times(self, values: Tensor) -> Tensor:
        return DenseDesign(self.dense_rows(ALL)).transposed_times(values)

    def power_sums(self, weights: Tensor | None) -> Tensor:
        return block_power_sums(self, None if weights is None else weights.to(self.device, self.dtype), WHOLE)

    def in_float64(self) -> RecombinedDesign:
        return self

    def to_user(self, table: Tensor) -> Tensor:
        table = with_intercept(table[..., :-1] @ self.transform.T, table[..., -1])
        return table if self.center is None else uncentred(table, self.center)

    def from_user(self, table: Tensor) -> Tensor:
        table = table if self.center is None else uncentred(table, -self.center)
        return self._divided(table, self._invertible().T)

    def gradient_to_user(self, gradient: Tensor) -> Tensor:
        gradient = self._divided(gradient, self._invertible())
        return gradient if self.center is None else gradient + gradient[..., -1:] * pad(self.center, (0, 1))

    def _divided(self, table: Tensor, matrix: Tensor) -> Tensor:
        slopes = torch.linalg.solve(matrix, table[..., :-1].reshape(-1, self.columns), left=False)
        return with_intercept(slopes.reshape(table[..., :-1].shape), table[..., -1])

    def _invertible(self) -> Tensor:
        return self.transform + torch.diag((~self.transform.any(dim=0)).to(self.dtype))
