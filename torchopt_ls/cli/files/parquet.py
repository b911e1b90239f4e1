"""A Parquet file, through pyarrow. Its text is judged as a CSV file's is."""

from __future__ import annotations

import base64
import contextlib
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...inputs.labels import listing, quoted
from .. import CommandError
from ..words import flag_for, tidy
from .base import MAX_BYTES, MAX_COLUMNS, Block, Declared, File, Form, Forms, too_large

BLOCK_CELLS = 2**20
TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
PRECISIONS = {"halffloat": np.float16, "float": np.float32}


class ParquetFile(File):
    unit = "row"

    def __init__(self, path: Path, name: str) -> None:
        self.name = name
        self.arrow = arrow = _pyarrow(name)
        with self._reading():
            metadata = arrow.parquet.read_metadata(path)
            self._check_size(metadata)
            schema = arrow.parquet.read_schema(path)
            # Text that repeats stays packed, as it is on the disk.
            texts = [each.name for each in schema if each.type in (arrow.string(), arrow.large_string())]
            self.file = arrow.parquet.ParquetFile(path, read_dictionary=texts)
            self.header = [tidy(column) for column in schema.names]
            self.from_pandas = schema.pandas_metadata is not None
            stored = (schema.pandas_metadata or {}).get("index_columns", [])
            self.index = frozenset(place for place, column in enumerate(schema.names) if column in stored)
            # Only the writer's own schema shows categories that are numbers.
            if written := (metadata.metadata or {}).get(b"ARROW:schema"):
                written = arrow.ipc.read_schema(arrow.py_buffer(base64.b64decode(written)))
            self.types = (written if written and written.names == schema.names else schema).types
            described = (schema.pandas_metadata or {}).get("columns", [])
            periods = {
                each["field_name"] for each in described if str(each.get("numpy_type")).startswith("period")
            }
        # Whether each has been read.
        self.periods = {place: False for place, column in enumerate(schema.names) if column in periods}
        self.orders: dict[int, list[str]] = {}

    def declared(self, place: int) -> Declared:
        types, kind = self.arrow.types, self.types[place]
        if types.is_dictionary(kind):
            return Declared(levels=self.orders.get(place, []) if kind.ordered or self.from_pandas else [])
        if types.is_duration(kind):
            return Declared(ticks=TICKS[kind.unit])
        return Declared(precision=PRECISIONS.get(str(kind), float))

    def blocks(self, forms: Forms) -> Generator[Block, None, None]:
        row = 1
        with self._reading():
            for batch in self.file.iter_batches(max(BLOCK_CELLS // len(self.header), 64)):
                columns = {
                    place: self._cells(batch.column(place), place, form) for place, form in forms().items()
                }
                yield Block(row + np.arange(len(batch)), columns)
                row += len(batch)

    def notes(self) -> list[str]:
        names = [self.names[place] for place, read in self.periods.items() if read]
        advice = "To score another kind of file, convert them with to_timestamp() first."
        return [f"Read as the number of periods since 1970: {listing(names)}. {advice}"] if names else []

    def close(self) -> None:
        self.file.close()

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (CommandError, MemoryError):
            raise
        except Exception as error:  # each kind of damage has an error of its own
            cause = f"{' '.join(str(error).split())} (pyarrow {self.arrow.__version__})"
            raise CommandError(f"{self.name} cannot be read as Parquet: {cause}") from error

    def _check_size(self, metadata: Any) -> None:
        if not 0 < metadata.num_columns <= MAX_COLUMNS:
            raise CommandError(
                f"{self.name} has {metadata.num_columns:,} columns, and the limit is {MAX_COLUMNS:,}"
            )
        size = 0
        for group in map(metadata.row_group, range(metadata.num_row_groups)):
            for column in map(group.column, range(group.num_columns)):
                size += max(column.total_uncompressed_size, 8 * column.num_values)
        if size > MAX_BYTES:
            raise too_large(self.name, f"{size:,} bytes when it is unpacked")

    def _cells(self, column: Any, place: int, form: Form) -> np.ndarray | Sequence[str]:
        column = getattr(column, "storage", column)  # of an extension type
        if place in self.periods:
            self.periods[place] = True
        types, kind = self.arrow.types, column.type
        if types.is_dictionary(kind) and types.is_dictionary(self.types[place]) and place not in self.orders:
            self.orders[place] = list(map(tidy, self._texts(column.dictionary)))
        if types.is_duration(kind):
            seconds = column.cast("int64").to_numpy(zero_copy_only=False) / TICKS[kind.unit]
            if form is not Form.TEXT:
                return seconds
            return ["" if np.isnan(value) else f"{value:.15g} seconds" for value in seconds]
        if form is not Form.TEXT and types.is_nested(kind):
            name = self.names[place]
            raise CommandError(
                f"column {quoted(name)} has the type {kind}. Leave it out with {flag_for('--drop', name)}."
            )
        if form is not Form.TEXT and (
            types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind)
        ):
            numbers = column.cast(self.arrow.float64(), safe=False).to_numpy(zero_copy_only=False)
            if not np.isinf(numbers).any():
                return numbers
        return self._texts(column)

    def _texts(self, column: Any) -> list[str]:
        if self.arrow.types.is_dictionary(column.type):
            texts = np.array([*self._texts(column.dictionary), ""], object)
            return texts[column.indices.cast("int64").fill_null(-1).to_numpy()].tolist()
        with contextlib.suppress(self.arrow.ArrowNotImplementedError, self.arrow.ArrowInvalid):
            column = column.cast(self.arrow.string())
        return ["" if value is None else str(value) for value in column.to_pylist()]


def _pyarrow(name: str) -> Any:
    try:
        import pyarrow.ipc
        import pyarrow.parquet
    except Exception as error:  # one that was built for another NumPy raises errors of several kinds
        if isinstance(error, ModuleNotFoundError) and error.name in ("pyarrow", "pyarrow.parquet"):
            cause = "needs the parquet extra: pip install pyarrow"
        else:
            cause = f"needs pyarrow, and the one installed does not load: {error}. Try pip install -U pyarrow"
        raise CommandError(f"{name} is Parquet, which {cause}") from error
    return pyarrow
