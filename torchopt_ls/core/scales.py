"""The sizes that a run has met. Every default threshold is relative to one of them."""

from __future__ import annotations

import math
from typing import Any

from torch import Tensor

from .points import Point, Step


class Scales:
    """A view of ``seen``, the plain dictionary that carries these sizes from step to step."""

    def __init__(self, seen: dict[str, Any]) -> None:
        self.seen = seen
        self.eps = self.loss_rounding = math.nan

    def enter(self, point: Point, eps: float, loss_eps: float) -> None:
        """Start a call. What was seen is forgotten if the closure or the parameters changed."""
        self.eps = eps
        # A sum errs by tens of eps, but a half-precision loss has few digits to give away.
        self.loss_rounding = loss_eps * min(64.0, loss_eps**-0.15)
        if self.seen.get("at") != point.fingerprint:
            self.seen.clear()
            self.seen.update(
                at=point.fingerprint,
                origin=point.x_norm,
                reach=point.x_norm,
                peak=abs(point.loss),
                terms=0.0,
                flattest=0.0,
            )

    def record(self, step: Step) -> None:
        seen, end = self.seen, step.end
        seen.pop("settled", None)
        seen["at"] = end.fingerprint
        seen["reach"] = max(seen["reach"], end.x_norm)
        seen["peak"] = max(seen["peak"], abs(end.loss))
        if step.curvature > 0 and step.length > 0:
            ratio = end.x_norm / step.length
            seen["terms"] = min(seen["peak"], step.curvature * ratio * ratio)
            seen["flattest"] = max(seen["flattest"], step.length * (step.length / step.curvature))

    def noise(self, point: Point) -> float:
        """The rounding error of the loss.

        A loss near zero may be a difference of large terms, whose size is about ``x'Hx``.
        """
        return self.loss_rounding * (abs(point.loss) + self.seen["terms"] / 4)

    def worst_noise(self, point: Point) -> float:
        """The same, if the terms are as large as any loss met so far."""
        return self.loss_rounding * (abs(point.loss) + self.seen["peak"] / 4)

    @property
    def near_zero(self) -> float:
        """The size that stands in for ``|x|`` where the optimum is at zero."""
        return min(math.sqrt(self.eps) * (self.seen["reach"] or 1.0), 1.0)

    def size(self, point: Point) -> float:
        return point.x_norm + self.near_zero

    def sizes(self, point: Point) -> Tensor:
        return point.x.abs() + self.near_zero

    @property
    def horizon(self) -> float:
        """The norm of the parameters at which a loss that still falls is called unbounded."""
        return max(self.seen["origin"], 1.0) / self.eps**2

    def unit_move(self, point: Point) -> float:
        """A first guess at a step's length: 1, unless the parameters would hardly notice."""
        return max(1.0, math.sqrt(self.eps) * point.x_norm)
