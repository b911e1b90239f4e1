"""Huber's robust regression."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..core import checks
from ..core.ranks import Ranks
from ..core.records import Result, depth_of_caller
from ..design.robust import counted, median, robust_center_and_spread
from ..losses.rows import Huber
from ..losses.summed import LinearLoss
from .inference import ModelWithErrors

# delta is 1.345 deviations, for 95% efficiency under normal errors; the median of |normal| is 0.6745.
DELTA_PER_MEDIAN = 1.345 / 0.6745
# The least ratio of one delta to the last, in a leap towards 0.
LONGEST_LEAP = 1e-3
# Secant steps that may be taken freely. The first fits are rough, so their signs make no bracket.
FREE_ROUNDS = 6
# A bracket that is this much narrower than the change still asked for has an end of the wrong sign.
FALSE_BRACKET = 1e-6
COLLAPSED = (
    "The scale of the residuals collapsed to 0, because over half of the rows can be fitted exactly. So "
    'delta="auto" gave the fit of least absolute deviations, and its standard errors mean nothing. '
    "Give delta a number in the units of y."
)


class ScaleSearch:
    """Finds the ``delta`` that its own fit's residuals give back, by damped secant steps.

    Where over half the rows can be fitted exactly, that is 0, and each step only shrinks ``delta`` by a
    ratio. Residuals are then linear in ``delta``, so two fits show where they are heading.

    Where the residuals answer steeply to ``delta``, secant steps can cycle, and bisection takes over.

    Attributes:
        spread: the size of ``y``'s variation, against which a ``delta`` counts as 0.
        collapsed: whether ``delta`` has reached 0 although some rows are not fitted exactly.
    """

    spread, collapsed, may_leap = 0.0, False, True
    errors: Tensor | None = None  # at the last delta
    rounds, low, high = 0, 0.0, math.inf  # deltas that were found too small and too large

    def __init__(self, tolerance: float, spread: float = 0.0) -> None:
        self.tolerance, self.spread = tolerance, spread
        self.last: tuple[float, float] | None = None

    def next_delta(self, rows: Huber, eta: Tensor) -> float | None:
        """The next ``delta`` to try, or ``None`` if the present one stands."""
        # In an exact fit the residuals are rounding, and delta stays just above them.
        precision, errors = torch.finfo(eta.dtype), rows.y - eta
        floor = max(
            16 * precision.eps * counted(eta, rows.weights).abs().mean().item(),
            precision.eps**0.75 * self.spread,
            precision.tiny**0.5,
        )
        change = max(DELTA_PER_MEDIAN * median(errors.abs(), rows.weights), floor) - rows.delta
        earlier, self.errors = self.errors, None
        if abs(change) <= max(self.tolerance * rows.delta, floor * (rows.delta < 4 * floor)):
            self.collapsed = rows.delta < 4 * floor and bool(rows.weigh(errors.abs() > 1e3 * floor).any())
            self.rounds, self.low, self.high = 0, 0.0, math.inf
            return None
        last, self.last, self.errors = self.last, (rows.delta, change), errors
        if last is None or change == last[1]:
            return rows.delta + change
        self.may_leap &= change < 0 or rows.delta > last[0] / 4  # or else the last leap went too far
        secant = (last[0] - rows.delta) / (change - last[1])
        falling = change < 0 and rows.delta < last[0] and not 0 < secant * -change < rows.delta / 4
        if self.may_leap and earlier is not None and falling:
            at_zero = errors.lerp(earlier.to(errors), rows.delta / (rows.delta - last[0]))
            if (heading := DELTA_PER_MEDIAN * median(at_zero.abs(), rows.weights)) < rows.delta / 10:
                return max(heading, LONGEST_LEAP * rows.delta, floor)
        stride = min(max(secant, 0.1), 4.0) if secant > 0 and abs(last[1]) < last[0] / 2 else 1.0
        proposal = max(rows.delta + stride * change, (rows.delta + change) / 4, floor)
        return self._bracketed(rows.delta, change, proposal, secant, abs(change) < abs(last[1]) / 2)

    def _bracketed(self, delta: float, change: float, proposal: float, secant: float, gaining: bool) -> float:
        """``proposal`` until there is a bracket. Then the plain secant while it gains, or else the middle."""
        self.rounds += 1
        if self.rounds > FREE_ROUNDS:
            self.low, self.high = (delta, self.high) if change > 0 else (self.low, delta)
        if self.high - self.low <= FALSE_BRACKET * abs(change):
            self.low, self.high = 0.0, math.inf
        if not self.low or self.high == math.inf:
            return proposal
        plain = delta + secant * change
        return (
            plain if gaining and self.low < plain < self.high else math.sqrt(self.low) * math.sqrt(self.high)
        )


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
    ) -> None:
        super().__init__(X, weights, l2, l1, intercept)
        self.keep_target(y)
        self.estimates_delta = isinstance(delta, str) and checks.choice("delta", delta, ("auto",)) == "auto"
        if self.estimates_delta:
            first = self.first_delta()
        else:
            first = math.inf if delta == math.inf else checks.number("delta", delta, positive=True)
        self.register_buffer("delta", self.intercept.new_tensor(first))
        self.scale_search = ScaleSearch(0.0)

    def first_delta(self) -> float:
        deviations = (self.y - (median(self.y, self.weights) if self.has_intercept else 0)).abs()
        return DELTA_PER_MEDIAN * (
            median(deviations, self.weights) or counted(deviations, self.weights).mean().item() or 1.0
        )

    def spread(self) -> float:
        return robust_center_and_spread(self.y, self.weights)[1]

    def finished(self, result: Result, notes: tuple[str, ...] = ()) -> None:
        if self.scale_search.collapsed:  # in a run by an optimiser
            self.scale_search, notes = ScaleSearch(0.0), (*notes, COLLAPSED)
            warnings.warn(COLLAPSED, UserWarning, stacklevel=depth_of_caller())
        super().finished(result, notes)

    def row_loss(self) -> Huber:
        return Huber(self.weights, self.y, self.delta.item())

    def retune(self) -> bool:
        if not self.estimates_delta:
            return False
        self.scale_search.tolerance = torch.finfo(self.intercept.dtype).eps ** 0.6
        self.scale_search.spread = self.spread()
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
