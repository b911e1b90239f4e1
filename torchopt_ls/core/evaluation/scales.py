"""The sizes that a run has met. Every default threshold is relative to one of them."""

from __future__ import annotations

import math
from typing import Any, Literal, cast

from torch import Tensor

from ..points import Point, Step
from ..state import History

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
OF_THE_POINT = frozenset(("settled", "claim", "journals", "restarted", "next_trial"))

NoiseKind = Literal["noise", "staircase"]


class Scales:
    """A view of ``history``, the plain dictionary that carries these sizes from step to step.

    Attributes:
        near_zero: the size that stands in for ``|x|`` where the optimum is at zero.
        horizon: the norm of the parameters at which a loss that still falls is called unbounded.
        negligible: a loss this near zero is zero beside the largest that was met.
    """

    def __init__(self, history: History) -> None:
        self.history = history
        self.eps = self.loss_rounding = self.tolerance = math.nan
        self.near_zero = self.horizon = self.negligible = math.nan
        self.fresh = True  # whether this call starts anew, rather than where the last one ended

    def enter(self, point: Point, eps: float, loss_eps: float) -> None:
        """Start a call. What was seen is forgotten if the closure or the parameters changed."""
        self.eps, self.tolerance = eps, min(eps**0.75, LOOSEST_TOLERANCE)
        # A sum errs by tens of eps, but a half-precision loss has few digits to give away.
        self.loss_rounding = loss_eps * min(64.0, loss_eps**-0.15)
        self.fresh = self.history.get("at") != point.fingerprint
        if self.fresh:
            next_trial = self.history.get("next_trial")  # a good guess for a new batch too
            changed = bool(self.history)
            self._clear()
            self.history.update(
                {
                    "changed": changed,
                    "at": point.fingerprint,
                    "origin": point.x_norm,
                    "reach": point.x_norm,
                    "peak": abs(point.loss),
                    "flattest": 0.0,
                    "next_trial": next_trial,
                }
            )
        if "extent" not in self.history:
            self.history.update({"extent": point.x.abs(), "steps": 0})
        self._derive()

    def record(self, step: Step) -> None:
        history, end = self.history, step.end
        self.forget_point()
        history["at"] = end.fingerprint
        if end.x_norm > history["reach"] or abs(end.loss) > history["peak"]:
            history.update(
                {"reach": max(history["reach"], end.x_norm), "peak": max(history["peak"], abs(end.loss))}
            )
            self._derive()
        history["longest"] = max(self.longest_step, step.length)
        history["steps"] = steps = history["steps"] + 1
        if steps & (steps - 1) == 0:  # at powers of two only, since it takes a pass over the vector
            history["extent"] = self.extent(end)
        if step.curvature > 0 and step.length > 0:
            history["flattest"] = max(history["flattest"], step.length * (step.length / step.curvature))

    def forget_point(self) -> None:
        """Drop what holds only for the current point."""
        self._clear(OF_THE_POINT)

    def _clear(self, names: frozenset[str] | None = None) -> None:
        """In place, since the optimiser's state holds the same dictionary."""
        stored = cast(dict[str, Any], self.history)
        for name in list(stored) if names is None else stored.keys() & names:
            del stored[name]

    def roll_back(self, earlier: History) -> None:
        """Return to a copy of ``history``, but keep the journals of the calls made since."""
        journals = self.history.get("journals", {})
        self._clear()
        self.history.update({**earlier, "journals": journals})

    def rescale(self, point: Point, factors: Tensor) -> None:
        """The units have grown by ``factors``, and ``point`` is the current one in the new units."""
        history = self.history
        history.pop("window", None)
        history.pop("longest", None)
        history["extent"] = history["extent"] / factors
        history.update(
            {"at": point.fingerprint, "origin": point.x_norm, "reach": point.x_norm, "flattest": 0.0}
        )
        self._derive()

    def _derive(self) -> None:
        history, eps = self.history, self.eps
        self.near_zero = min(math.sqrt(eps) * (history["reach"] or 1.0), 1.0)
        self.horizon = max(history["origin"], 1.0) / eps**2
        ceiling = NEGLIGIBLE_IN_FLOAT32 if eps > 1e-10 else NEGLIGIBLE_IN_FLOAT64
        self.negligible = min(max(eps**2, NEGLIGIBLE_SHARE) * history["peak"], ceiling)

    @property
    def peak(self) -> float:
        """The largest absolute loss met."""
        return self.history["peak"]

    @property
    def longest_step(self) -> float:
        return self.history.get("longest", 0.0)

    def least_noise(self, point: Point) -> float:
        """The rounding error that the loss must have, from its dtype and any coarser format inside it."""
        return max(self.loss_rounding * abs(point.loss), self._measured(point, "staircase"))

    def noise(self, point: Point) -> float:
        """The rounding error of the loss: as it was measured near here, or else the least."""
        if "noise" not in self.history and "staircase" not in self.history:
            return self.loss_rounding * abs(point.loss)
        return max(self.least_noise(point), self._measured(point, "noise"))

    def note_noise(self, point: Point, measured: float, kind: NoiseKind = "noise") -> None:
        self.history[kind] = [measured, point.loss]

    def _measured(self, point: Point, kind: NoiseKind) -> float:
        measured, loss = self.history.get(kind, (0.0, 0.0))
        return measured if loss - point.loss <= NOISE_RANGE * measured else 0.0

    def worst_noise(self, point: Point) -> float:
        """The rounding error if the loss is a difference of terms as large as any loss met so far."""
        return self.loss_rounding * (abs(point.loss) + self.peak / 4)

    def size(self, point: Point) -> float:
        return point.x_norm + self.near_zero

    def extent(self, point: Point) -> Tensor:
        """About the largest size that each parameter has had."""
        return self.history["extent"].maximum(point.x.abs())

    def sizes(self, point: Point) -> Tensor:
        """Each parameter's size. One that goes to zero keeps a little of its own extent."""
        return point.x.abs() + (math.sqrt(self.eps) * self.extent(point)).clamp(max=1.0)

    def unit_move(self, point: Point) -> float:
        """A first guess at a step's length: 1, unless the parameters would hardly notice."""
        return max(1.0, math.sqrt(self.eps) * point.x_norm)
