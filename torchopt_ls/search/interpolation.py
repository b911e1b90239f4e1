"""Minimisers of polynomials through trials. Each gives NaN where there is no minimum."""

from __future__ import annotations

import math

from .line import Trial


def quadratic_minimum(base: Trial, other: Trial) -> float:
    """Through the value and slope of ``base`` and the value of ``other``."""
    width = other.step - base.step
    excess = other.value - base.value - base.slope * width
    return base.step - width * (base.slope * width / (2 * excess)) if excess > 0 else math.nan


def secant_minimum(base: Trial, other: Trial) -> float:
    """Where the straight line through two slopes crosses zero. It uses no values."""
    width, rise = other.step - base.step, other.slope - base.slope
    convex = rise != 0 and (rise > 0) == (width > 0)
    return base.step - width * (base.slope / rise) if convex else math.nan


def cubic_minimum(base: Trial, other: Trial) -> float:
    """Through the values and slopes of two trials."""
    width = other.step - base.step
    start, end = base.slope * width, other.slope * width
    excess = other.value - base.value - start
    square, cube = 3 * excess - (end - start), (end - start) - 2 * excess
    return base.step + width * _unit_cubic_minimum(start, square, cube)


def cubic_minimum_from_values(origin: Trial, earlier: Trial, latest: Trial) -> float:
    """Through the value and slope at step 0 and the values of two trials."""
    ratio = earlier.step / latest.step
    start = origin.slope * latest.step
    near = latest.value - origin.value - start
    far = (earlier.value - origin.value - start * ratio) / (ratio * ratio)
    cube = (far - near) / (ratio - 1)
    return latest.step * _unit_cubic_minimum(start, near - cube, cube)


def _unit_cubic_minimum(linear: float, square: float, cube: float) -> float:
    """The local minimum of ``linear t + square t^2 + cube t^3``."""
    size = max(abs(linear), abs(square), abs(cube))
    if not 0 < size < math.inf:
        return math.nan
    linear, square, cube = linear / size, square / size, cube / size
    discriminant = square * square - 3 * cube * linear
    if not discriminant >= 0:
        return math.nan
    root = math.sqrt(discriminant)
    # Two forms of one root: each is free of cancellation for its sign of `square`.
    if square > 0:
        return -linear / (square + root)
    return (root - square) / (3 * cube) if cube != 0 else math.nan
