"""Newton's step for Hessians that may be indefinite, from Cholesky factors alone.

On CUDA, ``eigh`` makes the host wait and takes far more workspace than its matrices. Apple's devices lack it.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ...core.triangular import solve_triangular
from .base import dot, safe_norm

# These find the lowest eigenvalue to within a third, and then a direction that is mostly its vector.
BISECTIONS, INVERSE_ITERATIONS = 7, 6


def definite_shift(matrices: Tensor, eps: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A shift that makes each matrix definite, the factor then, and a unit vector with its low curvature.

    The shift is rounding for a definite matrix, whose vector is 0. Otherwise it is twice the size of the
    lowest eigenvalue.
    """
    radius = matrices.abs().sum(dim=2).amax(dim=1).clamp(min=1)  # Gershgorin's, which no eigenvalue passes
    shift = 2 * eps * radius
    factor, definite = shifted_factor(matrices, shift)
    definite &= factor.diagonal(dim1=1, dim2=2).square().amin(dim=1) > shift / 2
    bend, curvature = torch.zeros_like(matrices[:, 0]), torch.zeros_like(radius)
    rows = (~definite).nonzero()[:, 0]  # one read by the host
    if len(rows):
        part = matrices[rows]
        least = _least_shift(part, shift[rows], 2 * radius[rows])
        vector = _inverse_iteration(shifted_factor(part, least)[0])
        shift[rows] = 2 * least
        factor[rows] = shifted_factor(part, 2 * least)[0]
        bend[rows] = vector
        curvature[rows] = dot(vector, dot(part, vector[:, None]))
    return shift, factor, bend, curvature


def solve(factor: Tensor, right: Tensor) -> Tensor:
    """``(R'R)^-1 right``."""
    return _solve_rows(factor, right[:, None])[:, 0]


def level_part(factor: Tensor, shift: Tensor, units: Tensor, rows: Tensor) -> Tensor:
    """Of each of ``rows``, the move in which the matrix has no curvature, or 0 if there is none.

    ``shift (H + shift I)^-1`` keeps such a part, and all but removes any other.
    """
    once = shift[:, None, None] * _solve_rows(factor, rows / units[:, None])
    twice = shift[:, None, None] * _solve_rows(factor, once)
    return twice.masked_fill((safe_norm(twice) < safe_norm(once) / 8)[:, :, None], 0) / units[:, None]


def _solve_rows(factor: Tensor, rows: Tensor) -> Tensor:
    """CUDA's ``cholesky_solve`` would wait for its error code."""
    half = solve_triangular(factor.mT, rows.mT, upper=False)
    return solve_triangular(factor, half, upper=True).mT


def shifted_factor(matrices: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    shifted = matrices.clone()
    shifted.diagonal(dim1=1, dim2=2).add_(shift[:, None])
    factor, failure = torch.linalg.cholesky_ex(shifted, upper=True)
    return factor, failure == 0


def _least_shift(matrices: Tensor, too_small: Tensor, enough: Tensor) -> Tensor:
    """That makes each matrix definite, by bisection of its logarithm."""
    for _ in range(BISECTIONS):
        middle = too_small.sqrt() * enough.sqrt()
        definite = shifted_factor(matrices, middle)[1]
        too_small = torch.where(definite, too_small, middle)
        enough = torch.where(definite, middle, enough)
    return enough


def _inverse_iteration(factor: Tensor) -> Tensor:
    index = torch.arange(1, factor.shape[1] + 1, dtype=factor.dtype, device=factor.device)
    vector = ((index * index).sin() + 0.3).expand(len(factor), -1)  # which has no structure
    for _ in range(INVERSE_ITERATIONS):
        vector = solve(factor, vector)
        vector = vector / safe_norm(vector)[:, None]
    return vector.nan_to_num(0.0, 0.0, 0.0)
