"""What one fit leaves for the next on the same columns, as along a path of penalties."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, field

import numpy as np

from ..design.host import Array
from ..design.matrix import Design
from .preconditioners.diagonal import Preconditioner
from .regression import Regression
from .solver import Compromise, Solver

# About how many fits gain from a purchase of curvature before it goes stale.
SHARING_FITS = 2


@dataclass
class Carry:
    """Only the first rank holds curvature.

    Attributes:
        compromise: what the next fit of a classifier may settle for. Its gap is a share of
            the loss with no columns.
        copies: this rank's float32 copy of the data, once there is one.
    """

    compromise: Compromise | None = None
    copies: list[Design] = field(default_factory=list)
    preconditioner: Preconditioner | None = None
    l2: float = 0.0
    coordinates: tuple[Array, ...] = ()

    def instruct(self, solver: Solver, problem: Regression) -> None:
        solver.buyer.fits, null_loss = SHARING_FITS, problem.survey.null_loss
        penalised = problem.model.l1 or problem.model.l2  # or else the fit must look for separation
        if self.compromise and problem.data.rows.classifies and penalised and math.isfinite(null_loss):
            solver.compromise = self.compromise._replace(gap=self.compromise.gap * null_loss)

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
