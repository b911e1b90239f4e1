"""What the solver needs to know of a model: its penalised loss, and the curvature that can be bought."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..design.host import Array, dot
from ..losses.data import Data
from .costs import Costs
from .preconditioners.diagonal import Preconditioner
from .progress import Estimate, Iterate

# The most unknowns in a matrix. It and its factor then take 1 GiB.
LARGEST_MATRIX = 8192


@dataclass
class Offer:
    """A preconditioner for sale.

    Attributes:
        cost: of making it.
        error: the share of the gap that each iteration with it should leave, while it is fresh.
        make: builds it at some parameters.
        newton: whether it estimates the whole Hessian.
    """

    cost: float
    error: float
    make: Callable[[Array], Preconditioner]
    newton: bool = False


class SmoothProblem(ABC):
    """A loss of a table ``theta``, with a row for each output and the intercept in the last column.

    Attributes:
        free: the entries that are fitted. The others stay 0.
        l1: each entry's lasso weight, if there is a lasso.
        base: the cheapest preconditioner.
        stiffness: about the Hessian's diagonal, for the columns as they are stored.
        separated_below: a smaller loss shows that the classes are separated.
        staleness: as in ``Buyer``.
        independent: whether the free columns are known not to be collinear.
        singular: whether the last Hessian that was bought proved singular.
    """

    data: Data
    costs: Costs
    free: Array
    base: Preconditioner
    stiffness: Array
    l1: Array | None = None
    separated_below = 0.0
    staleness = 3.0
    independent = singular = False

    @abstractmethod
    def ridge(self, theta: Array) -> Array:
        """The gradient of the l2 penalty."""

    @abstractmethod
    def offers(self, entries: Array) -> list[Offer]:
        """Preconditioners for the entries that this mask marks."""

    @abstractmethod
    def estimate(self, point: Iterate) -> Estimate: ...

    @abstractmethod
    def names(self) -> list[str]:
        """Of the columns."""

    def evaluate(self, theta: Array) -> Iterate:
        (loss, gradient), pull = self.data.evaluate(theta), self.ridge(theta)
        loss += dot(pull, theta) / 2 + (0.0 if self.l1 is None else dot(self.l1, np.abs(theta)))
        gradient += pull
        gradient *= self.free
        return Iterate(theta, loss, gradient)

    def improved(self, point: Iterate) -> Iterate:
        """A point that is no worse, and is found without a pass."""
        return point

    @property
    def eps(self) -> float:
        return self.data.eps

    @property
    def ordinary_loss(self) -> float:
        """A larger loss is due to outliers, and is no measure of the fit."""
        return math.inf

    def rounding(self, theta: Array) -> float:
        """The gap that is left by rounding ``theta`` to the data's dtype, with a margin of ten."""
        return self.eps**2 / 4 * dot(self.stiffness * theta, theta)

    def pass_cost(self) -> float:
        return self.costs.of_pass(self.data.view)
