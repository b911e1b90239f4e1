"""Poisson regression for counts and rates."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import torch
from torch import Tensor

from ..core.ranks import Ranks
from ..inputs import arrays
from ..losses.row_loss import ResidualLoss, RowLoss
from .inference import ModelWithErrors


@dataclass
class Poisson(ResidualLoss):
    """Half the deviance: ``mu - y - y log(mu / y)``, for ``mu = exp(eta)``."""

    link_name = "log"
    name_in_c = "poisson"

    def value_and_slope(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        # In terms of log(mu / y) nothing cancels, however large the counts are.
        base, logarithm = self._base
        excess = self._counted(eta - logarithm)
        slope = torch.where(self.y > 0, base * excess.expm1(), excess.exp())
        return self.weigh(slope.addcmul(self.y, excess, value=-1)), self.weigh(slope)

    def curvature(self, eta: Tensor) -> Tensor:
        return self.weigh(self._counted(eta).exp())

    def members(self) -> Iterator[Tensor]:
        yield from (self.weigh(self.y) > 0, self.weigh(torch.ones_like(self.y)) > 0)

    def for_targets(self, y: Tensor, weights: Tensor | None) -> RowLoss:
        arrays.refuse_rows("y", y < 0, "is negative")
        return Poisson(weights, y)

    @cached_property
    def _base(self) -> tuple[Tensor, Tensor]:
        """``y`` with 1 in place of 0, and its logarithm."""
        base = self.y.masked_fill(self.y == 0, 1)
        return base, base.log()

    def _counted(self, eta: Tensor) -> Tensor:
        """A row of no weight must not overflow."""
        return eta if self.weights is None else eta.masked_fill(self.weights == 0, 0)


class PoissonRegression(ModelWithErrors):
    """``sum_i w_i (mu_i - y_i - y_i log(mu_i / y_i))``, with ``mu = exp(X coef + intercept + offset)``.

    That is half the deviance. The penalty ``l1 |coef|_1 + l2 / 2 |coef|^2`` is added.

    Args:
        X: as for ``LogisticRegression``.
        y: counts, or any numbers that are not negative.
        weights: ``w``. A weight of 3 equals three copies of the row.
        l2: the ridge penalty.
        l1: the lasso penalty.
        intercept: whether to fit one. It is never penalised.
        offset: a known term of each row's linear predictor, such as the log of its exposure.
        standardize: penalise each coefficient times its column's standard deviation.

    Attributes:
        coef: one coefficient for each column.
        intercept: a scalar.

    References:
        McCullagh and Nelder, Generalized Linear Models, 2nd edition (1989), chapter 6.

    Examples:
        >>> import torchopt_ls as tls
        >>> model = tls.PoissonRegression([0, 0, 1, 1], [1, 3, 5, 7])
        >>> result = tls.fit(model)
        >>> [round(mean, 6) for mean in model.predict([0, 1]).tolist()]
        [2.0, 6.0]
    """

    def __init__(
        self,
        X: Any,
        y: Any,
        weights: Any = None,
        l2: float = 0.0,
        l1: float = 0.0,
        intercept: bool = True,
        *,
        offset: Any = None,
        standardize: bool = False,
    ) -> None:
        super().__init__(X, weights, l2, l1, intercept, offset=offset, standardize=standardize)
        self.keep(y=self.column("y", y))
        arrays.refuse_rows("y", self.y < 0, "is negative")

    def row_loss(self) -> Poisson:
        return Poisson(self.weights, self.y)

    def statistics(self, ranks: Ranks, unknowns: float) -> tuple[dict[str, float], None]:
        rows = cast(Poisson, self.as_data(ranks).in_float64().rows)
        saturated = ranks.sum(rows.weigh(rows.y - rows.y.xlogy(rows.y) + (rows.y + 1).lgamma()).sum()).item()
        loss = self.data_loss(ranks)
        return {"deviance": 2 * loss, "AIC": 2 * (loss + saturated + unknowns)}, None
