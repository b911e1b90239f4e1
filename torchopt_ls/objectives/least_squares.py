"""Least squares on a linear predictor, plain or through a sigmoid."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor

from ..core.ranks import Ranks
from ..design.matrix import Design, with_intercept
from ..inputs import labels
from ..losses.row_loss import ResidualLoss
from ..losses.rows import SigmoidSquared, Squared
from .inference import ModelWithErrors
from .linear_model import LinearModel
from .predictions import SigmoidPredictions
from .predictor import SigmoidPredictor


class LeastSquares(ModelWithErrors):
    """``sum_i w_i (y_i - eta_i)^2 / 2 + l1 |coef|_1 + l2 / 2 |coef|^2``.

    That is ordinary least squares, ridge, lasso or elastic net, for ``eta = X coef + intercept``.

    Args:
        X: as for ``LogisticRegression``.
        y: the response.
        weights: ``w``. A weight of 3 equals three copies of the row.
        l2: scikit-learn's ``Ridge(alpha=l2)``.
        l1: scikit-learn's ``Lasso(alpha=l1 / rows)``.
        intercept: whether to fit one. It is never penalised.
        offset: a known term of each row's linear predictor.
        standardize: penalise each coefficient times its column's standard deviation.

    Attributes:
        coef: one coefficient for each column.
        intercept: a scalar.

    References:
        Tibshirani, Regression shrinkage and selection via the lasso (1996). Zou and Hastie, Regularization
        and variable selection via the elastic net (2005).

    Examples:
        >>> import torchopt_ls as tls
        >>> model = tls.LeastSquares([0, 1, 2, 3], [1, 3, 5, 7])
        >>> result = tls.fit(model)
        >>> round(model.intercept.item(), 6), round(model.coef.item(), 6)
        (1.0, 2.0)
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
        self.keep_target(y)

    def row_loss(self) -> Squared:
        return Squared(self.weights, self.y)

    def residuals(self) -> Tensor:
        return _residuals(self)

    def mm_update(self) -> Callable[[], None]:
        """The loss is its own surrogate."""
        return self.bound_update(self.weights)

    def dispersion(self, ranks: Ranks, unknowns: float) -> float:
        freedom = self._observations(ranks) - unknowns
        return 2 * self.data_loss(ranks) / freedom if freedom > 0 else math.nan

    def statistics(self, ranks: Ranks, unknowns: float) -> tuple[dict[str, float], float]:
        squares, rows = 2 * self.data_loss(ranks), self._observations(ranks)
        aic = rows * (math.log(2 * math.pi * squares / rows) + 1) + 2 * unknowns if squares else -math.inf
        total = self._total_squares(ranks)
        explained = 1 - squares / total if total else math.nan
        return {"deviance": squares, "AIC": aic, "R-squared": explained}, rows - unknowns

    def table_notes(self, baseline: int | None) -> list[str]:
        centred = [] if self.has_intercept else ["R-squared is uncentred, since there is no intercept."]
        return centred + ["R-squared is that of y less the offset."] * self.needs_offset

    def _total_squares(self, ranks: Ranks) -> float:
        """Sum the squares about the mean or, without an intercept, about 0."""
        rows = self.as_data(ranks).in_float64().rows
        level = rows.null_predictor(ranks.sum(rows.totals())) * self.has_intercept
        return 2 * ranks.sum(rows.value_and_slope(level)[0].sum()).item()

    def _observations(self, ranks: Ranks) -> float:
        return ranks.sum(self.row_loss().totals())[1].item()


class SigmoidLeastSquares(SigmoidPredictions, LinearModel):
    """``sum_i w_i (y_i - sigmoid(eta_i))^2 / 2 + l2 / 2 |coef|^2``, which is not convex.

    Args:
        X: as for ``LogisticRegression``.
        y: values in or near [0, 1], or labels of two classes (-1/+1, bool or text).
        weights: ``w``. A weight of 3 equals three copies of the row.
        l2: the ridge penalty.
        l1: not supported; it must be 0.
        intercept: whether to fit one. It is never penalised.
        offset: a known term of each row's linear predictor.
        standardize: penalise each coefficient times its column's standard deviation.

    Attributes:
        coef: one coefficient for each column.
        intercept: a scalar.
        classes: the labels that stand for 0 and 1.

    Examples:
        >>> import torchopt_ls as tls
        >>> model = tls.SigmoidLeastSquares([0, 1], [0.25, 0.5])
        >>> result = tls.fit(model)
        >>> round(model.predict([2]).item(), 6)
        0.75
    """

    convex = False
    supports_l1 = False
    predictor_type = SigmoidPredictor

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
        given = self.label_column("y", y)
        self.classes = [0, 1]
        if given.dtype.kind not in "iuf" or (abs(given) == 1).all():
            self.classes, given = labels.binary("y", given)
        self.keep(y=self.column("y", given))

    def read_targets(self, y: Any, design: Design) -> Tensor:
        return super().read_targets(
            labels.shares_or_codes(y, design.rows, self.classes, self.classes == [0, 1]), design
        )

    def row_loss(self) -> SigmoidSquared:
        return SigmoidSquared(self.weights, self.y)

    def residuals(self) -> Tensor:
        return _residuals(self)


def _residuals(model: LinearModel) -> Tensor:
    data = model.own_data()
    rows = cast(ResidualLoss, data.rows)
    errors = rows.mean(data.eta(with_intercept(model.coef, model.intercept))) - rows.y
    if rows.weights is not None:
        errors = errors * rows.weights.sqrt()
    if not model.l2:
        return errors
    penalised = (model.coef * model.penalty_scales()).to(errors.dtype)
    return torch.cat([errors, math.sqrt(model.l2) * penalised])
