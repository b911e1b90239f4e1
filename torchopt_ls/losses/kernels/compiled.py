"""The data pass in C, for a CPU. It reads ``X`` once, where torch's two products read it twice.

It serves losses with one output. With several, arithmetic sets the pace, and torch is as fast.
The libraries are built at installation if there is a compiler with OpenMP. Their source is in ``c/``.
"""

from __future__ import annotations

import ctypes
import functools
import importlib.util
import math
import platform
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...design.matrix import DenseDesign, Design
from ...design.sparse import SparseDesign
from ..rows import Binomial, Huber, RowLoss, Squared

# In the order of the enumerations in c/pass.h.
FORMATS = [torch.float64, torch.float32, torch.float16, torch.bfloat16]
KINDS = {Binomial: 0, Huber: 1, Squared: 1}
# Multiplications that repay a thread's start, and those that a row's loss costs as much as.
THREAD_WORK = 2**16
ROW_WORK = 32
# Each thread sums a gradient of its own. More than two threads must keep those under this many entries.
MOST_SUMS = 2**23

_INTEGER, _POINTER = ctypes.c_int64, ctypes.c_void_p


class _Matrix(ctypes.Structure):
    _fields_ = (
        ("rows", _INTEGER),
        ("columns", _INTEGER),
        ("format", _INTEGER),
        ("values", _POINTER),
        ("row_stride", _INTEGER),
        ("column_stride", _INTEGER),
        ("shift", _POINTER),
        ("starts", _POINTER),
        ("indices", _POINTER),
        ("index_bytes", _INTEGER),
    )


class _Loss(ctypes.Structure):
    _fields_ = (
        ("kind", _INTEGER),
        ("weights", _POINTER),
        ("targets", _POINTER),
        ("delta", ctypes.c_double),
    )


class CompiledPass:
    """Holds the tensors whose addresses it gives to C."""

    def __init__(self, design: DenseDesign | SparseDesign, rows: RowLoss, threads: int) -> None:
        self.function = library(design.dtype)
        self.threads = threads
        self.held: list[Tensor] = []
        self.matrix = self._matrix(design)
        self.loss = self._loss(rows, design.dtype)
        self.size = design.columns + 1

    def __call__(self, theta: np.ndarray) -> tuple[np.float64, np.ndarray]:
        """The loss and its gradient. ``theta`` has the intercept last."""
        theta = np.ascontiguousarray(theta, np.float64)
        assert theta.size == self.size
        sums = np.empty(self.size + 1)
        if not self.function(self.matrix, self.loss, theta.ctypes.data, sums.ctypes.data, self.threads):
            raise MemoryError("There is not enough memory for a pass over X")
        return sums[-1], sums[:-1]

    def _matrix(self, design: DenseDesign | SparseDesign) -> _Matrix:
        matrix = _Matrix(design.rows, design.columns)
        if isinstance(design, DenseDesign):
            self.held.append(design.matrix)
            matrix.format = FORMATS.index(design.matrix.dtype)
            matrix.values = design.matrix.data_ptr()
            matrix.row_stride, matrix.column_stride = design.matrix.stride()
            matrix.shift = self._address(design.shift, torch.float64)
        else:
            matrix.format = FORMATS.index(design.values.dtype)
            matrix.values = self._address(design.values, design.values.dtype)
            matrix.starts = self._address(design.starts, design.indices.dtype)
            matrix.indices = self._address(design.indices, design.indices.dtype)
            matrix.index_bytes = design.indices.itemsize
        return matrix

    def _loss(self, rows: RowLoss, dtype: torch.dtype) -> _Loss:
        loss = _Loss(KINDS[type(rows)], self._address(rows.weights, dtype))
        if isinstance(rows, Binomial):
            loss.targets = self._address(rows.successes, dtype)
        elif isinstance(rows, Huber | Squared):
            loss.targets = self._address(rows.y, dtype)
            loss.delta = rows.delta if isinstance(rows, Huber) else math.inf
        return loss

    def _address(self, tensor: Tensor | None, dtype: torch.dtype) -> int | None:
        if tensor is None:
            return None
        self.held.append(tensor.to(dtype).contiguous())
        return self.held[-1].data_ptr()


def compiled_pass(design: Design, rows: RowLoss) -> CompiledPass | None:
    """``None`` where there is no such pass. That depends on the call alone, so results repeat."""
    if not isinstance(design, DenseDesign | SparseDesign) or type(rows) not in KINDS:
        return None
    values = design.matrix if isinstance(design, DenseDesign) else design.values
    if not values.is_cpu or not _is_plain(values, design, rows) or library(design.dtype) is None:
        return None
    worthwhile = (design.work + ROW_WORK * design.rows) // THREAD_WORK + 1
    affordable = max(MOST_SUMS // (design.columns + 1), 2)
    return CompiledPass(design, rows, min(torch.get_num_threads(), worthwhile, affordable))


def _is_plain(values: Tensor, design: Design, rows: RowLoss) -> bool:
    """Whether C can trust the addresses and the lengths. A user may have replaced a model's buffer."""
    columns = [part for part in vars(rows).values() if isinstance(part, Tensor)]
    if not all(part.is_cpu and part.shape == (design.rows,) for part in columns):
        return False
    return all(type(part) is Tensor and not part.is_neg() for part in (values, *columns))


@functools.cache
def library(dtype: torch.dtype) -> Any:
    """The C function for products in ``dtype``, or ``None`` if it was not built or does not load."""
    on_x86 = platform.machine() == "x86_64"
    vectors = torch.backends.cpu.get_cpu_capability().lower() if on_x86 else "plain"
    found = importlib.util.find_spec(f"{__package__}._pass_{vectors}_{8 * dtype.itemsize}")
    if found is None:
        return None
    try:
        function = ctypes.CDLL(found.origin).data_pass
    except OSError:
        return None
    function.argtypes = ctypes.POINTER(_Matrix), ctypes.POINTER(_Loss), _POINTER, _POINTER, ctypes.c_int
    return function
