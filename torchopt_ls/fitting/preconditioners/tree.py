"""A preconditioner for a thinly linked league, in which news of a result travels slowly."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...design.pairs import PairDesign
from ...objectives.win_graph import depth_first
from .factors import DiagonalPreconditioner


class TreePreconditioner:
    """Beside each item's own coordinate, one that moves its whole branch of a depth-first forest.

    That is exact for a chain. In order of finishing each branch is one stretch of items, which
    makes both products running sums.
    """

    def __init__(
        self, design: PairDesign, bends: Tensor, l2: float, diagonal: DiagonalPreconditioner
    ) -> None:
        self.diagonal, self.items = diagonal, design.items
        ends = design.first.cpu().numpy(), design.second.cpu().numpy()
        trees, sizes = depth_first(
            self.items, np.concatenate(ends), np.concatenate(ends[::-1]), range(self.items)
        )
        self.places = design.first.new_tensor([item for tree in trees for item in tree]).argsort()
        self.starts = self.places + 1 - self.places.new_tensor(sizes)
        # Every pair joins an item to an ancestor, so those that leave a branch are a signed sum over it.
        upward = bends * (self.places[design.second] - self.places[design.first]).sign()
        stiffness = self._branch_sums(design.transposed_times(upward)) + l2 * (self.places + 1 - self.starts)
        self.units = torch.where(stiffness > 1e-9 * bends.mean(), stiffness.rsqrt(), 0.0)

    def times(self, u: Tensor) -> Tensor:
        shifts, theta = self.units * u[: self.items], self.diagonal.times(u[self.items :])
        edges = shifts.new_zeros(self.items + 1).index_add_(0, self.starts, shifts)
        theta[: self.items] += edges.index_add_(0, self.places + 1, -shifts).cumsum(0)[self.places]
        return theta

    def transposed_times(self, gradient: Tensor) -> Tensor:
        return torch.cat([self.units * self._branch_sums(gradient), self.diagonal.times(gradient)])

    def transposed_solve(self, gradient: Tensor) -> Tensor:
        return self.diagonal.transposed_solve(gradient[self.items :])

    def _branch_sums(self, values: Tensor) -> Tensor:
        sums = values.new_zeros(self.items + 1).index_add_(0, self.places + 1, values[: self.items]).cumsum(0)
        return sums[self.places + 1] - sums[self.starts]
