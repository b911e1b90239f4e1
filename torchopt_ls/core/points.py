"""An evaluated point, and the step between two."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from functools import cached_property

from torch import Tensor

from .records import SearchRecord
from .vector import length, read_scalars


@dataclass(slots=True)
class Point:
    """Parameters with their loss and gradient, in the sense that is minimised."""

    x: Tensor
    loss: float  # with the region's penalty
    x_norm: float
    gradient: Tensor  # of the smooth part; empty until it is computed
    grad_norm: float = math.nan  # the largest entry of the smallest subgradient
    slope: float = math.nan  # along the direction that led here
    penalty: float = 0.0
    finite: bool = True
    checked: bool = True  # if not, the closure was never called here, and the figures are the last known

    @property
    def has_gradient(self) -> bool:
        return self.gradient.shape == self.x.shape

    @property
    def fingerprint(self) -> list[float]:
        """Tells whether a later step starts from this point, with the same closure."""
        return [self.loss, self.x_norm, 0.0 if math.isnan(self.grad_norm) else self.grad_norm]

    def scalars(self) -> dict[str, float | bool]:
        """The fields that are not vectors."""
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name not in ("x", "gradient")}


@dataclass
class Step:
    """A move from ``start`` to ``end``, with the scalars that judge it already on the host."""

    start: Point
    end: Point
    size: float  # the multiple of the direction
    length: float  # |s|
    start_slope: float  # g's at the start: the change that the gradient predicted
    end_slope: float  # g's at the end
    search: SearchRecord | None = None
    remaining: float | None = None  # the method's own estimate of the distance left

    @classmethod
    def between(cls, start: Point, end: Point, size: float = 1.0) -> Step:
        s = end.x - start.x
        if not (start.has_gradient and end.has_gradient):
            return cls(start, end, size, length(s).item(), math.nan, math.nan)
        distance, before, after = read_scalars(length(s), start.gradient.dot(s), end.gradient.dot(s))
        return cls(start, end, size, distance, before, after)

    @cached_property
    def s(self) -> Tensor:
        return self.end.x - self.start.x

    @cached_property
    def y(self) -> Tensor:
        return self.end.gradient - self.start.gradient

    @property
    def curvature(self) -> float:
        """``y's``."""
        return self.end_slope - self.start_slope

    @property
    def decrease(self) -> float:
        return self.start.loss - self.end.loss

    @property
    def trapezium(self) -> float:
        """The change in the loss that the gradients give. It is exact for a quadratic."""
        return (self.start_slope + self.end_slope) / 2 + self.end.penalty - self.start.penalty
