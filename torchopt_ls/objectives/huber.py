"""Huber's robust regression."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor

from ..core import checks
from ..core.ranks import Ranks
from ..core.records import Result, depth_of_caller
from ..design.robust import robust_center_and_spread
from ..losses.rows import Huber
from ..losses.scale_search import ScaleSearch
from ..losses.standardised import Standardised
from .inference import ModelWithErrors


class HuberRegression(ModelWithErrors):
    """``sum_i w_i h(y_i - eta_i)``, with ``h(r) = r^2 / 2`` up to ``delta`` and linear beyond.

    The penalty ``l1 |coef|_1 + l2 / 2 |coef|^2`` is added.

    Args:
        X: as for ``LogisticRegression``.
        y: the response.
        delta: the threshold, in units of ``y``. ``"auto"`` is ``1.345 median|r| / 0.6745``, re-estimated
            each time a run reaches the optimum until it no longer changes, as in R's ``MASS::rlm``.
            ``math.inf`` gives least squares.
        weights: ``w``. A weight of 3 equals three copies of the row.
        l2: the ridge penalty.
        l1: the lasso penalty.
        intercept: whether to fit one. It is never penalised.
        offset: a known term of each row's linear predictor.
        standardize: penalise each coefficient times its column's standard deviation.

    Attributes:
        coef: one coefficient for each column.
        intercept: a scalar.
        delta: the threshold in force. It is part of the ``state_dict``.

    References:
        Huber, Robust regression: asymptotics, conjectures and Monte Carlo (1973).

    Examples:
        >>> import torchopt_ls as tls
        >>> model = tls.HuberRegression(range(7), [0, 1, 2, 1000, 4, 5, 6], delta=0.1)
        >>> result = tls.fit(model)
        >>> round(model.coef.item(), 6)
        1.0
    """

    delta: Tensor

    def __init__(
        self,
        X: Any,
        y: Any,
        delta: float | str = "auto",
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
        self.estimates_delta = isinstance(delta, str) and checks.choice("delta", delta, ("auto",)) == "auto"
        given = (
            math.inf
            if self.estimates_delta or delta == math.inf
            else checks.number("delta", delta, positive=True)
        )
        self.register_buffer("delta", self.intercept.new_tensor(given))
        if self.estimates_delta:
            self.delta.fill_(cast(Huber, self.as_data().all_rows).first_delta(self.has_intercept))
        self.scale_search = ScaleSearch(0.0)

    def finished(self, result: Result, notes: tuple[str, ...] = ()) -> None:
        if warning := self.scale_search.warning:  # in a run by an optimiser
            self.scale_search, notes = ScaleSearch(0.0), (*notes, warning)
            warnings.warn(warning, UserWarning, stacklevel=depth_of_caller())
        super().finished(result, notes)

    def row_loss(self) -> Huber:
        return Huber(self.weights, self.y, self.delta.item(), automatic=self.estimates_delta)

    @torch.no_grad()
    def retune(self) -> bool:
        if not self.estimates_delta:
            return False
        data, search = self.own_data(), self.scale_search
        rows = cast(Huber, data.all_rows)
        search.tolerance = torch.finfo(self.intercept.dtype).eps ** 0.6
        search.spread = robust_center_and_spread(rows.y, rows.weights)[1]
        delta = search.following(rows.delta, rows, data.eta(self.coefficient_table()))
        if delta is not None:
            self.delta.fill_(delta)
        return delta is not None

    def mm_update(self) -> Callable[[], None]:
        """The concave-convex update: ``r^2 / 2`` plus the tangent of the concave remainder."""
        return self.bound_update(self.weights)

    def information(self, columns: Standardised, theta: Tensor) -> Tensor:
        """As if every row had the mean curvature, which is the share of the rows within ``delta``."""
        weight, inliers, _ = self._residual_sums(columns.data.ranks)
        return columns.even_gram * (inliers / weight)

    def dispersion(self, ranks: Ranks, unknowns: float) -> float:
        """With ``information`` this gives Huber's corrected covariance, which statsmodels calls H1."""
        weight, inliers, squares = self._residual_sums(ranks)
        if weight <= unknowns or not inliers:
            return math.nan
        correction = 1 + unknowns / weight * (weight - inliers) / inliers
        return correction**2 * squares / (weight - unknowns) * weight / inliers

    def statistics(self, ranks: Ranks, unknowns: float) -> tuple[dict[str, float], None]:
        weight, inliers, _ = self._residual_sums(ranks)
        return {
            "loss": self.data_loss(ranks),
            "delta": self.delta.item(),
            "share past delta": 1 - inliers / weight,
        }, None

    def _residual_sums(self, ranks: Ranks) -> list[float]:
        """The weight of all rows and of those within ``delta``, and the sum of the clipped squares."""
        data = self.as_data(ranks).in_float64()
        rows = cast(Huber, data.rows)
        sizes, delta = (data.eta(self.coefficient_table()) - rows.y).abs(), rows.delta
        each = torch.stack([torch.ones_like(sizes), sizes <= delta, sizes.clamp(max=delta) ** 2], dim=1)
        return ranks.sum(rows.weigh(each).sum(dim=0)).tolist()
