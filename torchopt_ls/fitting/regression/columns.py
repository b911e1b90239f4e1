"""The sizes of the columns that are fitted, which do not depend on the penalty."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...design.algebra import Array, placed


@dataclass(frozen=True, eq=False)
class Columns:
    """Each array is on the host, and ends with an entry for the intercept.

    Attributes:
        center: each column's mean, as in ``Survey``.
        squares: its mean square about that.
        free: whether it is fitted.
        mass: for each output, about the total curvature of the rows.
        narrow: whether float32 can hold the sums, and is worth its conversions.
        template: of the solver's arrays.
    """

    center: np.ndarray
    squares: np.ndarray
    free: np.ndarray
    mass: np.ndarray
    narrow: bool
    template: Array

    def only(self, columns: np.ndarray) -> Columns:
        kept = np.append(columns, -1)
        return replace(self, center=self.center[kept], squares=self.squares[kept], free=self.free[kept])

    def holding(self, columns: list[int]) -> Columns:
        """With those held at 0."""
        free = self.free.copy()
        free[columns] = False
        return replace(self, free=free, center=np.where(free, self.center, 0.0))

    def curvatures(self, least_square: float = 0.0) -> Array:
        """About the diagonal of the Hessian for the centred columns, without a penalty."""
        squares = self._squares
        if least_square:
            squares = squares.clip(min=least_square * self.slopes)
        return self._mass * squares

    @cached_property
    def placed_center(self) -> Array:
        return placed(self.center, self.template)

    @cached_property
    def slopes(self) -> Array:
        """1 for each column, and 0 for the intercept."""
        return placed(np.append(np.ones(len(self.free) - 1), 0.0), self.template)

    @cached_property
    def stiffness(self) -> Array:
        return self._mass * (self._squares + self.placed_center**2)

    @cached_property
    def _squares(self) -> Array:
        return placed(np.where(self.squares > 0, self.squares, 1.0), self.template)

    @cached_property
    def _mass(self) -> Array:
        return placed(self.mass[..., None], self.template)
