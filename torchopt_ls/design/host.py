"""Parameter-sized algebra on the host.

NumPy's calls are several times cheaper than torch's. Large products still go to torch, since
NumPy's threads would fight torch's for the cores.
"""

from __future__ import annotations

import numpy as np
import torch

from . import products

Array = np.ndarray

# Entries under which NumPy's BLAS stays on one thread.
SINGLE_THREADED = 8192
# Entries under which threads save a product less than they cost the next pass, by spinning on.
WORTH_THREADS = 2**19


def product(left: Array, right: Array) -> Array:
    if left.size < SINGLE_THREADED and right.size < SINGLE_THREADED:
        return left.dot(right)
    if left.size + right.size < WORTH_THREADS and min(left.ndim, right.ndim) == 1:
        return np.einsum("...j,j" if right.ndim == 1 else "j,jk", left, right)  # which never starts threads
    return products.product(torch.from_numpy(left), torch.from_numpy(right)).numpy()


def dot(left: Array, right: Array) -> float:
    return float(
        np.vdot(left, right) if left.size < SINGLE_THREADED else product(left.ravel(), right.ravel())
    )


class Cholesky:
    """The factor ``L`` of ``matrix = L L'``. Raises ``LinAlgError`` if a pivot is under ``least_pivot``.

    A pivot is the share of a diagonal entry that the earlier rows leave.
    """

    def __init__(self, matrix: Array, least_pivot: float = 0.0) -> None:
        self.inverse = None
        if matrix.size < SINGLE_THREADED // 4:  # NumPy has no triangular solve, but this inverse is cheap
            factor, failure = np.linalg.cholesky(matrix), False
            self.inverse = np.linalg.inv(factor)
        else:
            self.factor, info = torch.linalg.cholesky_ex(torch.from_numpy(matrix).T)
            factor, failure = self.factor.numpy(), bool(info)
        self.least_pivot = 0.0 if failure else (factor.diagonal() ** 2 / matrix.diagonal()).min(initial=1.0)
        if not self.least_pivot > least_pivot:
            raise np.linalg.LinAlgError

    def forward(self, rows: Array) -> Array:
        """``L^-1`` applied to a vector, or to each row of a matrix."""
        return self._solve(self.factor, rows, False) if self.inverse is None else rows.dot(self.inverse.T)

    def backward(self, rows: Array) -> Array:
        """The same for ``L'^-1``."""
        return self._solve(self.factor.T, rows, True) if self.inverse is None else rows.dot(self.inverse)

    def solve(self, rows: Array) -> Array:
        return self.backward(self.forward(rows))

    @staticmethod
    def _solve(triangle: torch.Tensor, rows: Array, upper: bool) -> Array:
        columns = torch.from_numpy(np.atleast_2d(rows).T)
        return torch.linalg.solve_triangular(triangle, columns, upper=upper).numpy().T.reshape(rows.shape)
