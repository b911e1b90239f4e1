"""The non-smooth parts of a problem that methods treat exactly: bounds and the l1 penalty."""

from __future__ import annotations

import math

import torch
from torch import Tensor


class Region:
    """All of space, with no penalty."""

    def project(self, x: Tensor) -> Tensor:
        return x

    def longest_step(self, x: Tensor, direction: Tensor) -> Tensor | None:
        """The step along ``direction`` at which the region ends."""
        return None

    def penalty(self, x: Tensor) -> Tensor | None:
        return None

    def proximal(self, x: Tensor, step: float) -> Tensor:
        """The minimiser of ``penalty(z) + |z - x|^2 / (2 step)`` in the region."""
        return self.project(x)

    def steepest(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The smallest subgradient: zero exactly at a stationary point."""
        return gradient

    def slope(self, x: Tensor, gradient: Tensor, direction: Tensor) -> Tensor:
        return gradient.dot(direction)

    def in_units(self, units: Tensor) -> Region:
        """The same region for ``x / units``."""
        return self


class Box(Region):
    """``low <= x <= high``, entry by entry."""

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.low, self.high = low, high
        # A step aimed this far past a bound is projected exactly onto it, despite rounding.
        self.overshoot = 1 + 4 * torch.finfo(low.dtype).eps

    def project(self, x: Tensor) -> Tensor:
        return torch.clamp(x, self.low, self.high)

    def longest_step(self, x: Tensor, direction: Tensor) -> Tensor:
        room = torch.where(direction > 0, self.high, self.low) - x
        steps = torch.where(direction != 0, room / direction, math.inf)
        return steps.min() * self.overshoot**2

    def steepest(self, x: Tensor, gradient: Tensor) -> Tensor:
        blocked = torch.where(gradient > 0, x <= self.low, x >= self.high)
        return gradient.masked_fill(blocked, 0)

    def in_units(self, units: Tensor) -> Region:
        return Box(self.low / units, self.high / units)


class L1Penalty(Region):
    """``sum(weights * |x|)``."""

    def __init__(self, weights: Tensor) -> None:
        self.weights = weights

    def penalty(self, x: Tensor) -> Tensor:
        return self.weights.dot(x.abs())

    def proximal(self, x: Tensor, step: float) -> Tensor:
        threshold = self.weights * step
        return x - torch.clamp(x, -threshold, threshold)

    def steepest(self, x: Tensor, gradient: Tensor) -> Tensor:
        return torch.where(x == 0, self.proximal(gradient, 1.0), gradient + self.weights * x.sign())

    def slope(self, x: Tensor, gradient: Tensor, direction: Tensor) -> Tensor:
        side = torch.where(x == 0, direction, x).sign()
        return (gradient + self.weights * side).dot(direction)

    def in_units(self, units: Tensor) -> Region:
        return L1Penalty(self.weights * units)
