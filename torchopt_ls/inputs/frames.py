"""pandas, polars and Arrow objects, read through narwhals."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import get_pandas, get_pyarrow
from narwhals.exceptions import DuplicateError
from torch import Tensor


@dataclass
class Frame:
    """A table, or with ``vector`` a single column. ``labels`` is ``None`` for a column with no name."""

    table: nw.DataFrame[Any]
    labels: list[Any] | None
    vector: bool = False

    @property
    def names(self) -> list[str] | None:
        return None if self.labels is None else [str(label) for label in self.labels]

    @property
    def shape(self) -> tuple[int, int]:
        return self.table.shape

    @property
    def row_labels(self) -> list[Any] | None:
        """A pandas index."""
        index = nw.maybe_get_index(self.table)
        return None if index is None else index.tolist()

    def take(self, columns: list[int]) -> Frame:
        labels = None if self.labels is None else [self.labels[column] for column in columns]
        return replace(self, table=self.table[:, columns], labels=labels)

    def floats(self) -> np.ndarray | None:
        """The whole table if all its columns have one float dtype. pandas shares it without a copy."""
        kinds = set(self.table.schema.values())
        if kinds not in ({nw.Float32()}, {nw.Float64()}):
            return None
        matrix = self.table.to_numpy()
        # pandas gives objects if Arrow stores some of the columns.
        if matrix.dtype.kind == "O":
            return None
        return matrix.astype(np.float32 if nw.Float32() in kinds else np.float64, copy=False)

    def categorical(self) -> list[int]:
        kinds = self.table.schema.values()
        return [column for column, kind in enumerate(kinds) if isinstance(kind, nw.Categorical | nw.Enum)]

    def values(self, column: int) -> np.ndarray:
        """A missing value is NaN or ``None``."""
        series = self.table[:, column]
        # Arrow's own conversion puts a valid label in place of a missing category.
        if series.dtype.is_numeric() or not series.null_count():
            values = series.to_numpy()
            if series.dtype == nw.Float32:  # which pandas widens, if Arrow stores it
                return values.astype(np.float32, copy=False)
            if values.dtype.kind not in "Mm":
                return values
        values = np.fromiter(series.to_list(), object, len(series))
        values[series.is_null().to_numpy()] = None
        return values

    def sparse_columns(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """For each column that pandas stores without its zeros, the rows and values that it holds."""
        if not self.table.implementation.is_pandas():
            return {}
        native = self.table.to_native()
        places = [place for place, kind in enumerate(native.dtypes) if getattr(kind, "fill_value", None) == 0]
        stored = {place: native.iloc[:, place].array for place in places}
        return {place: (array.sp_index.indices, array.sp_values) for place, array in stored.items()}

    def keys(self, column: int) -> np.ndarray | None:
        """The integers in which a categorical column is stored, if it has no missing value."""
        series, kind = self.table[:, column], self.table.implementation
        if not isinstance(series.dtype, nw.Categorical | nw.Enum) or series.null_count() or not len(series):
            return None
        native = series.to_native()
        if kind.is_polars():
            return native.to_physical().to_numpy()
        if kind.is_pyarrow():
            return native.unify_dictionaries().combine_chunks().indices.to_numpy()
        return native.cat.codes.to_numpy() if hasattr(native, "cat") else None

    def cells(self, rows: np.ndarray, column: int) -> np.ndarray:
        return Frame(self.table[:, [column]][rows.tolist()], None).values(0)

    def declared_levels(self, column: int) -> list[Any] | None:
        """Those of a categorical column, in the user's order. ``None`` if their order is an accident."""
        series, native = self.table[:, column], self.table.to_native()
        if isinstance(series.dtype, nw.Enum):
            return list(series.dtype.categories)
        if self.table.implementation.is_pyarrow():
            chosen = native.schema.pandas_metadata is not None or nw.is_ordered_categorical(series)
        elif (stored := _arrow_column(series)) is not None:
            ordered = stored.type.ordered and stored.num_chunks
            return stored.unify_dictionaries().chunk(0).dictionary.to_pylist() if ordered else None
        else:
            chosen = self.table.implementation.is_pandas_like()
        return series.cat.get_categories().to_list() if chosen else None


def as_frame(name: str, data: Any) -> Frame | None:
    """``None`` for anything but a table or one of its columns."""
    if isinstance(data, np.ndarray | Tensor | list | tuple | float | int):
        return None
    data = _as_narwhals_reads_it(data)
    try:
        found = nw.from_native(data, allow_series=True, pass_through=True)
    except DuplicateError:
        return _with_repeated_names(data)
    if isinstance(found, nw.LazyFrame):
        raise ValueError(f"{name} is a lazy frame: call collect() on it first")
    if isinstance(found, nw.Series):
        named = isinstance(found.name, str) and found.name
        return Frame(found.alias("values").to_frame(), [found.name] if named else None, vector=True)
    return Frame(found, found.columns) if isinstance(found, nw.DataFrame) else None


def as_table(data: Any, known: Collection[str] = ()) -> Frame | None:
    """As ``as_frame``, for a model's ``X``. A stored index is left out, unless it is a ``known`` column."""
    if (frame := as_frame("X", data)) is None:
        return None
    index = _stored_index(frame) - set(known)
    if index:
        frame = frame.take([column for column, name in enumerate(frame.names or []) if name not in index])
    nested = any(kind.is_nested() for kind in frame.table.schema.values())
    return _unnested(frame) if nested else frame


def _unnested(frame: Frame) -> Frame:
    """A column of fixed-size lists becomes the columns ``name[0]``, ``name[1]`` and so on."""
    names: list[str] = []
    columns: list[Any] = []
    for place, name in enumerate(frame.names or ["x"]):
        series = frame.table[:, place]
        if series.dtype.is_nested():
            matrix = _as_matrix(name, series)
            names += [f"{name}[{entry}]" for entry in range(matrix.shape[1])]
            columns += list(np.ascontiguousarray(matrix.T))
        else:
            names.append(name)
            columns.append(series.to_native())
    numbered = {str(place): column for place, column in enumerate(columns)}
    table = nw.from_dict(numbered, backend=frame.table.implementation)
    if table.implementation.is_pyarrow():  # its metadata says whether the order of the levels was chosen
        table = nw.from_native(
            table.to_native().replace_schema_metadata(frame.table.to_native().schema.metadata)
        )
    return Frame(table, None if frame.labels is None else names)


def _as_matrix(name: str, series: nw.Series[Any]) -> np.ndarray:
    kind = series.dtype
    if not isinstance(kind, nw.Array) or len(kind.shape) > 1 or not kind.inner.is_numeric():
        raise ValueError(
            f"X has the nested type {kind} from row 0, column {name!r}. Only a fixed-size list of "
            "numbers, such as a polars Array, can be fitted: cast it to one, or unnest it."
        )
    if series.null_count():
        raise ValueError(f"X is missing at row {series.is_null().arg_true()[0]}, column {name!r}")
    if (stored := _arrow_column(series)) is None:
        return series.to_numpy()
    return stored.combine_chunks().flatten().to_numpy(zero_copy_only=False).reshape(-1, kind.size)


def _stored_index(frame: Frame) -> set[str]:
    """The columns in which pandas wrote its index. Outside Arrow, only an unnamed one can be told."""
    names = {name for name in frame.names or [] if re.fullmatch(r"__index_level_\d+__", name)}
    if frame.table.implementation.is_pyarrow():
        listed = (frame.table.to_native().schema.pandas_metadata or {}).get("index_columns", [])
        names |= {name for name in listed if isinstance(name, str)}  # a range is not stored as a column
    return set() if frame.vector else names


def _arrow_column(series: nw.Series[Any]) -> Any:
    """The chunked array that holds an Arrow column, or a pandas column with an Arrow dtype."""
    native = series.to_native()
    if series.implementation.is_pyarrow():
        return native
    return native.array.__arrow_array__() if hasattr(native.dtype, "pyarrow_dtype") else None


def _as_narwhals_reads_it(data: Any) -> Any:
    pandas, arrow = get_pandas(), get_pyarrow()  # None unless the user has imported them
    if pandas is not None and isinstance(data, pandas.Categorical | pandas.CategoricalIndex):
        return pandas.Series(data)
    if arrow is not None and isinstance(data, arrow.Array):
        return arrow.chunked_array([data])
    if arrow is not None and isinstance(data, arrow.RecordBatch):
        return arrow.Table.from_batches([data])
    return data


def _with_repeated_names(data: Any) -> Frame:
    """pandas and Arrow allow them, and narwhals does not."""
    numbers = [str(column) for column in range(data.shape[1])]
    if nw.dependencies.is_pyarrow_table(data):
        return Frame(nw.from_native(data.rename_columns(numbers)), data.column_names)
    return Frame(nw.from_native(data.set_axis(numbers, axis=1)), list(data.columns))
