"""The data pass in C, for a CPU. It reads ``X`` once, where torch's two products read it twice.

It serves losses with one output. With several, arithmetic sets the pace, and torch is as fast.
The libraries are built at installation if there is a compiler with OpenMP. Their source is in ``c/``.
"""

from __future__ import annotations

import ctypes
import functools
import importlib.util
import math
import os
import platform
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ...design.matrix import DenseDesign, Design
from ...design.sparse import SparseDesign
from ..row_loss import ResidualLoss, RowLoss
from ..rows import Binomial, Huber

# In the order of the enumerations in c/pass.h.
FORMATS = [torch.float64, torch.float32, torch.float16, torch.bfloat16, torch.int8, torch.uint8, torch.bool]
KERNELS = ["binomial", "huber", "poisson"]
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
        ("offset", _POINTER),
    )


class CompiledPass:
    """It reads the tensors' addresses at each call, since a callback may move their storage."""

    def __init__(
        self, design: DenseDesign | SparseDesign, rows: RowLoss, threads: int, offset: Tensor | None = None
    ) -> None:
        self.function = library(design.dtype)
        self.threads = threads
        self.size = design.columns + 1
        self.pointers: list[tuple[ctypes.Structure, str, Tensor]] = []
        self.matrix = _Matrix(design.rows, design.columns)
        self.loss = _Loss(KERNELS.index(rows.name_in_c), delta=getattr(rows, "delta", math.inf))
        targets = rows.successes if isinstance(rows, Binomial) else cast(ResidualLoss, rows).y
        self._point(self.loss, design.dtype, weights=rows.weights, targets=targets, offset=offset)
        if isinstance(design, DenseDesign):
            self.matrix.format = FORMATS.index(design.matrix.dtype)
            self.matrix.row_stride, self.matrix.column_stride = design.matrix.stride()
            self.pointers.append((self.matrix, "values", design.matrix))
            self._point(self.matrix, torch.float64, shift=design.shift)
        else:
            self.matrix.format = FORMATS.index(design.values.dtype)
            self.matrix.index_bytes = design.indices.itemsize
            self._point(self.matrix, design.values.dtype, values=design.values)
            self._point(self.matrix, design.indices.dtype, starts=design.starts, indices=design.indices)

    def __call__(self, theta: np.ndarray) -> tuple[np.float64, np.ndarray]:
        """The loss and its gradient. ``theta`` has the intercept last."""
        theta = np.ascontiguousarray(theta, np.float64)
        assert theta.size == self.size
        for structure, name, tensor in self.pointers:
            setattr(structure, name, tensor.data_ptr())
        sums = np.empty(self.size + 1)
        if not self.function(self.matrix, self.loss, theta.ctypes.data, sums.ctypes.data, self.threads):
            raise MemoryError("There is not enough memory for a pass over X")
        return sums[-1], sums[:-1]

    def _point(self, structure: ctypes.Structure, dtype: torch.dtype, **fields: Tensor | None) -> None:
        for name, tensor in fields.items():
            if tensor is not None:
                self.pointers.append((structure, name, tensor.to(dtype).contiguous()))


def compiled_pass(design: Design, rows: RowLoss, offset: Tensor | None = None) -> CompiledPass | None:
    """``None`` where there is no such pass. That depends on the call alone, so results repeat."""
    has_kernel = vars(type(rows)).get("name_in_c") in KERNELS  # a subclass may have changed the loss
    if not isinstance(design, DenseDesign | SparseDesign) or not has_kernel:
        return None
    if not _is_plain(design, [*vars(rows).values(), offset]):
        return None
    if not _agrees_with_torch(library, design.dtype, type(rows)):
        return None
    worthwhile = (design.work + ROW_WORK * design.rows) // THREAD_WORK + 1
    affordable = max(MOST_SUMS // (design.columns + 1), 2)
    return CompiledPass(design, rows, min(torch.get_num_threads(), worthwhile, affordable), offset)


def _is_plain(design: DenseDesign | SparseDesign, fields: list[Any]) -> bool:
    """Whether C can trust the addresses, formats and lengths. A user may have replaced a model's buffer."""
    if isinstance(design, DenseDesign):
        values, formats = design.matrix, FORMATS
    else:
        values, formats = design.values, FORMATS[:2]
        if len(design.indices) != len(values) or design.indices.itemsize < 4:
            return False
    columns = [part for part in fields if isinstance(part, Tensor)]
    if values.dtype not in formats or any(part.shape != (design.rows,) for part in columns):
        return False
    return all(type(part) is Tensor and part.is_cpu and not part.is_neg() for part in (values, *columns))


@functools.cache
def _agrees_with_torch(load: Callable[[torch.dtype], Any], dtype: torch.dtype, kind: Any) -> bool:
    """A compiler's flags, or a build from older source, can give a library that loads, and is wrong."""
    if load(dtype) is None:
        return False
    X = (torch.arange(120, dtype=dtype, device="cpu").view(40, 3) ** 2).sin()
    y, theta = (X[:, 0] > 0).to(dtype), np.array([0.5, -7.0, 2.0, 0.25])
    eta = (X.double() * torch.from_numpy(theta[:-1])).sum(dim=1) + theta[-1]
    rows = Huber(None, y, 1.0) if kind is Huber else kind(None, y)
    values, slopes = rows.to(torch.float64).value_and_slope(eta)
    expected = [values.sum().item(), *(X * slopes[:, None]).sum(dim=0).tolist(), slopes.sum().item()]
    found = np.append(*CompiledPass(DenseDesign(X), rows, 1)(theta))
    return np.allclose(found, expected, 0, 100 * torch.finfo(dtype).eps * slopes.abs().sum().item())


@functools.cache
def library(dtype: torch.dtype) -> Any:
    """The C function for products in ``dtype``, or ``None`` if it was not built or does not load."""
    on_x86 = platform.machine() == "x86_64"
    vectors = torch.backends.cpu.get_cpu_capability().lower() if on_x86 else "plain"
    found = importlib.util.find_spec(f"{__package__}._pass_{vectors}_{8 * dtype.itemsize}")
    if found is None:
        return None
    try:
        loaded = ctypes.CDLL(found.origin)
    except OSError:
        return None
    if hasattr(loaded, "omp_pause_resource_all"):
        # A forked child would wait for ever for its parent's threads. So they are ended, and start afresh.
        os.register_at_fork(before=lambda: loaded.omp_pause_resource_all(1))
    function = loaded.data_pass
    function.argtypes = ctypes.POINTER(_Matrix), ctypes.POINTER(_Loss), _POINTER, _POINTER, ctypes.c_int
    return function
