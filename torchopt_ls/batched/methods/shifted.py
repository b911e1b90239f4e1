"""Newton's step for Hessians that may be indefinite, from Cholesky factors alone.

On CUDA, ``eigh`` makes the host wait and takes far more workspace than its matrices. Apple's devices lack it.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .base import dot, norm

# These find the lowest eigenvalue to within a third, and then a direction that is mostly its vector.
BISECTIONS, INVERSE_ITERATIONS = 7, 6


def descend(matrices: Tensor, gradient: Tensor, eps: float) -> tuple[Tensor, Tensor, Tensor]:
    """``-(H + shift I)^-1 g``, and a unit vector of low curvature with that curvature.

    The shift is rounding where ``H`` is definite, and the other two results are then 0. Elsewhere it is twice
    the size of the lowest eigenvalue.
    """
    radius = matrices.abs().sum(dim=2).amax(dim=1).clamp(min=1)  # Gershgorin's, which no eigenvalue passes
    rounding = 2 * eps * radius
    factor, definite = _factor(matrices, rounding)
    definite &= factor.diagonal(dim1=1, dim2=2).square().amin(dim=1) > rounding / 2
    step = -solve(factor, gradient)
    bend, curvature = torch.zeros_like(step), torch.zeros_like(radius)
    rows = (~definite).nonzero()[:, 0]  # one read by the host
    if len(rows):
        part = matrices[rows]
        shift = _least_shift(part, rounding[rows], 2 * radius[rows])
        step[rows] = -solve(_factor(part, 2 * shift)[0], gradient[rows])
        vector = _inverse_iteration(_factor(part, shift)[0])
        bend[rows] = vector
        curvature[rows] = dot(vector, dot(part, vector[:, None]))
    return step, bend, curvature


def solve(factor: Tensor, right: Tensor) -> Tensor:
    """``(R'R)^-1 right``. CUDA's ``cholesky_solve`` would wait for its error code."""
    half = torch.linalg.solve_triangular(factor.mT, right[:, :, None], upper=False)
    return torch.linalg.solve_triangular(factor, half, upper=True)[:, :, 0]


def _factor(matrices: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    shifted = matrices.clone()
    shifted.diagonal(dim1=1, dim2=2).add_(shift[:, None])
    factor, failure = torch.linalg.cholesky_ex(shifted, upper=True)
    return factor, failure == 0


def _least_shift(matrices: Tensor, too_small: Tensor, enough: Tensor) -> Tensor:
    """That makes each matrix definite, by bisection of its logarithm."""
    for _ in range(BISECTIONS):
        middle = too_small.sqrt() * enough.sqrt()
        definite = _factor(matrices, middle)[1]
        too_small = torch.where(definite, too_small, middle)
        enough = torch.where(definite, middle, enough)
    return enough


def _inverse_iteration(factor: Tensor) -> Tensor:
    index = torch.arange(1, factor.shape[1] + 1, dtype=factor.dtype, device=factor.device)
    vector = ((index * index).sin() + 0.3).expand(len(factor), -1)  # which has no structure
    for _ in range(INVERSE_ITERATIONS):
        vector = solve(factor, vector)
        vector = vector / norm(vector)[:, None]
    return vector.nan_to_num(0.0, 0.0, 0.0)
