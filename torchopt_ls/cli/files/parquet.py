"""A Parquet file, through pyarrow. Its text is judged as a CSV file's is."""

from __future__ import annotations

import contextlib
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...inputs.labels import quoted
from .. import CommandError
from ..words import flag_for, tidy
from .base import MAX_BYTES, MAX_COLUMNS, Block, File, Form, Forms, too_large

BLOCK_CELLS = 2**20


class ParquetFile(File):
    unit = "row"

    def __init__(self, path: Path, name: str) -> None:
        try:
            import pyarrow.parquet
        except ImportError as error:
            raise CommandError(
                f"{name} is Parquet, which needs the parquet extra: pip install pyarrow"
            ) from error
        self.arrow = pyarrow
        self.name = name
        with self._reading():
            self._check_size(pyarrow.parquet.read_metadata(path))
            schema = pyarrow.parquet.read_schema(path)
            # Text that repeats stays packed, as it is on the disk.
            flat = [column.name for column in schema if not pyarrow.types.is_nested(column.type)]
            self.file = pyarrow.parquet.ParquetFile(path, read_dictionary=flat)
        self.header = [tidy(column) for column in schema.names]
        stored = (schema.pandas_metadata or {}).get("index_columns", [])
        self.index = frozenset(place for place, column in enumerate(schema.names) if column in stored)

    def blocks(self, forms: Forms) -> Generator[Block, None, None]:
        row = 1
        with self._reading():
            for batch in self.file.iter_batches(max(BLOCK_CELLS // len(self.header), 64)):
                columns = {
                    place: self._cells(batch.column(place), place, form) for place, form in forms().items()
                }
                yield Block(row + np.arange(len(batch)), columns)
                row += len(batch)

    def close(self) -> None:
        self.file.close()

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (self.arrow.ArrowException, OSError) as error:
            raise CommandError(f"{self.name} cannot be read as Parquet: {error}") from error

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
        types, kind = self.arrow.types, column.type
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
