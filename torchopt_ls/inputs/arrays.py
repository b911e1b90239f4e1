"""Users' data as tensors: checked, and shared rather than copied wherever that is possible."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.ranks import world_size
from ..core.vector import moved, widest_dtype
from ..design.matrix import DenseDesign, Design
from ..design.sparse import SparseDesign
from .frames import as_frame

KEPT = (torch.float32, torch.float64)
HALF = ("float16", "bfloat16")
# Past this many entries, a matrix of these is widened a block at a time, and not as a whole.
FEW_ENTRIES, COMPACT = 2**20, ("bool", "uint8", "int8", "int16", "int32")
TEXT_ADVICE = (
    "To fit a column of labels as categories, give it a categorical type in a table, "
    'as with astype("category") in pandas or cast(pl.Categorical) in polars.'
)


def as_design(name: str, data: Any, names: list[str] | None = None) -> Design:
    """An array, a tensor or a sparse matrix of numbers. A vector is one column."""
    if is_sparse(data):
        return checked(name, _as_sparse(name, data), lambda: names)
    matrix = as_matrix(name, data)
    if matrix.ndim not in (1, 2):
        raise ValueError(f"{name} must be a matrix of rows by columns, got shape {tuple(matrix.shape)}")
    return checked(name, DenseDesign(matrix[:, None] if matrix.ndim == 1 else matrix), lambda: names)


def checked(name: str, design: Design, names: Callable[[], list[str] | None]) -> Design:
    """``names`` is called only for an error, since those of many levels are slow to make."""
    if (place := design.first_non_finite()) is not None:
        row, column = place
        raise ValueError(f"{name} is NaN or infinite at row {row}, column {title(column, names())}")
    return design


def is_sparse(data: Any) -> bool:
    if isinstance(data, Tensor):
        return data.layout != torch.strided
    return hasattr(type(data), "tocsr")


def as_column(name: str, data: Any, rows: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    """One finite number for each row."""
    column = moved(one_per_row(name, as_floats(name, data), rows), device, dtype)
    if not column.sum().isfinite():
        refuse_rows(name, ~column.isfinite(), "is NaN or infinite")
    return column


def as_target(name: str, data: Any, rows: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    """A column in ``dtype``, or in its own if that is wider and the device has it."""
    values = as_floats(name, data)
    return as_column(
        name, values, rows, device, dtype if values.dtype.itemsize <= dtype.itemsize else widest_dtype(device)
    )


def as_amounts(name: str, data: Any, rows: int, device: torch.device, dtype: torch.dtype) -> Tensor | None:
    """Weights or trials: never negative and not all zero. One number stands for every row."""
    if data is None:
        return None
    values = as_floats(name, data)
    column = as_column(name, values.expand(rows) if values.ndim == 0 else values, rows, device, dtype)
    refuse_rows(name, column < 0, "is negative")
    if not column.any() and world_size() == 1:
        raise ValueError(f"{name} is zero in every row")
    return column


def one_per_row(name: str, values: Any, rows: int | None) -> Any:
    """A tensor or array of shape ``(rows,)``, from that or ``(rows, 1)``."""
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise ValueError(f"{name} must have one value for each row, got shape {tuple(values.shape)}")
    if rows is not None and len(values) != rows:
        raise ValueError(f"{name} has length {len(values)}, but there are {rows} rows")
    return values


def refuse_rows(name: str, bad: Tensor, problem: str) -> None:
    if bad.any():
        raise ValueError(f"{name} {problem} at row {int(bad.nonzero()[0, 0])}")


def as_matrix(name: str, data: Any) -> Tensor:
    """As ``as_floats``, but half precision is kept and shared too, and so are many small integers."""
    if isinstance(data, Tensor) or type(data) in (np.ndarray, np.memmap):
        dtype = str(data.dtype).removeprefix("torch.")
        if dtype in HALF or (dtype in COMPACT and math.prod(data.shape) > FEW_ENTRIES):
            return data.detach() if isinstance(data, Tensor) else shared(data)
    return as_floats(name, data)


def as_floats(name: str, data: Any) -> Tensor:
    """float32 and float64 are kept and shared; other numbers become float64."""
    if isinstance(data, Tensor):
        if data.is_complex():
            raise ValueError(f"{name} must be real, got {data.dtype}")
        if data.dtype in KEPT:
            return data.detach()
        return data.detach().to(torch.float32 if data.is_floating_point() else widest_dtype(data.device))
    return shared(as_numbers(name, data))


def as_numbers(name: str, data: Any, title_of: Callable[[int], str] = str) -> np.ndarray:
    """The same for anything but a tensor, as an array."""
    array = as_array(name, data)
    if array.dtype.kind not in "biuf":
        array = _from_objects(
            name, as_array(name, data, object) if array.dtype.kind in "US" else array, title_of
        )
    if array.dtype in (np.float32, np.float64):
        return array
    return array.astype(np.float32 if array.dtype.kind == "f" and array.itemsize <= 4 else np.float64)


def as_array(name: str, data: Any, dtype: Any = None) -> np.ndarray:
    if isinstance(data, Tensor):
        narrow = data.is_floating_point() and data.dtype not in KEPT  # NumPy has no bfloat16
        return (data.float() if narrow else data).to_dense().numpy(force=True)
    if isinstance(data, np.ma.MaskedArray) and np.ma.is_masked(data):
        raise ValueError(f"{name} has a masked value at row {np.argwhere(data.mask)[0][0]}")
    if (frame := as_frame(name, data)) is not None and frame.shape[1] == 1:
        data = frame.values(0) if frame.vector else frame.values(0)[:, None]
    try:
        return np.asarray(data, dtype=dtype)
    except ValueError as error:
        lengths = [np.size(np.asarray(row, dtype=object)) for row in data]
        row = next((index for index, size in enumerate(lengths) if size != lengths[0]), 0)
        raise ValueError(f"{name} has rows of unequal length, the first at row {row}") from error


def shared(array: np.ndarray) -> Tensor:
    if any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.copy()
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings():  # nothing writes to the data, so read-only memory is safe
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)


def _from_objects(name: str, array: np.ndarray, title_of: Callable[[int], str]) -> np.ndarray:
    """Mixed pandas columns arrive as objects, which may all be numbers."""
    if array.dtype.kind != "O":
        where = f" in column {title_of(0)}" if array.ndim == 2 else ""
        raise ValueError(f"{name} must hold real numbers, got {array.dtype}{where}")
    if all(map(_is_number, set(map(type, array.flat)))):
        return array.astype(np.float64)
    place, value = next(item for item in np.ndenumerate(array) if not _is_number(type(item[1])))
    where = f" at row {place[0]}" if place else ""
    if len(place) == 2:
        where += f", column {title_of(place[1])}"
    advice = f". {TEXT_ADVICE}" if len(place) == 2 and isinstance(value, str) else ""
    raise ValueError(f"{name} must hold numbers, but has {value!r}{where}{advice}")


def _is_number(kind: type) -> bool:
    others = str | bytes | np.complexfloating | np.datetime64 | np.timedelta64 | np.ndarray
    return hasattr(kind, "__float__") and not issubclass(kind, others)


def title(column: int, names: list[str] | None) -> str:
    return str(column) if names is None else repr(names[column])


def _as_sparse(name: str, data: Any) -> SparseDesign:
    if len(data.shape) != 2:
        raise ValueError(f"{name} must be a matrix of rows by columns, got shape {tuple(data.shape)}")
    try:
        starts, indices, values = (
            _parts_of_tensor(data) if isinstance(data, Tensor) else _parts_of_scipy(data)
        )
    except (ValueError, IndexError) as error:
        raise ValueError(f"{name} is not a valid sparse matrix: its indices do not fit its shape") from error
    return SparseDesign(starts.to(indices.dtype), indices, as_floats(name, values), data.shape[1])


def _parts_of_tensor(data: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    matrix = (data if data.is_cuda else data.cpu()).detach()  # other devices may have no CSR
    rows, columns = matrix.shape
    if matrix.layout == torch.sparse_csr:
        _check_compressed(matrix.crow_indices(), matrix.col_indices(), len(matrix.values()), rows, columns)
    elif matrix.layout == torch.sparse_csc:
        _check_compressed(matrix.ccol_indices(), matrix.row_indices(), len(matrix.values()), columns, rows)
    elif matrix.layout == torch.sparse_coo:
        matrix = matrix.coalesce()
        _check_range(matrix.indices()[0], rows)
        _check_range(matrix.indices()[1], columns)
    matrix = matrix.to_sparse_csr()
    return (
        matrix.crow_indices().to(data.device),
        matrix.col_indices().to(data.device),
        matrix.values().to(data.device),
    )


def _parts_of_scipy(data: Any) -> tuple[Tensor, Tensor, np.ndarray]:
    """SciPy sorts and compacts in place, even in calls that only read. A matrix that it may is copied."""
    rows, columns = data.shape
    if data.format in ("csr", "csc"):
        shape = (rows, columns) if data.format == "csr" else (columns, rows)
        _check_compressed(shared(data.indptr), shared(data.indices), len(data.data), *shape)
    elif data.format == "coo":
        _check_range(shared(data.row), rows)
        _check_range(shared(data.col), columns)
    elif data.format == "bsr":
        copy.copy(data).check_format(full_check=True)
    csr = data.tocsr()
    if not (csr.has_canonical_format and csr.data.all() and csr.indptr[-1] == len(csr.data)):
        csr = csr.copy()
        csr.sum_duplicates()
    return shared(csr.indptr), shared(csr.indices), csr.data


def _check_compressed(starts: Tensor, indices: Tensor, values: int, lines: int, length: int) -> None:
    """Conversions and the compiled pass trust these indices."""
    if len(starts) != lines + 1 or starts[0] != 0 or (starts.diff() < 0).any():
        raise ValueError("bad starts")
    if not starts[-1] <= len(indices) == values:
        raise ValueError("too few values")
    _check_range(indices, length)


def _check_range(indices: Tensor, length: int) -> None:
    if len(indices) and not 0 <= indices.min() <= indices.max() < length:
        raise ValueError("an index is out of range")
