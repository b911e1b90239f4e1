"""A user's first estimate of a Hessian or its inverse."""

from __future__ import annotations

import torch
from torch import Tensor

from ...core.vector import FlatVector


def initial_matrix(name: str, given: Tensor | float, vector: FlatVector, definite: bool) -> Tensor:
    """A symmetric matrix, from a matrix, a diagonal or a number."""
    n = vector.size
    matrix = torch.as_tensor(given, dtype=vector.dtype, device=vector.device).detach()
    if matrix.shape not in ((), (n,), (n, n)):
        raise ValueError(
            f"{name} must be a number or have shape ({n},) or ({n}, {n}), got {tuple(matrix.shape)}"
        )
    matrix = torch.diag(matrix.expand(n)) if matrix.ndim < 2 else (matrix + matrix.T) / 2
    if (
        not matrix.isfinite().all()
        or not matrix.any()
        or (definite and torch.linalg.cholesky_ex(matrix).info != 0)
    ):
        raise ValueError(f"{name} must be finite and {'positive definite' if definite else 'not zero'}")
    return matrix
