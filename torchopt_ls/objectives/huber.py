"""Huber's robust regression."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..core import checks
from ..core.ranks import Ranks
from ..design.robust import median
from ..losses.rows import Huber
from ..losses.summed import LinearLoss
from .inference import ModelWithErrors

# delta is 1.345 deviations, for 95% efficiency under normal errors; the median of |normal| is 0.6745.
DELTA_PER_MEDIAN = 1.345 / 0.6745


class ScaleSearch:
    """Finds the ``delta`` that its own fit's residuals give back, by damped secant steps."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        self.last: tuple[float, float] | None = None

    def next_delta(self, rows: Huber, eta: Tensor) -> float | None:
        """The next ``delta`` to try, or ``None`` if the present one stands."""
        # In an exact fit the residuals are rounding, and delta stays just above them.
        precision = torch.finfo(eta.dtype)
        floor = max(16 * precision.eps * eta.abs().mean().item(), precision.tiny**0.5)
        change = max(DELTA_PER_MEDIAN * median((rows.y - eta).abs(), rows.weights), floor) - rows.delta
        if abs(change) <= max(self.tolerance * rows.delta, floor):
            return None
        stride = 1.0
        if self.last is not None and change != self.last[1] and abs(self.last[1]) < self.last[0] / 2:
            secant = (self.last[0] - rows.delta) / (change - self.last[1])
            stride = min(max(secant, 0.1), 4.0) if secant > 0 else 1.0
        self.last = rows.delta, change
        return max(rows.delta + stride * change, (rows.delta + change) / 4)


class HuberRegression(ModelWithErrors):
    """``sum_i w_i h(y_i - eta_i)``, with ``h(r) = r^2 / 2`` up to ``delta`` and linear beyond.

    The penalty ``l1 |coef|_1 + l2 / 2 |coef|^2`` is added.

    Args:
        X: rows by columns, dense or CSR.
        y: the response.
        delta: in the units of ``y``. ``"auto"`` is ``1.345 median|r| / 0.6745``, re-estimated
            each time a run reaches the optimum, until it stands (as R's ``MASS::rlm``).
        weights: ``w``. A weight of 3 equals three copies of the row.
        l2: the ridge penalty.
        l1: the lasso penalty.
        intercept: whether to fit one. It is never penalised.

    Attributes:
        coef: one coefficient for each column.
        intercept: a scalar.
        delta: the threshold in force. It is part of the ``state_dict``.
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
    ) -> None:
        super().__init__(X, weights, l2, l1, intercept)
        self.keep_target(y)
        self.estimates_delta = isinstance(delta, str) and checks.choice("delta", delta, ("auto",)) == "auto"
        first = self.first_delta() if self.estimates_delta else checks.number("delta", delta, positive=True)
        self.register_buffer("delta", self.intercept.new_tensor(first))
        self.scale_search = ScaleSearch(0.0)

    def first_delta(self) -> float:
        deviations = (self.y - (median(self.y, self.weights) if self.has_intercept else 0)).abs()
        return DELTA_PER_MEDIAN * (median(deviations, self.weights) or deviations.mean().item() or 1.0)

    def row_loss(self) -> Huber:
        return Huber(self.weights, self.y, self.delta.item())

    def retune(self) -> bool:
        if not self.estimates_delta:
            return False
        self.scale_search.tolerance = torch.finfo(self.intercept.dtype).eps ** 0.6
        delta = self.scale_search.next_delta(self.row_loss(), self.eta())
        if delta is not None:
            self.delta.fill_(delta)
        return delta is not None

    def mm_update(self) -> Callable[[], None]:
        """The concave-convex update: ``r^2 / 2`` plus the tangent of the concave remainder."""
        return self.bound_update(self.weights)

    def information(self, loss: LinearLoss, theta: Tensor) -> Tensor:
        """As if every row had the mean curvature, which is the share of the rows within ``delta``."""
        weight, inliers, _ = self._residual_sums(loss.features.ranks)
        return loss.features.gram(loss.rows.weights) * (inliers / weight)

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
        loss, theta = self.exact_loss(ranks)
        assert isinstance(loss.rows, Huber)
        sizes, delta = (loss.features.times(theta) - loss.rows.y).abs(), loss.rows.delta
        each = torch.stack([torch.ones_like(sizes), sizes <= delta, sizes.clamp(max=delta) ** 2], dim=1)
        return ranks.sum(loss.rows.weigh(each).sum(dim=0)).tolist()
