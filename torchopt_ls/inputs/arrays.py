"""Users' data as tensors: checked, and shared rather than copied wherever that is possible."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.ranks import world_size
from ..core.vector import moved, widest_dtype
from ..design.matrix import DenseDesign, StoredDesign
from ..design.sparse import SparseDesign

KEPT = (torch.float32, torch.float64)


def as_design(name: str, data: Any) -> tuple[StoredDesign, list[str] | None]:
    """A matrix, and its column names if it has any. A vector is one column."""
    labels = getattr(data, "columns", None)
    names = None if labels is None else [str(label) for label in labels]
    if names is None and isinstance(getattr(data, "name", None), str):
        names = [data.name]
    if hasattr(data, "tocsr") or (isinstance(data, Tensor) and data.layout != torch.strided):
        design: StoredDesign = _as_sparse(name, data)
    else:
        matrix = as_floats(name, data, names)
        if matrix.ndim not in (1, 2):
            raise ValueError(f"{name} must be a matrix of rows by columns, got shape {tuple(matrix.shape)}")
        design = DenseDesign(matrix[:, None] if matrix.ndim == 1 else matrix)
    if design.rows == 0 and world_size() == 1:  # one rank's share of the rows may be empty
        raise ValueError(f"{name} has no rows")
    if (place := design.first_non_finite()) is not None:
        row, column = place
        raise ValueError(f"{name} is NaN or infinite at row {row}, column {_title(column, names)}")
    return design, names


def as_column(name: str, data: Any, rows: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    """One finite number for each row."""
    column = moved(one_per_row(name, as_floats(name, data), rows), device, dtype)
    if not column.sum().isfinite():
        refuse_rows(name, ~column.isfinite(), "is NaN or infinite")
    return column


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


def as_floats(name: str, data: Any, columns: list[str] | None = None) -> Tensor:
    """float32 and float64 are kept and shared; other numbers become float64."""
    if isinstance(data, Tensor):
        if data.is_complex():
            raise ValueError(f"{name} must be real, got {data.dtype}")
        if data.dtype in KEPT:
            return data.detach()
        return data.detach().to(torch.float32 if data.is_floating_point() else widest_dtype(data.device))
    kinds = (
        {getattr(dtype, "kind", "O") for dtype in data.dtypes}
        if hasattr(data, "iloc") and data.ndim == 2
        else {"O"}
    )
    # A frame that mixes floats with dummies would otherwise become an array of objects.
    mixed = len(kinds) > 1 and kinds <= set("biuf")
    array = data.to_numpy(np.float64, na_value=np.nan) if mixed else as_array(name, data)
    if array.dtype.kind not in "biuf":
        array = _from_objects(
            name, as_array(name, data, object) if array.dtype.kind in "US" else array, columns
        )
    if array.dtype not in (np.float32, np.float64):
        array = array.astype(np.float32 if array.dtype.kind == "f" and array.itemsize <= 4 else np.float64)
    return shared(array)


def as_array(name: str, data: Any, dtype: Any = None) -> np.ndarray:
    if isinstance(data, Tensor):
        return data.detach().cpu().numpy()
    if isinstance(data, np.ma.MaskedArray) and np.ma.is_masked(data):
        raise ValueError(f"{name} has a masked value at row {np.argwhere(data.mask)[0][0]}")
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


def _from_objects(name: str, array: np.ndarray, columns: list[str] | None) -> np.ndarray:
    """Mixed pandas columns arrive as objects, which may all be numbers."""
    if array.dtype.kind != "O":
        raise ValueError(f"{name} must hold real numbers, got {array.dtype}")
    if all(map(_is_number, set(map(type, array.flat)))):
        return array.astype(np.float64)
    place, value = next(item for item in np.ndenumerate(array) if not _is_number(type(item[1])))
    where = f" at row {place[0]}" if place else ""
    if len(place) == 2:
        where += f", column {_title(place[1], columns)}"
    raise ValueError(f"{name} must hold numbers, but has {value!r}{where}")


def _is_number(kind: type) -> bool:
    return hasattr(kind, "__float__") and not issubclass(
        kind, str | bytes | np.complexfloating | np.datetime64
    )


def _title(column: int, names: list[str] | None) -> str:
    return str(column) if names is None else repr(names[column])


def _as_sparse(name: str, data: Any) -> SparseDesign:
    if len(data.shape) != 2:
        raise ValueError(f"{name} must be a matrix of rows by columns, got shape {tuple(data.shape)}")
    if isinstance(data, Tensor):
        matrix = data.detach().to_sparse_csr()
        starts, indices, values = matrix.crow_indices(), matrix.col_indices(), matrix.values()
    else:
        csr = data.tocsr()
        starts, indices, values = shared(csr.indptr), shared(csr.indices), csr.data
    columns = data.shape[1]
    # The fused kernel trusts these indices.
    in_range = not len(indices) or 0 <= indices.min() <= indices.max() < columns
    if not (in_range and starts[0] == 0 and starts[-1] <= len(indices) and (starts.diff() >= 0).all()):
        raise ValueError(f"{name} is not a valid CSR matrix: its indices do not fit its shape")
    return SparseDesign(starts.to(indices.dtype), indices, as_floats(name, values), columns)
