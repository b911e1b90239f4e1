"""Games between pairs of items, as a data matrix."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from .matrix import WHOLE, Design, Part, block_bytes, spans

# A pair costs about as much as this many entries of a dense matrix.
PAIR_WORK = 30


@dataclass
class PairDesign(Design):
    """Each row is +1 for one item and -1 for the other; the last column, if any, is the venue."""

    first: Tensor
    second: Tensor
    venue: Tensor | None
    items: int

    def __post_init__(self) -> None:
        self.rows, self.columns = len(self.first), self.items + (self.venue is not None)
        self.dtype, self.device, self.work = torch.float64, self.first.device, PAIR_WORK * self.rows

    def times(self, coef: Tensor) -> Tensor:
        margin = coef.gather(0, self.first) - coef.gather(0, self.second)
        return margin if self.venue is None else margin + self.venue * coef[-1]

    def transposed_times(self, values: Tensor) -> Tensor:
        totals = self.by_item(self.first, values) - self.by_item(self.second, values)
        return totals if self.venue is None else torch.cat([totals, (self.venue * values).sum()[None]])

    def squares_times(self, values: Tensor) -> Tensor:
        totals = self.by_item(self.first, values) + self.by_item(self.second, values)
        return totals if self.venue is None else torch.cat([totals, (self.venue.abs() * values).sum()[None]])

    def blocks(self, outputs: int = 1) -> Iterator[tuple[slice, Design]]:
        # A pass makes a dozen temporaries for each row, and they should stay in cache.
        for rows in spans(self.rows, max(block_bytes(self.device) // 128, self.items)):
            venue = None if self.venue is None else self.venue[rows]
            yield rows, PairDesign(self.first[rows], self.second[rows], venue, self.items)

    def by_item(self, items: Tensor, values: Tensor) -> Tensor:
        return values.new_zeros(self.items).scatter_add(0, items, values)

    def in_float64(self) -> PairDesign:
        return self

    def gram(self, weights: Tensor | None, part: Part = WHOLE) -> Tensor:
        assert weights is not None and part.rows is None
        size = self.columns
        upper = (
            weights.new_zeros(size * size)
            .scatter_add_(0, self.first * size + self.second, -weights)
            .view(size, size)
        )
        if self.venue is not None:
            upper[:-1, -1] = self.transposed_times(self.venue * weights)[:-1]
        return upper + upper.T + torch.diag(self.squares_times(weights))
