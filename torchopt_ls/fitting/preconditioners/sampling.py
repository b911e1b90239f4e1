"""What preconditioners that sum a matrix over rows share: how many rows, and what to do if it is singular."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch

from ...design.algebra import Array, SingularError, namespace, with_diagonal
from ..regression.problem import Regression
from ..solver.preconditioner import Preconditioner

# The most unknowns in a matrix. In float64, it and its factor then take 1 GiB.
LARGEST_MATRIX = 8192
# The least pivot of a matrix that each dtype's sums resolve.
LEAST_PIVOT = {torch.float32: 2e-5, torch.float64: 1e-14}
# With a Hessian from m rows, an iteration leaves about this times unknowns / m of the gap. The
# second figure is the worst that is considered.
SAMPLING_ERROR, LARGEST_ERROR = 1.5, 0.4
# Building one makes as many calls as this many iterations.
BUILDING_CALLS = 4
# Shares of the diagonal that are added to a singular matrix. Under l1 the gradient does not vanish
# along its flat directions, so it needs more.
DAMPINGS, LASSO_DAMPINGS = (1e-13, 1e-9, 1e-5), (1e-12, 1e-9, 1e-5, 1e-3)


def dtype_for(problem: Regression, precise: bool) -> torch.dtype:
    return torch.float32 if problem.narrow and not precise else torch.float64


def samples(problem: Regression, size: int, dtype: torch.dtype) -> Iterator[tuple[float, float, float]]:
    """Shares of the rows, with the error of their matrix, and its cost with that of the rows' curvature."""
    costs = problem.costs
    weighing = replace(costs, reads=2, calls=BUILDING_CALLS * costs.calls).of_pass
    share = 1.0
    while True:
        rows = share * costs.rows
        error = SAMPLING_ERROR * size / rows * max(1 - rows / problem.survey.rows, 0.0)
        if share < 1 and error > LARGEST_ERROR:
            return
        yield share, error, weighing + costs.of_gram(rows, size, dtype)
        share /= 2


def weighted_means(problem: Regression, sums: Array) -> Array:
    """Return the columns' means, from sums that end with the weight. They are 0 without an intercept."""
    if not problem.free[-1]:
        return namespace(sums).zeros_like(sums)
    means = problem.held_at_zero(sums / sums[..., -1:].clip(min=1e-300))
    means[..., -1] = 0.0
    return means


def factor_soundly(
    problem: Regression,
    sum_matrix: Callable[[float, torch.dtype], Array],
    factor: Callable[[Array, float], Preconditioner],
    share: float,
    dtype: torch.dtype,
    typical: Array,
) -> Preconditioner:
    """A matrix that is nearly singular is made again: in float64, then from more rows, then damped.

    Args:
        problem: whose matrix it is.
        sum_matrix: from a share of the rows and a dtype.
        factor: from that matrix and the least pivot. It raises ``SingularError``.
        share: the first to try.
        dtype: the first to try.
        typical: a diagonal, for where the matrix has a 0.
    """
    while True:
        matrix = sum_matrix(share, dtype)
        with contextlib.suppress(SingularError):
            return replace(factor(matrix, LEAST_PIVOT[dtype]), precise=dtype == torch.float64)
        if dtype != torch.float64:
            dtype = torch.float64
        elif share < 1:
            share = min(8 * share, 1.0)
        else:
            break
    diagonal = matrix.diagonal()
    for damping in LASSO_DAMPINGS if problem.l1 else DAMPINGS:
        damped = namespace(matrix).where(diagonal > 0, diagonal * (1 + damping), typical)
        with contextlib.suppress(SingularError):
            return replace(factor(with_diagonal(matrix, damped), 0.0), precise=True, singular=True)
    return replace(problem.base, precise=True, singular=True)
