"""The compiled loops of the binomial data pass. All arithmetic is float64.

Each takes the rows from ``first`` to ``last``, adds their gradient to ``gradient``, and returns
their loss and the intercept's gradient. ``model`` is ``(coef, intercept, successes, trials)``,
with ``trials`` empty where all are 1. Indices are unsigned in the inner loops, which spares
Numba its test for negative ones and lets the loops vectorise.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numba
import numpy as np
from numpy import uint64

Array = np.ndarray
Model = tuple[Array, float, Array, Array]

# Rows whose losses are found together. They must stay in cache until their second use.
RUN, RUN_BYTES = 32, 2**16
COLUMN_RUN = 512
# The library's exp and log1p do not vectorise, and would take half as long as reading X.
# These series are exact to rounding: exp on |x| <= ln(2) / 2, and atanh on x <= 1 / 3.
EXP_SERIES = np.array([1 / math.factorial(k) for k in range(13, -1, -1)])
ATANH_SERIES = np.array([1 / (2 * k + 1) for k in range(16, -1, -1)])
HALVINGS = np.ldexp(1.0, -np.arange(1023))
HALVINGS[-1] = 0.0  # past here exp would give subnormal numbers, which are slow
LN2_HIGH = round(math.log(2) * 2**32) / 2**32  # its products with small integers are exact
LN2_LOW = float(Decimal(2).ln() - Decimal(LN2_HIGH))


def compiled(*fastmath: str) -> Callable[[Any], Any]:
    """NaN and inf keep their meaning. ``"reassoc"`` lets sums be reordered, so that they vectorise."""

    def decorate(function: Any) -> Any:
        options = {"nogil": True, "fastmath": {"contract", *fastmath}, "error_model": "numpy"}
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # no folder to cache in
            return numba.njit(**options)(function)

    return decorate


@compiled()
def pointwise(work: Array, first: int, count: int, model: Model) -> tuple[float, float]:
    """As ``Binomial.value_and_slope``: ``work[0]`` holds ``X coef``, and ``work[1]`` gets the slopes."""
    _, intercept, successes, trials = model
    for i in range(uint64(count)):
        work[1, i] = trials[uint64(first) + i] if len(trials) else 1.0
    for i in range(uint64(count)):
        eta, played, won = work[0, i] + intercept, work[1, i], successes[uint64(first) + i]
        size = abs(eta)
        capped = size if size < 708.4 else 708.4
        halvings = np.int32(capped / LN2_HIGH + 0.5)
        rest, odds = (halvings * LN2_HIGH - capped) + halvings * LN2_LOW, 0.0
        for k in range(len(EXP_SERIES)):
            odds = odds * rest + EXP_SERIES[k]
        odds *= HALVINGS[np.uint32(halvings)]
        ratio, series = odds / (2 + odds), 0.0
        for k in range(len(ATANH_SERIES)):
            series = series * (ratio * ratio) + ATANH_SERIES[k]
        against = played - won if eta >= 0 else won
        slope = against - played * odds / (1 + odds)
        work[0, i], work[1, i] = 2 * played * ratio * series + against * size, slope if eta >= 0 else -slope
    loss = by_intercept = 0.0
    for i in range(uint64(count)):
        loss, by_intercept = loss + work[0, i], by_intercept + work[1, i]
    return loss, by_intercept


@compiled("reassoc")
def dense_rows(X: Array, model: Model, first: int, last: int, gradient: Array) -> tuple[float, float]:
    """One loop finds a run's ``X coef`` and the gradient of the run before, so memory never rests.

    It takes four rows of each at a time, from four parts of the run, to share each load of ``coef``.
    """
    coef, quarter = model[0], min(max(RUN_BYTES // (4 * X.itemsize * X.shape[1]), 1), RUN // 4)
    run, work = 4 * quarter, np.zeros((2, RUN))
    loss = by_intercept = 0.0
    for start in range(first, last + run, run):
        for i in range(quarter):
            i1, i2, i3 = i + quarter, i + 2 * quarter, i + 3 * quarter
            a, b, c, d = _rows(start, i, quarter, first, last)
            e, f, g, h = _rows(start - run, i, quarter, first, last)
            slope_e, slope_f, slope_g, slope_h = work[1, i], work[1, i1], work[1, i2], work[1, i3]
            eta_a = eta_b = eta_c = eta_d = 0.0
            for j in range(uint64(len(coef))):
                eta_a += X[a, j] * coef[j]
                eta_b += X[b, j] * coef[j]
                eta_c += X[c, j] * coef[j]
                eta_d += X[d, j] * coef[j]
                gradient[j] += slope_e * X[e, j] + slope_f * X[f, j] + slope_g * X[g, j] + slope_h * X[h, j]
            work[0, i], work[0, i1], work[0, i2], work[0, i3] = eta_a, eta_b, eta_c, eta_d
        count = max(min(run, last - start), 0)
        run_loss, run_slope = pointwise(work, start, count, model)
        for i in range(count, run):
            work[1, i] = 0.0
        loss, by_intercept = loss + run_loss, by_intercept + run_slope
    return loss, by_intercept


@compiled()
def _rows(start: int, offset: int, spacing: int, first: int, last: int) -> tuple[Any, ...]:
    """Four rows. Those out of range are replaced by one in range, and have a slope of 0."""
    row = max(start, first) + offset
    return (
        uint64(min(row, last - 1)),
        uint64(min(row + spacing, last - 1)),
        uint64(min(row + 2 * spacing, last - 1)),
        uint64(min(row + 3 * spacing, last - 1)),
    )


@compiled("reassoc")
def dense_columns(XT: Array, model: Model, first: int, last: int, gradient: Array) -> tuple[float, float]:
    """For column-major data, as pandas holds it."""
    coef, work = model[0], np.zeros((2, COLUMN_RUN))
    loss = by_intercept = 0.0
    for start in range(first, last, COLUMN_RUN):
        count, base = min(COLUMN_RUN, last - start), uint64(start)
        for i in range(uint64(count)):
            work[0, i] = 0.0
        for j in range(len(coef)):
            weight = coef[j]
            for i in range(uint64(count)):
                work[0, i] += XT[j, base + i] * weight
        run_loss, run_slope = pointwise(work, start, count, model)
        for j in range(len(coef)):
            total = 0.0
            for i in range(uint64(count)):
                total += XT[j, base + i] * work[1, i]
            gradient[j] += total
        loss, by_intercept = loss + run_loss, by_intercept + run_slope
    return loss, by_intercept


@compiled()
def sparse_rows(
    csr: tuple[Array, Array, Array], model: Model, first: int, last: int, gradient: Array
) -> tuple[float, float]:
    """A column's coefficient and gradient sit side by side, so one cache miss fetches both."""
    (starts, indices, values), work = csr, np.zeros((2, RUN))
    table = np.zeros((len(gradient), 2))
    for j in range(len(gradient)):
        table[j, 0] = model[0][j]
    loss = by_intercept = 0.0
    for start in range(first, last, RUN):
        count = min(RUN, last - start)
        for i in range(count):
            eta = 0.0
            for k in range(uint64(starts[start + i]), uint64(starts[start + i + 1])):
                eta += values[k] * table[uint64(indices[k]), 0]
            work[0, i] = eta
        run_loss, run_slope = pointwise(work, start, count, model)
        for i in range(count):
            slope = work[1, i]
            for k in range(uint64(starts[start + i]), uint64(starts[start + i + 1])):
                table[uint64(indices[k]), 1] += slope * values[k]
        loss, by_intercept = loss + run_loss, by_intercept + run_slope
    for j in range(len(gradient)):
        gradient[j] += table[j, 1]
    return loss, by_intercept
