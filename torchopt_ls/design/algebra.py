"""Algebra on vectors as long as the coefficients, written once for NumPy and torch.

On a CPU an ``Array`` is NumPy's, whose calls cost a fraction of torch's. On another device it is a tensor,
and stays there. Most code needs only operators and ``namespace``. These are the few things that differ.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.vector import float64_device, moved
from . import products

Array = Any

# From this many entries NumPy's products start threads, which compete with torch's. So torch takes them.
SINGLE_THREADED = 8192
NUMPY_DTYPES = {torch.float32: np.float32, torch.float64: np.float64}


def template_for(device: torch.device) -> Array:
    """An empty float64 array of the kind that serves data on ``device``. One without float64 gets NumPy's."""
    device = float64_device(device)
    return np.empty(0) if device.type == "cpu" else torch.empty(0, dtype=torch.float64, device=device)


def namespace(array: Array) -> Any:
    return torch if isinstance(array, Tensor) else np


def placed(values: Array, like: Array) -> Array:
    """An array or a tensor, in its own dtype, as the kind that ``like`` is."""
    return as_tensor(values).to(like.device) if isinstance(like, Tensor) else on_host(values)


def placed_entries(entries: np.ndarray, like: Array) -> Array:
    """As ``placed``, for ascending indices. If none is left out, they need not cross to a device."""
    if isinstance(like, Tensor) and len(entries) and entries[-1] == len(entries) - 1:
        return torch.arange(len(entries), device=like.device)
    return placed(entries, like)


def as_tensor(array: Array) -> Tensor:
    return array if isinstance(array, Tensor) else torch.from_numpy(np.asarray(array))


def on_host(array: Array) -> np.ndarray:
    if isinstance(array, Tensor):
        return array.numpy(force=array.requires_grad or not array.is_cpu)
    return array


def for_data(array: Array, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Convert an array to a tensor that can be multiplied with the data."""
    return moved(as_tensor(array), device, dtype)


def astype(array: Array, dtype: torch.dtype) -> Array:
    return array.to(dtype) if isinstance(array, Tensor) else array.astype(NUMPY_DTYPES[dtype], copy=False)


def dtype_of(array: Array) -> torch.dtype:
    return torch.float32 if array.itemsize == 4 else torch.float64


def copy(array: Array) -> Array:
    return array.clone() if isinstance(array, Tensor) else array.copy()


def zeros(shape: int | tuple[int, ...], like: Array) -> Array:
    return like.new_zeros(shape) if isinstance(like, Tensor) else np.zeros(shape, like.dtype)


def identity(size: int, like: Array) -> Array:
    return torch.diag(like.new_ones(size)) if isinstance(like, Tensor) else np.eye(size, dtype=like.dtype)


def with_diagonal(matrix: Array, diagonal: Array) -> Array:
    """A copy of ``matrix`` with another diagonal."""
    if isinstance(matrix, Tensor):
        return matrix.diagonal_scatter(diagonal.to(matrix.dtype))
    matrix = matrix.copy()
    np.fill_diagonal(matrix, diagonal)
    return matrix


def take(array: Array, index: Array, axis: int = -1) -> Array:
    return array.index_select(axis, index) if isinstance(array, Tensor) else array.take(index, axis)


def kth_smallest(array: Array, k: int) -> Array:
    """Along the first axis, counting from 0."""
    return array.sort(dim=0).values[k] if isinstance(array, Tensor) else np.partition(array, k, axis=0)[k]


def read(*scalars: Array) -> list[float]:
    """Several scalars as floats, in one transfer from a device."""
    if isinstance(scalars[0], Tensor):
        mixed = len({scalar.dtype for scalar in scalars}) > 1
        return torch.stack([scalar.double() for scalar in scalars] if mixed else scalars).tolist()
    return [float(scalar) for scalar in scalars]


def product(left: Array, right: Array) -> Array:
    """``left @ right``, for vectors and matrices."""
    if not isinstance(left, Tensor):
        if left.size < SINGLE_THREADED and right.size < SINGLE_THREADED:
            return left.dot(right)
        return product(torch.from_numpy(left), torch.from_numpy(right)).numpy()
    if left.ndim == 1:
        return left.dot(right) if right.ndim == 1 else right.T.mv(left)
    return left.mv(right) if right.ndim == 1 else products.product(left, right)


def dot(left: Array, right: Array) -> Array:
    """The sum of the products of all entries. It is not read from the device."""
    return product(left.ravel(), right.ravel())


def solve(matrix: Array, vector: Array) -> Array:
    """Solve a small linear system. If it is singular, the result is not finite."""
    if isinstance(matrix, Tensor):
        return torch.linalg.solve_ex(matrix, vector).result
    try:
        return np.linalg.solve(matrix, vector)
    except np.linalg.LinAlgError:
        return np.full_like(vector, np.nan)


class SingularError(ArithmeticError):
    pass


class Cholesky:
    """The factor ``L`` of ``matrix = L L'``, in the matrix's dtype. Results have the dtype of the argument.

    A pivot is the share of a diagonal entry that the earlier rows leave. One under ``least_pivot`` raises
    ``SingularError``.
    """

    def __init__(self, matrix: Array, least_pivot: float = 0.0) -> None:
        self.dtype = dtype_of(matrix)
        symmetric = as_tensor(matrix)
        self.factor, failure = torch.linalg.cholesky_ex(symmetric.T)  # which LAPACK takes as it lies
        pivots = placed(self.factor.diagonal(), matrix) ** 2 / matrix.diagonal()
        failed, self.least_pivot = read(placed(failure, matrix), pivots.min()) if len(matrix) else (0.0, 1.0)
        if failed or not self.least_pivot > least_pivot:
            raise SingularError
        # A triangular solve is serial on an accelerator, and for a small matrix costs mostly its call.
        self.inverse = None
        if isinstance(matrix, Tensor) or matrix.size < SINGLE_THREADED:
            inverse = torch.linalg.solve_triangular(
                self.factor, identity(len(matrix), symmetric), upper=False
            )
            self.inverse = placed(inverse, matrix)

    def forward(self, rows: Array) -> Array:
        """``L^-1`` applied to a vector, or to each row of a matrix."""
        return self._apply(rows, transposed=False)

    def backward(self, rows: Array) -> Array:
        """The same for ``L'^-1``."""
        return self._apply(rows, transposed=True)

    def solve(self, rows: Array) -> Array:
        return self.backward(self.forward(rows))

    def _apply(self, rows: Array, transposed: bool) -> Array:
        dtype = dtype_of(rows)
        rows = astype(rows, self.dtype)
        if self.inverse is not None:
            solved = product(rows, self.inverse if transposed else self.inverse.T)
        else:
            triangle = self.factor.T if transposed else self.factor
            columns = torch.from_numpy(np.atleast_2d(rows).T)
            solved = torch.linalg.solve_triangular(triangle, columns, upper=transposed)
            solved = solved.numpy().T.reshape(rows.shape)
        return astype(solved, dtype)


def solve_semidefinite(matrix: Tensor, right: Tensor | None = None) -> Tensor:
    """``matrix^-1 right``, or the inverse itself. For a singular matrix it is the pseudo-inverse."""
    right = identity(len(matrix), matrix) if right is None else right
    columns = right if right.ndim > 1 else right[:, None]
    factor, failure = torch.linalg.cholesky_ex(matrix)
    if ((failure == 0) & (factor.diagonal().square() > 1e-15 * matrix.diagonal()).all()).item():
        return torch.cholesky_solve(columns, factor).reshape(right.shape)
    unit = torch.where(matrix.diagonal() > 0, matrix.diagonal().rsqrt(), 0.0)[:, None]
    inverse = torch.linalg.pinv(matrix * unit * unit.T, hermitian=True)
    return (unit * (inverse @ (unit * columns))).reshape(right.shape)
