"""A preconditioner for a league whose comparison graph is poorly connected."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...design.algebra import Array, namespace, placed, take, zeros
from ...objectives.win_graph import depth_first
from ..solver.preconditioner import Preconditioner


@dataclass(frozen=True, eq=False, kw_only=True)
class TreePreconditioner(Preconditioner):
    """Beside each item's own coordinate, one that moves its whole branch of a depth-first forest.

    That is exact for a chain. In order of finishing, each branch is one stretch of items that ends with
    its root, which makes both products running sums.

    Attributes:
        order: the items, in that order.
        starts: where each item's branch starts in it.
        ends: where it ends, which is one past the item's own place.
        by_start: the items, in the order of their ``starts``.
        started: for each item, how many branches have started by its own place.
    """

    order: Array
    starts: Array
    ends: Array
    by_start: Array
    started: Array
    branch_units: Array

    @classmethod
    def of(
        cls,
        base: Preconditioner,
        items: int,
        first: np.ndarray,
        second: np.ndarray,
        curvature: np.ndarray,
        l2: float,
    ) -> TreePreconditioner:
        """``curvature`` is that of each pair that met. The forest is found on the host."""
        trees, sizes = depth_first(items, np.r_[first, second], np.r_[second, first], range(items))
        order = np.concatenate(trees)
        ends = order.argsort() + 1
        starts = ends - sizes
        # Every pair joins an item to an ancestor, so those that leave a branch are a signed sum over it.
        upward = curvature * np.sign(ends[second] - ends[first])
        leaving = _running_sums(np.bincount(first, upward, items) - np.bincount(second, upward, items), order)
        stiffness = leaving[ends] - leaving[starts] + l2 * np.array(sizes)
        arrays = {
            "order": order,
            "starts": starts,
            "ends": ends,
            "by_start": starts.argsort(),
            "started": np.bincount(starts, minlength=items).cumsum()[ends - 1],
            "branch_units": np.where(stiffness > 1e-9 * curvature.mean(), stiffness, np.inf) ** -0.5,
        }
        there = {name: placed(array, base.diagonal) for name, array in arrays.items()}
        return cls(diagonal=base.diagonal, center=base.center, **there)

    def transposed_root(self, gradient: Array) -> Array:
        sums = _running_sums(gradient, self.order)
        branches = self.branch_units * (take(sums, self.ends) - take(sums, self.starts))
        return namespace(gradient).concatenate([branches, super().transposed_root(gradient)])

    def root(self, vector: Array) -> Array:
        items = len(self.order)
        shifts = self.branch_units * vector[:items]
        step = super().root(vector[items:])
        # An item moves with the branches that have started by its place, less those that have ended.
        step[:items] += take(_running_sums(shifts, self.by_start), self.started)
        step[:items] -= take(_running_sums(shifts, self.order), self.ends - 1)
        return step


def _running_sums(values: Array, order: Array) -> Array:
    """Return the cumulative sums of the values in that order, starting from 0."""
    return namespace(values).concatenate([zeros(1, values), take(values, order).cumsum(0)])
