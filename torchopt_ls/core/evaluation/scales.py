"""The sizes that a run has met. Every default threshold is relative to one of them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..points import Point, Step
from ..state import reset

# The default tolerance is eps^(3/4), 2e-12 in float64, but at most this: float32 has no
# digits to spare.
LOOSEST_TOLERANCE = 3e-6
# Noise often shrinks with the loss, so a measurement lapses once the loss has fallen by this many
# times as much.
NOISE_RANGE = 1000.0
# A loss is negligible below eps^2 of the largest that was met, or this share if that is more. A far
# start makes that enormous, so there is a ceiling too, which can only make a run go on longer.
NEGLIGIBLE_SHARE = 1e-20
NEGLIGIBLE_IN_FLOAT64, NEGLIGIBLE_IN_FLOAT32 = 1e-12, 1e-9
# The difference between two calls at one point, times this, covers nearly all such differences.
REPEATS = 8.0
# A loss that moves in steps of its noise cannot be followed below this many of them.
LAST_STEPS = 64.0


@dataclass
class History:
    """What a run has measured of one loss. It is reset when the closure or the parameters change."""

    at: list[float] | None = None  # the fingerprint of the current point
    changed: bool = False  # whether an earlier call had another loss
    steps: int = 0
    origin: float = 0.0  # the norm of the parameters at the start
    reach: float = 0.0  # their largest norm
    extent: Tensor | None = None  # the largest size of each
    first: float = math.inf  # the loss at the start
    peak: float = 0.0  # the largest absolute loss
    steepest: float = 0.0  # the largest gradient norm
    flattest: float = 0.0  # the inverse of the least curvature along a step
    longest: float = 0.0  # the longest step
    noise: list[float] | None = None  # the measured rounding error of the loss, and the loss there
    staircase: list[float] | None = None  # the same, for a loss that rounds its parameters


class Scales:
    """The owner of a run's ``History``, and the thresholds that follow from it.

    Attributes:
        near_zero: the size that stands in for ``|x|`` where the optimum is at zero.
        horizon: the norm of the parameters at which a loss that still falls is called unbounded.
        negligible: a loss this near zero is zero beside the largest that was met.
        ceiling: the most that ``negligible`` can be.
        highest: the first loss and its rounding, which no search may end above.
    """

    def __init__(self, stored: dict[str, Any]) -> None:
        self.history = History(**stored)
        self.eps = self.loss_rounding = self.tolerance = math.nan
        self.near_zero = self.horizon = self.negligible = self.ceiling = self.highest = math.nan
        self.fresh = True  # whether this call starts anew, rather than where the last one ended

    def enter(self, point: Point, eps: float, loss_eps: float, repeat: Callable[[], Point]) -> None:
        """Start a call. What was seen is forgotten if the closure or the parameters changed.

        Where that is in doubt, ``repeat`` evaluates ``point`` again, to show what rounding does.
        """
        history = self.history
        self.eps = eps
        self.tolerance = min(eps**0.75, LOOSEST_TOLERANCE)
        # A sum errs by tens of eps, but a half-precision loss has few digits to give away.
        self.loss_rounding = loss_eps * min(64.0, loss_eps**-0.15)
        self.fresh = not self._resumes(point, repeat)
        if self.fresh:
            changed = history.at is not None
            reset(history)
            history.changed = changed
            history.at = point.fingerprint
            history.origin = history.reach = point.x_norm
            history.peak = abs(point.loss)
        if history.first == math.inf:
            history.first = point.loss
        self.highest = history.first + self.loss_rounding * abs(history.first)
        if history.extent is None:
            history.extent = point.x.abs()
        history.steepest = max(history.steepest, point.grad_norm)
        self._derive()

    def _resumes(self, point: Point, repeat: Callable[[], Point]) -> bool:
        """Whether this is the last call's point and loss. Sums in another order differ by rounding."""
        history = self.history
        if history.at is None or history.at == point.fingerprint:
            return history.at is not None
        loss, x_norm, grad_norm = history.at
        if point.x_norm != x_norm or not abs(point.loss - loss) <= max(
            self.noise(point), self.worst_noise(point)
        ):
            return False
        growth = point.fingerprint[2] - 4 * grad_norm
        if abs(point.loss - loss) <= self.noise(point) and growth <= self.tolerance * history.steepest:
            return True
        again = repeat()
        if not again.finite or not again.has_gradient:
            return False
        if self.noise(point) < (spread := REPEATS * abs(again.loss - point.loss)) <= self.worst_noise(point):
            self.note_noise(point, spread)
        allowed = REPEATS * (again.gradient - point.gradient).abs().max().item()
        return abs(point.loss - loss) <= self.noise(point) and growth <= allowed

    def record(self, step: Step) -> None:
        history, end = self.history, step.end
        history.at = end.fingerprint
        if end.x_norm > history.reach or abs(end.loss) > history.peak:
            history.reach = max(history.reach, end.x_norm)
            history.peak = max(history.peak, abs(end.loss))
            self._derive()
        history.steepest = max(history.steepest, end.grad_norm)
        history.longest = max(history.longest, step.length)
        history.steps += 1
        if history.steps.bit_count() == 1:  # at powers of two only, since it takes a pass over the vector
            history.extent = self.extent(end)
        self.note_curvature(step.length, step.curvature)

    def note_curvature(self, length: float, curvature: float) -> None:
        """A step of this ``length`` had this ``y's``."""
        if curvature > 0 and length > 0:
            self.history.flattest = max(self.history.flattest, length * (length / curvature))

    def rescale(self, point: Point, factors: Tensor) -> None:
        """The units have grown by ``factors``, and ``point`` is the current one in the new units."""
        history = self.history
        assert history.extent is not None
        history.extent = history.extent / factors
        history.at = point.fingerprint
        history.origin = history.reach = point.x_norm
        history.steepest = point.grad_norm
        history.flattest = history.longest = 0.0
        self._derive()

    def _derive(self) -> None:
        history, eps = self.history, self.eps
        self.near_zero = min(math.sqrt(eps) * (history.reach or 1.0), 1.0)
        self.horizon = max(history.origin, 1.0) / eps**2
        self.ceiling = NEGLIGIBLE_IN_FLOAT32 if eps > 1e-10 else NEGLIGIBLE_IN_FLOAT64
        self.negligible = min(max(eps**2, NEGLIGIBLE_SHARE) * history.peak, self.ceiling)

    @property
    def peak(self) -> float:
        """The largest absolute loss met."""
        return self.history.peak

    def least_noise(self, point: Point) -> float:
        """The rounding error that the loss must have, from its dtype and any coarser format inside it."""
        return max(self.loss_rounding * abs(point.loss), _still_valid(self.history.staircase, point))

    def noise(self, point: Point) -> float:
        """The rounding error of the loss: as it was measured near here, or else the least."""
        if self.history.noise is None and self.history.staircase is None:
            return self.loss_rounding * abs(point.loss)
        return max(self.least_noise(point), _still_valid(self.history.noise, point))

    def note_noise(self, point: Point, measured: float) -> None:
        self.history.noise = [measured, point.loss]

    def note_staircase(self, point: Point, measured: float) -> None:
        self.history.staircase = [measured, point.loss]

    def worst_noise(self, point: Point) -> float:
        """The rounding error if the loss is a difference of terms as large as any loss met so far."""
        return self.loss_rounding * (abs(point.loss) + self.peak / 4)

    def floor(self, point: Point) -> float:
        """A loss this near zero is lost in the rounding of the largest that was met."""
        return min(self.eps * self.peak, max(self.ceiling, LAST_STEPS * self.noise(point)))

    def size(self, point: Point) -> float:
        return point.x_norm + self.near_zero

    def extent(self, point: Point) -> Tensor:
        """About the largest size that each parameter has had."""
        assert self.history.extent is not None
        return self.history.extent.maximum(point.x.abs())

    def sizes(self, point: Point) -> Tensor:
        """Each parameter's size. One that goes to zero keeps a little of its own extent."""
        return point.x.abs() + (math.sqrt(self.eps) * self.extent(point)).clamp(max=1.0)

    def unit_move(self, point: Point) -> float:
        """A first guess at a step's length: 1, unless the parameters would hardly notice."""
        return max(1.0, math.sqrt(self.eps) * point.x_norm)


def _still_valid(measurement: list[float] | None, point: Point) -> float:
    noise, loss = measurement or (0.0, 0.0)
    return noise if loss - point.loss <= NOISE_RANGE * noise else 0.0
