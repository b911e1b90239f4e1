"""What the solver needs to know of a model: its penalised loss, and the preconditioners that it can build."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from ...design.algebra import Array, dot, namespace, placed, read
from ...losses.data import Data
from ...losses.separation import Unknowns
from ..costs import Costs
from ..monitor import Estimate, Iterate
from .preconditioner import Candidate, Preconditioner

if TYPE_CHECKING:
    from typing_extensions import Self


@dataclass(frozen=True, kw_only=True, eq=False)
class TableProblem(ABC):
    """A loss of a table ``theta``, with a row for each output and the intercept in the last column.

    Attributes:
        separated_below: a smaller loss shows that the classes are separated.
        unknowns: given if the loss may have no finite optimum, for the test of that.
        for_newton: the data for the products of truncated Newton steps, once the problem has turned to those.
    """

    data: Data
    separated_below: float = 0.0
    unknowns: Unknowns | None = None
    for_newton: Data | None = None

    @property
    @abstractmethod
    def costs(self) -> Costs: ...

    @property
    @abstractmethod
    def free(self) -> np.ndarray:
        """A mask of the columns of ``theta`` that are fitted. The others stay 0."""

    @property
    @abstractmethod
    def base(self) -> Preconditioner:
        """The cheapest preconditioner."""

    @property
    @abstractmethod
    def stiffness(self) -> Array:
        """About the Hessian's diagonal, for the columns as they are stored."""

    @property
    @abstractmethod
    def ridge_weights(self) -> Array:
        """The l2 penalty on each column."""

    def ridge(self, theta: Array) -> Array:
        """The gradient of that penalty."""
        return self.ridge_weights * theta

    @abstractmethod
    def candidates(self, entries: np.ndarray, precise: bool) -> list[Candidate]:
        """Preconditioners for those entries of the flattened table. With ``precise``, summed in float64."""

    @abstractmethod
    def estimate(self, point: Iterate) -> Estimate: ...

    @property
    def lasso_weights(self) -> Array | None:
        """Each entry's, if there is an l1 penalty."""
        return None

    def with_newton_steps(self) -> Self:
        """The same problem, to be solved by truncated Newton steps if they suit it."""
        return self

    @property
    def ordinary_loss(self) -> float:
        """A larger loss is due to outliers, and is no measure of the fit."""
        return math.inf

    def remeasured(self, point: Iterate) -> Self:
        """Renew ``base`` and ``stiffness`` if the curvature at ``point`` differs greatly from theirs."""
        return self

    def recombined(self, theta: Array) -> tuple[Self, Array]:
        """On other columns that are far from collinear, if these are near it; and ``theta`` for those."""
        return self, theta

    def in_float64(self) -> Self:
        return self

    @cached_property
    def free_entries(self) -> np.ndarray:
        return np.flatnonzero(np.broadcast_to(self.free, self.costs.shape))

    def held_at_zero(self, table: Array) -> Array:
        """``table``, with 0 in the columns that are not fitted."""
        return table if self._free_mask is None else namespace(table).where(self._free_mask, table, 0.0)

    def allowed(self, theta: Array) -> Array:
        """The nearest table that a run could reach."""
        theta = self.held_at_zero(theta)
        return theta - theta.mean(axis=0) if self.base.sum_zero else theta

    def evaluate(self, theta: Array, direction: Array | None = None) -> Iterate:
        """One pass over the data, and one read from the device."""
        value, gradient = self.data.evaluate(theta)
        pull = self.ridge(theta)
        gradient = self.held_at_zero(gradient + pull)
        if self.lasso_weights is not None:
            value = value + dot(self.lasso_weights, abs(theta))
        slopes = [] if direction is None else [dot(gradient, direction)]
        value, ridge, size, *slope = read(
            value, dot(pull, theta), dot(self.stiffness * theta, theta), *slopes
        )
        rounding = self.data.eps**2 / 4 * size  # with a margin of ten
        return Iterate(theta, value + ridge / 2, gradient, rounding, *slope)

    def scale(self, point: Iterate) -> float:
        """What gaps are relative to."""
        return min(abs(point.loss), self.ordinary_loss) or 1.0

    def noise(self, point: Iterate) -> float:
        """Estimate the rounding error in the loss, from its sum and from the linear predictors."""
        loss = abs(point.loss)
        return 8 * self.data.eps * loss + 4 * math.sqrt(point.rounding * loss)

    @cached_property
    def _free_mask(self) -> Array | None:
        return None if self.free.all() else placed(self.free, self.data.template)


P = TypeVar("P", bound=TableProblem)
