"""What one fit leaves for the next on the same columns, as along a path of penalties."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, field

import numpy as np

from ..design.host import Array
from ..design.matrix import Design
from .preconditioners.diagonal import Preconditioner
from .regression import Regression
from .solver import Solver

# About how many fits gain from a purchase of curvature before it goes stale.
SHARING_FITS = 2


@dataclass
class Carry:
    """Only the first rank holds curvature.

    Attributes:
        copies: this rank's float32 copy of the data, once there is one.
    """

    copies: list[Design] = field(default_factory=list)
    preconditioner: Preconditioner | None = None
    l2: float = 0.0
    coordinates: tuple[Array, ...] = ()

    def forget(self) -> None:
        """Before a fit to other rows."""
        self.preconditioner = None

    def give(self, solver: Solver, problem: Regression) -> None:
        """Start ``solver`` with the curvature in hand, if it is for the same coordinates."""
        held, self.preconditioner = self.preconditioner, None
        same = all(map(np.array_equal, self.coordinates, (problem.free, problem.origin)))
        if held is not None and same and not problem.recombined:
            with contextlib.suppress(np.linalg.LinAlgError):
                more = problem.model.l2 - self.l2
                solver.use(held.with_ridge(problem.base, more) if more else held)

    def take(self, solver: Solver, problem: Regression) -> None:
        if solver.preconditioner is not problem.base and not problem.recombined:
            self.preconditioner, self.l2 = solver.preconditioner, problem.model.l2
            self.coordinates = problem.free, problem.origin
