"""The record of a model's columns. It turns the first table, and every later one, into a data matrix."""

from __future__ import annotations

import warnings
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from ..core import checks
from ..core.ranks import world_size
from ..core.records import depth_of_caller
from ..design.matrix import DenseDesign, Design
from ..design.sparse import SparseDesign
from . import arrays, labels
from .frames import Frame, as_table

# Indicators are stored sparsely once they make more than so many columns, and this many times the table's.
FEW_COLUMNS, SPARSE_GROWTH = 64, 4


@dataclass(frozen=True)
class Schema:
    """A column is numeric unless it has ``levels``.

    Attributes:
        width: the columns of the user's table.
        names: theirs, if they have any.
        levels: those of each categorical column, by its position.
        baseline: whether the first level has no indicator, since an intercept stands for it.
    """

    width: int
    names: list[str] | None = None
    levels: dict[int, list[Any]] = field(default_factory=dict)
    baseline: bool = True

    @property
    def columns(self) -> int:
        """Of the data matrix."""
        return self.width + sum(len(levels[self.baseline :]) - 1 for levels in self.levels.values())

    def source_names(self) -> list[str]:
        return self.names or [f"x{column}" for column in range(self.width)]

    def column_names(self) -> list[str]:
        """Of the data matrix. An indicator is called ``name[level]``."""
        return [
            expanded
            for column, name in enumerate(self.source_names())
            for expanded in (
                [f"{name}[{level}]" for level in self.levels[column][self.baseline :]]
                if column in self.levels
                else [name]
            )
        ]

    def indicator_groups(self) -> list[range]:
        """For each categorical column in order, its columns in the data matrix."""
        groups, start = [], 0
        for column in range(self.width if self.levels else 0):
            size = len(self.levels[column][self.baseline :]) if column in self.levels else 1
            if column in self.levels:
                groups.append(range(start, start + size))
            start += size
        return groups

    def read(self, X: Any) -> Design:
        """New rows, checked against this record. With several columns, a vector is one row."""
        frame = as_table(X, self.names or ())
        if frame is not None and frame.vector and self.width > 1:
            X, frame = self._row_from(frame), None
        if frame is not None:
            same = self.names is None or frame.names in (None, self.names)
            return self.from_frame(frame if same else frame.take(self._order(frame.names or [])))
        if not self.levels or arrays.is_sparse(X) or isinstance(X, torch.Tensor):
            matrix = X if arrays.is_sparse(X) else self._as_rows(arrays.as_matrix("X", X))
        else:
            matrix = self._as_rows(arrays.as_array("X", X, None if isinstance(X, np.ndarray) else object))
        if self.levels and not arrays.is_sparse(matrix) and self._holds_levels(matrix):
            table = arrays.as_array("X", matrix)
            parts = [self._entries(column, table[:, column]) for column in range(self.width)]
            return self.assemble(parts, len(table))
        design = arrays.as_design("X", matrix)
        self._require_width(design.columns, self.columns)
        return design

    def is_data_matrix(self, tensor: torch.Tensor) -> bool:
        """Whether its last dimension holds the columns of the data matrix, which need no encoding."""
        return tensor.shape[-1:] == (self.columns,) and not (self.levels and self._holds_levels(tensor))

    def _as_rows(self, matrix: Any) -> Any:
        return matrix if matrix.ndim != 1 else matrix[:, None] if self.width == 1 else matrix[None]

    def _holds_levels(self, matrix: Any) -> bool:
        """Whether an array has the table's own columns, and not those of the data matrix."""
        if matrix.ndim != 2 or matrix.shape[1] != self.width:
            return False
        textual = any(isinstance(levels[0], str) for levels in self.levels.values())
        numeric = isinstance(matrix, torch.Tensor) or matrix.dtype.kind in "biuf"
        return not (self.width == self.columns and textual and numeric)

    def _row_from(self, frame: Frame) -> np.ndarray:
        """A pandas Series has the names of the columns as its index."""
        values, index = frame.values(0), frame.row_labels
        if self.names is None or index is None or not any(isinstance(label, str) for label in index):
            return values
        return values[self._order([str(label) for label in index])]

    def _order(self, given: list[str]) -> list[int]:
        """Where each of the model's columns is."""
        known = self.names or []
        if given == known:
            return list(range(self.width))
        if len(given) == self.width == 1:
            message = f"X has the column {given[0]!r}, but the model was built with {known[0]!r}."
            warnings.warn(message, UserWarning, stacklevel=depth_of_caller())
            return [0]
        faults = {
            "has {} more than once": [name for name, count in Counter(given).items() if count > 1],
            "has {}, which the model does not": list(set(given) - set(known)),
            "lacks {}": list(set(known) - set(given)),
        }
        if found := [text.format(labels.listing(sorted(names))) for text, names in faults.items() if names]:
            raise ValueError(
                f"X has {len(given)} columns, and the model has {self.width}: {labels.listing(known)}. "
                f"X {'; and '.join(found)}."
            )
        self._require_width(len(given), self.width)
        return labels.positions("X", known, given)

    def _require_width(self, found: int, expected: int) -> None:
        if found != expected:
            indicators = f" ({self.columns} with its indicators)" if self.columns != self.width else ""
            raise ValueError(f"X has {found} columns, but the model has {self.width}{indicators}")

    def from_frame(self, frame: Frame, may_be_sparse: bool = True) -> Design:
        self._require_width(frame.shape[1], self.width)
        if not self.levels and (matrix := frame.floats()) is not None:
            return arrays.as_design("X", matrix, self.names)
        if may_be_sparse and len(stored := frame.sparse_columns()) > max(FEW_COLUMNS, self.width / 2):
            return arrays.checked("X", self._from_sparse_frame(frame, stored), self.column_names)
        parts = [self._column(frame, column) for column in range(self.width)]
        return self.assemble(parts, frame.shape[0], may_be_sparse)

    def _column(self, frame: Frame, column: int) -> np.ndarray:
        if column in self.levels:
            return self._indicators(column, *_categories(frame, column, self.names))
        return self._entries(column, frame.values(column))

    def _from_sparse_frame(
        self, frame: Frame, stored: dict[int, tuple[np.ndarray, np.ndarray]]
    ) -> SparseDesign:
        entries, start = [], 0
        for column in range(self.width):
            if column in self.levels:
                codes = self._column(frame, column)
                rows = np.flatnonzero(codes >= 0)
                entries.append((rows, start + codes[rows], np.ones(len(rows), np.float32)))
                start += len(self.levels[column][self.baseline :])
            else:
                rows, values = stored.get(column) or (np.arange(frame.shape[0]), frame.values(column))
                entries.append((rows, np.full(len(rows), start), self._entries(column, values)))
                start += 1
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        order = rows.argsort(kind="stable")
        starts = np.append(0, np.bincount(rows, minlength=frame.shape[0]).cumsum())
        parts = [torch.from_numpy(part) for part in (starts, columns[order], values[order])]
        return SparseDesign(parts[0], parts[1], parts[2], self.columns)

    def assemble(
        self, parts: list[np.ndarray], rows: int, may_be_sparse: bool = True, few: int = FEW_COLUMNS
    ) -> Design:
        """From each column's floats or, if it is categorical, each row's indicator, with -1 for none.

        Up to ``few`` columns, the matrix is dense.
        """
        numeric = [part for column, part in enumerate(parts) if column not in self.levels]
        single = bool(numeric) and all(part.dtype == np.float32 for part in numeric)
        sizes = [len(self.levels[j][self.baseline :]) if j in self.levels else 1 for j in range(self.width)]
        starts, dtype = np.cumsum([0, *sizes]).tolist(), np.float32 if single else np.float64
        sparse = self.columns > max(few, SPARSE_GROWTH * self.width)
        if sparse and not may_be_sparse:
            advice = "This model needs a dense matrix: merge rare levels."
            checks.matrix_fits("X", rows, self.columns, torch.float64, checks.MAX_BYTES, advice)
        build = _sparse if sparse and may_be_sparse else _dense
        return arrays.checked("X", build(parts, starts, rows, dtype), self.column_names)

    def _entries(self, column: int, values: np.ndarray) -> np.ndarray:
        name = arrays.title(column, self.names)
        if column not in self.levels:
            return arrays.as_numbers("X", values[:, None], lambda _: name)[:, 0]
        return self._indicators(column, *labels.encode(f"X, in column {name},", values))

    def _indicators(self, column: int, found: list[Any], codes: np.ndarray) -> np.ndarray:
        name = arrays.title(column, self.names)
        position = {level: index - self.baseline for index, level in enumerate(self.levels[column])}
        for code, level in enumerate(found):
            if labels.plain(level) not in position:
                raise ValueError(
                    f"X has the new level {level!r} at row {np.argmax(codes == code)}, column {name}. "
                    f"The model knows {labels.listing(self.levels[column])}."
                )
        return np.array([position[labels.plain(level)] for level in found], np.int64)[codes]


@dataclass
class EncodedTable:
    """A table that has been read already, which a model takes as its ``X``."""

    design: Design
    schema: Schema


def first_table(X: Any, intercept: bool, may_be_sparse: bool) -> tuple[Design, Schema]:
    """The data matrix of a new model, and the record of its columns."""
    if isinstance(X, EncodedTable):
        return X.design, X.schema
    if (frame := as_table(X)) is None:
        design = arrays.as_design("X", X)
        schema = Schema(design.columns)
    else:
        levels = {column: _levels(frame, column) for column in frame.categorical()}
        schema = Schema(frame.shape[1], frame.names, levels, intercept)
        design = schema.from_frame(frame, may_be_sparse)
    if not design.rows and world_size() == 1:  # one rank's share of the rows may be empty
        raise ValueError("X has no rows")
    return design, schema


def _levels(frame: Frame, column: int) -> list[Any]:
    """Those that occur. One rank of several keeps all that are declared, since another may have them."""
    declared = frame.declared_levels(column)
    found = [labels.plain(level) for level in _categories(frame, column, frame.names)[0]]
    if declared is None:
        return found
    present = set(found)
    return [level for level in map(labels.plain, declared) if level in present or world_size() > 1]


def _categories(frame: Frame, column: int, names: list[str] | None) -> tuple[list[Any], np.ndarray]:
    """As ``labels.encode``. Where the column is stored as integers, one row's label is read for each."""
    name = f"X, in column {arrays.title(column, names)},"
    if (keys := frame.keys(column)) is None:
        return labels.encode(name, frame.values(column))
    distinct, codes = labels.encode(name, keys)
    rows = np.empty(len(distinct), np.int64)
    rows[codes] = np.arange(len(codes))
    found, places = labels.encode(name, frame.cells(rows, column))
    return found, places[codes]


def _dense(parts: list[np.ndarray], starts: list[int], rows: int, dtype: type) -> DenseDesign:
    matrix: np.ndarray = np.zeros((rows, starts[-1]), dtype, order="F")
    for part, start in zip(parts, starts, strict=False):
        if part.dtype.kind == "f":
            matrix[:, start] = part
        else:
            marked = np.flatnonzero(part >= 0)
            matrix[marked, start + part[marked]] = 1
    return DenseDesign(torch.from_numpy(matrix))


def _sparse(parts: list[np.ndarray], starts: list[int], rows: int, dtype: type) -> SparseDesign:
    kind = np.int32 if max(rows * len(parts), starts[-1]) < 2**31 else np.int64
    values: np.ndarray = np.empty((rows, len(parts)), dtype)
    indices = np.empty(values.shape, kind)
    for column, (part, start) in enumerate(zip(parts, starts, strict=False)):
        numeric = part.dtype.kind == "f"
        values[:, column], indices[:, column] = (part, start) if numeric else (part >= 0, start + part)
    kept = values != 0
    edges = np.append(0, kept.sum(axis=1).cumsum()).astype(kind)
    return SparseDesign(
        torch.from_numpy(edges), torch.from_numpy(indices[kept]), torch.from_numpy(values[kept]), starts[-1]
    )
