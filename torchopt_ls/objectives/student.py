"""Tail probabilities and critical values of Student's t. ``freedom=None`` means the normal."""

from __future__ import annotations

import math
from statistics import NormalDist


def two_sided_p(score: float, freedom: float | None) -> float:
    return math.erfc(abs(score) / math.sqrt(2)) if freedom is None else student_p(score, freedom)


def critical_value(level: float, freedom: float | None) -> float:
    """The ``c`` with ``P(|T| < c) = level``. Newton's method rises to Student's from the normal one."""
    value = -NormalDist().inv_cdf((1 - level) / 2)
    if freedom is None or not freedom > 0:
        return value if freedom is None else math.nan
    peak = math.exp(math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2)) / math.sqrt(freedom * math.pi)
    while value < 1e100:  # which only a small fraction of a degree of freedom reaches
        density = peak * math.exp(-(freedom + 1) / 2 * math.log1p(value**2 / freedom))
        step = (student_p(value, freedom) - (1 - level)) / (2 * density)
        value += step
        if not step > 1e-8 * value:
            return value
    return math.inf


def student_p(t: float, freedom: float) -> float:
    """``P(|T| > |t|)``, which is the incomplete beta function ``I_x(freedom / 2, 1 / 2)``."""
    if math.isnan(t) or freedom <= 0:
        return math.nan
    x = freedom / (freedom + t * t)
    if x in (0.0, 1.0):
        return x
    a, b, rest = freedom / 2, 0.5, t * t / (freedom + t * t)
    front = math.exp(
        math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b) + a * math.log(x) + b * math.log(rest)
    )
    if x < (a + 1) / (a + b + 2):
        return front * _beta_fraction(a, b, x) / a
    return 1 - front * _beta_fraction(b, a, rest) / b


def _beta_fraction(a: float, b: float, x: float, depth: int = 300) -> float:
    """The incomplete beta function's continued fraction, summed from its tail."""
    tail = 1.0
    for m in range(depth, -1, -1):
        tail = 1 - (a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1)) / tail
        if m:
            tail = 1 + m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m)) / tail
    return 1 / tail
