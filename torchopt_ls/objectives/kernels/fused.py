"""The binomial data pass in one read of ``X``, compiled by Numba.

The loops release the GIL and run on plain threads: Numba's own parallelism compiles slowly and
would start a second OpenMP runtime beside torch's. All arithmetic is float64.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from ..design import DenseDesign, Design
from ..pointwise import Binomial
from ..sparse import SparseDesign

Array = np.ndarray
# Rows whose losses are summed before they join the total, which keeps its rounding small.
RUN = 256


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    # Sums may be reordered, so that they vectorise. NaN and inf keep their meaning.
    options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder to cache in
        return numba.njit(**options)(function)


def data_pass(design: Design, rows: Binomial, coef: Tensor, intercept: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    kernel, matrix = _kernel_for(design)
    trials = np.empty(0) if rows.weights is None else _vector(rows.weights)
    shared = _vector(rows.successes), trials, _vector(coef), float(intercept)
    edges = np.linspace(0, design.rows, torch.get_num_threads() + 1).astype(int).tolist()

    def work(part: int) -> Array:
        sums = np.zeros(design.columns + 2)
        sums[-2:] = kernel(*matrix, *shared, edges[part], edges[part + 1], sums[:-2])
        return sums

    with ThreadPoolExecutor(max(len(edges) - 2, 1)) as pool:
        others = pool.map(work, range(1, len(edges) - 1))
        total = torch.from_numpy(sum(others, work(0)))
    return total[-2], total[:-2], total[-1]


def _kernel_for(design: Design) -> tuple[Callable[..., Any], tuple[Array, ...]]:
    if isinstance(design, SparseDesign):
        return _sparse_rows, (design.starts.numpy(), design.indices.numpy(), design.values.numpy())
    assert isinstance(design, DenseDesign)
    shift = np.zeros(design.columns) if design.shift is None else _vector(design.shift)
    if design.matrix.stride(1) == 1:
        return _dense_rows, (design.matrix.numpy(), shift)
    return _dense_columns, (design.matrix.numpy().T, shift)


def _vector(tensor: Tensor) -> Array:
    return np.ascontiguousarray(tensor.detach().numpy(), dtype=np.float64)


@compiled
def _row_loss(eta: float, row: int, successes: Array, trials: Array) -> tuple[float, float]:
    """As ``Binomial.value_and_slope``."""
    count = trials[row] if len(trials) else 1.0
    mirror = math.copysign(1.0, eta)
    against = count - successes[row] if mirror > 0 else successes[row]
    odds = math.exp(-abs(eta))
    return count * math.log1p(odds) + against * abs(eta), mirror * (against - count * odds / (1 + odds))


@compiled
def _dense_rows(
    X: Array, shift: Array, successes: Array, trials: Array, coef: Array, intercept: float, first: int, last: int, gradient: Array
) -> tuple[float, float]:
    """Four rows at a time: they stream from memory together and share each load of ``coef``."""
    loss = by_intercept = 0.0
    slopes = np.zeros(4)
    for start in range(first, last, RUN):
        stop, run_loss = min(start + RUN, last), 0.0
        for row in range(start, stop, 4):
            a, b, c, d = X[row], X[min(row + 1, stop - 1)], X[min(row + 2, stop - 1)], X[min(row + 3, stop - 1)]
            eta_a = eta_b = eta_c = eta_d = 0.0
            for j in range(len(coef)):
                eta_a += (a[j] - shift[j]) * coef[j]
                eta_b += (b[j] - shift[j]) * coef[j]
                eta_c += (c[j] - shift[j]) * coef[j]
                eta_d += (d[j] - shift[j]) * coef[j]
            for k, eta in enumerate((eta_a, eta_b, eta_c, eta_d)):
                value, slopes[k] = _row_loss(eta + intercept, row + k, successes, trials) if row + k < stop else (0.0, 0.0)
                run_loss += value
            ra, rb, rc, rd = slopes[0], slopes[1], slopes[2], slopes[3]
            by_intercept += ra + rb + rc + rd
            for j in range(len(coef)):
                s = shift[j]
                gradient[j] += ra * (a[j] - s) + rb * (b[j] - s) + rc * (c[j] - s) + rd * (d[j] - s)
        loss += run_loss
    return loss, by_intercept


@compiled
def _dense_columns(
    XT: Array, shift: Array, successes: Array, trials: Array, coef: Array, intercept: float, first: int, last: int, gradient: Array
) -> tuple[float, float]:
    """For column-major data, as pandas holds it: a run of rows stays in cache between its uses."""
    loss = by_intercept = 0.0
    for start in range(first, last, 2 * RUN):
        stop, run_loss = min(start + 2 * RUN, last), 0.0
        work = np.zeros(stop - start)
        for j in range(len(coef)):
            column, center, weight = XT[j, start:stop], shift[j], coef[j]
            for i in range(len(work)):
                work[i] += (column[i] - center) * weight
        for i in range(len(work)):
            value, work[i] = _row_loss(work[i] + intercept, start + i, successes, trials)
            run_loss += value
            by_intercept += work[i]
        for j in range(len(coef)):
            column, center, total = XT[j, start:stop], shift[j], 0.0
            for i in range(len(work)):
                total += (column[i] - center) * work[i]
            gradient[j] += total
        loss += run_loss
    return loss, by_intercept


@compiled
def _sparse_rows(
    starts: Array, indices: Array, values: Array, successes: Array, trials: Array, coef: Array, intercept: float, first: int, last: int, gradient: Array
) -> tuple[float, float]:
    loss = by_intercept = 0.0
    for start in range(first, last, RUN):
        run_loss = 0.0
        for row in range(start, min(start + RUN, last)):
            columns, entries = indices[starts[row] : starts[row + 1]], values[starts[row] : starts[row + 1]]
            eta = intercept
            for k in range(len(columns)):
                eta += entries[k] * coef[np.uint64(columns[k])]
            value, slope = _row_loss(eta, row, successes, trials)
            run_loss += value
            by_intercept += slope
            for k in range(len(columns)):
                gradient[np.uint64(columns[k])] += slope * entries[k]
        loss += run_loss
    return loss, by_intercept
