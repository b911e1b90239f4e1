"""Huber's ``delta="auto"``."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..design.robust import counted, median
from .row_loss import ResidualLoss, RowLoss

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
        warning: given if ``delta`` has reached 0 although some rows are not fitted exactly.
    """

    spread, may_leap = 0.0, True
    warning: str | None = None
    errors: Tensor | None = None  # at the last delta
    rounds, low, high = 0, 0.0, math.inf  # deltas that were found too small and too large

    def __init__(self, tolerance: float, spread: float = 0.0) -> None:
        self.tolerance, self.spread = tolerance, spread
        self.last: tuple[float, float] | None = None

    def following(self, delta: float, rows: RowLoss, eta: Tensor) -> float | None:
        """The next ``delta`` to try, or ``None`` if the present one stands."""
        assert isinstance(rows, ResidualLoss)
        # In an exact fit the residuals are rounding, and delta stays just above them.
        precision, errors = torch.finfo(eta.dtype), rows.y - eta
        floor = max(
            16 * precision.eps * counted(eta, rows.weights).abs().mean().item(),
            precision.eps**0.75 * self.spread,
            precision.tiny**0.5,
        )
        change = max(DELTA_PER_MEDIAN * median(errors.abs(), rows.weights), floor) - delta
        earlier, self.errors = self.errors, None
        if abs(change) <= max(self.tolerance * delta, floor * (delta < 4 * floor)):
            collapsed = delta < 4 * floor and bool(rows.weigh(errors.abs() > 1e3 * floor).any())
            self.warning = COLLAPSED if collapsed else None
            self.rounds, self.low, self.high = 0, 0.0, math.inf
            return None
        last, self.last, self.errors = self.last, (delta, change), errors
        if last is None or change == last[1]:
            return delta + change
        self.may_leap &= change < 0 or delta > last[0] / 4  # or else the last leap went too far
        secant = (last[0] - delta) / (change - last[1])
        falling = change < 0 and delta < last[0] and not 0 < secant * -change < delta / 4
        if self.may_leap and earlier is not None and falling:
            at_zero = errors.lerp(earlier.to(errors), delta / (delta - last[0]))
            if (heading := DELTA_PER_MEDIAN * median(at_zero.abs(), rows.weights)) < delta / 10:
                return max(heading, LONGEST_LEAP * delta, floor)
        stride = min(max(secant, 0.1), 4.0) if secant > 0 and abs(last[1]) < last[0] / 2 else 1.0
        proposal = max(delta + stride * change, (delta + change) / 4, floor)
        return self._bracketed(delta, change, proposal, secant, abs(change) < abs(last[1]) / 2)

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
