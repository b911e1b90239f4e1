"""A preconditioner for a thinly linked league, in which news of a result travels slowly."""

from __future__ import annotations

import numpy as np

from ...design.host import Array
from ...objectives.win_graph import depth_first
from .diagonal import Preconditioner


class TreePreconditioner(Preconditioner):
    """Beside each item's own coordinate, one that moves its whole branch of a depth-first forest.

    That is exact for a chain. In order of finishing each branch is one stretch of items, which
    makes both products running sums. ``bends`` is the curvature of each pair that met.
    """

    def __init__(
        self, base: Preconditioner, items: int, first: Array, second: Array, bends: Array, l2: float
    ) -> None:
        super().__init__(base.diagonal, base.center)
        trees, sizes = depth_first(items, np.r_[first, second], np.r_[second, first], range(items))
        self.items, self.ends = items, np.concatenate(trees).argsort() + 1
        self.starts = self.ends - sizes
        # Every pair joins an item to an ancestor, so those that leave a branch are a signed sum over it.
        upward = bends * np.sign(self.ends[second] - self.ends[first])
        leaving = np.bincount(first, upward, items) - np.bincount(second, upward, items)
        stiffness = self._branch_sums(leaving) + l2 * np.array(sizes)
        self.branch_units = np.where(stiffness > 1e-9 * bends.mean(), stiffness, np.inf) ** -0.5

    def transposed_root(self, gradient: Array) -> Array:
        return np.r_[self.branch_units * self._branch_sums(gradient), super().transposed_root(gradient)]

    def root(self, u: Array) -> Array:
        shifts, step = self.branch_units * u[: self.items], super().root(u[self.items :])
        edges = np.bincount(self.starts, shifts, self.items + 1) - np.bincount(self.ends, shifts)
        step[: self.items] += edges.cumsum()[self.ends - 1]
        return step

    def _branch_sums(self, values: Array) -> Array:
        sums = np.bincount(self.ends, values[: self.items]).cumsum()
        return sums[self.ends] - sums[self.starts]
