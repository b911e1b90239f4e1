"""Triangular systems, for a stack of small matrices."""

from __future__ import annotations

import torch
from torch import Tensor


def solve_triangular(factor: Tensor, right: Tensor, *, upper: bool) -> Tensor:
    """``factor^-1 right``. On Apple's devices torch would launch a kernel for each matrix."""
    count, size, _ = factor.shape
    if factor.device.type in ("cpu", "cuda") or count == 1:
        return torch.linalg.solve_triangular(factor, right, upper=upper)
    solution = right.expand(count, size, -1).clone(memory_format=torch.contiguous_format)
    for row in reversed(range(size)) if upper else range(size):
        here = slice(row, row + 1)
        rest = slice(row) if upper else slice(row + 1, size)
        solution[:, here] /= factor[:, here, here]
        solution[:, rest] -= factor[:, rest, here] * solution[:, here]
    return solution
