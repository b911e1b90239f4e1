"""A whole Hessian as the preconditioner, which makes the first step Newton's."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

from ...design import algebra
from ...design.algebra import Array, placed, take, with_diagonal
from ..regression.problem import Regression
from ..solver.preconditioner import Candidate, HessianPreconditioner, Preconditioner
from . import sampling

# Under l1 a matrix is factored again whenever the active set changes, about this often.
LASSO_FACTORS = 8
# An l1 penalty does change with a shift common to all classes, so steps along it must stay long.
LASSO_SHIFT = {torch.float32: 1e-4, torch.float64: 1e-11}


def candidates(problem: Regression, entries: np.ndarray, precise: bool) -> Iterator[Candidate]:
    if not 0 < len(entries) <= sampling.LARGEST_MATRIX:
        return
    dtype = sampling.dtype_for(problem, precise)
    factors = problem.costs.of_factor(len(entries), torch.float64 if problem.l1 else dtype)
    factors *= LASSO_FACTORS if problem.l1 else 1
    for share, error, cost in sampling.samples(problem, len(entries), dtype):
        yield Candidate(
            cost + factors, error, partial(_build, problem, entries, share, dtype), is_hessian=True
        )


def _build(
    problem: Regression, entries: np.ndarray, share: float, dtype: torch.dtype, theta: Array
) -> Preconditioner:
    base = problem.base
    if problem.data.rows.quadratic:  # the curvature is each row's weight, so it needs no pass
        curvature, center = problem.data.even_curvature(), base.center
    else:
        curvature = problem.data.curvature(theta)
        center = sampling.weighted_means(problem, curvature.sums.reshape(-1, theta.shape[-1]).sum(axis=0))
    index = algebra.placed_entries(entries, center)

    def penalised(share: float, dtype: torch.dtype) -> Array:
        matrix = curvature.hessian(theta, entries, center, share, dtype)
        if problem.l1:  # the lasso's steps are exact solutions with it
            matrix = algebra.astype(matrix, torch.float64)
        matrix = with_diagonal(matrix, matrix.diagonal() + take(problem.ridge_weights, index % len(center)))
        if base.diagonal.ndim > 1:
            _stiffen_common_shift(matrix, entries, problem, dtype)
        return matrix

    factor = partial(HessianPreconditioner.of, base, center, index)
    return sampling.factor_soundly(
        problem, penalised, factor, share, dtype, take(base.diagonal.ravel(), index)
    )


def _stiffen_common_shift(
    matrix: Array, entries: np.ndarray, problem: Regression, dtype: torch.dtype
) -> None:
    """In place. A shift common to all classes changes no probability, so any curvature will do for it.

    Each class takes a share in proportion to its own, which may be far under the others'.
    """
    classes, width = problem.costs.shape
    complete = np.flatnonzero(np.bincount(entries % width) == classes)
    wanted = placed(complete, matrix)[:, None] + placed(width * np.arange(classes), matrix)
    index = algebra.namespace(matrix).searchsorted(algebra.placed_entries(entries, matrix), wanted)
    own = matrix.diagonal()[index]
    shares = np.where((complete < width - 1) & bool(problem.l1), LASSO_SHIFT[dtype], 1.0)
    sizes = placed(shares, matrix) / own.sum(axis=1).clip(min=1e-30)
    change = own[:, :, None] * (sizes[:, None, None] * own[:, None])
    if problem.base.sum_zero:  # steps have no such shift, so the ridge must not see one
        change -= take(problem.ridge_weights, placed(complete, matrix))[:, None, None] / classes
    matrix[index[:, :, None], index[:, None]] += algebra.astype(change, algebra.dtype_of(matrix))
