"""Splits lines into cells: by NumPy's reader where they are regular, and else by the csv module."""

from __future__ import annotations

import contextlib
import csv
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .. import CommandError
from .base import Form

MAX_CELL = 2**24  # characters
DTYPES = {Form.TEXT: "O", Form.UNKNOWN: "O", Form.WHOLE: "i8", Form.DECIMAL: "f8"}


class Row(NamedTuple):
    line: int
    last_line: int
    cells: list[str]

    @property
    def is_empty(self) -> bool:
        cells = self.cells
        return not cells or not (cells[0].strip("\x1a\ufeff").strip() or "".join(cells[1:]).strip())


@contextlib.contextmanager
def long_cells() -> Iterator[None]:
    """The csv module's limit is a global setting."""
    limit = csv.field_size_limit(MAX_CELL)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


def split_rows(lines: Iterable[str], delimiter: str, line: int = 1) -> Iterator[Row]:
    """``line`` is the number of the first. No line is taken before its row is asked for."""
    own: list[str] = []

    def noted() -> Iterator[str]:
        for text in lines:
            own.append(text)
            yield text
        if own:
            raise csv.Error("a quote is not closed")

    try:
        for cells in csv.reader(noted(), delimiter=delimiter, skipinitialspace=True):
            if len(own) > 1 and _has_swallowed_rows(own, cells, delimiter):
                raise csv.Error("a quote is not closed")
            yield Row(line, line + len(own) - 1, cells)
            line += len(own)
            own.clear()
    except csv.Error as error:
        raise CommandError(f"line {line} cannot be read: {error}. Check its quotes.") from error


def _has_swallowed_rows(lines: list[str], cells: list[str], delimiter: str) -> bool:
    """Whether a cell runs over several lines only because a later quote was taken to close it."""
    for cell in cells:
        if "\n" in cell or "\r" in cell:
            properly = re.escape('"' + cell.rstrip(" ").replace('"', '""')) + ' *"'
            if not re.search(properly, "".join(lines)):
                return True
    least = max(len(cells) - 1, 1)
    return all(line.count(delimiter) >= least for line in lines if line.strip())


def split_in_bulk(
    lines: list[str], delimiter: str, width: int, forms: Mapping[int, Form]
) -> dict[int, np.ndarray | Sequence[str]] | None:
    """The wanted columns, or ``None`` unless each line is a row, and each cell has the form expected."""
    text = "".join(lines)
    if lines[-1].count('"') % 2 or (delimiter != " " and ' "' in text):
        return None
    dtypes = {place: DTYPES[form] for place, form in forms.items()}
    if "i8" in dtypes.values() and _has_leading_zero(text, delimiter):
        dtypes = {place: dtype.replace("i8", "O") for place, dtype in dtypes.items()}
    if set(dtypes.values()) <= {"O"}:  # there is nothing to gain, and an empty row would pass
        return None
    fields = [(str(place), dtypes.get(place, "U1")) for place in range(width)]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # before NumPy 2.3, 1.5 as an integer only warns
            table = np.loadtxt(lines, fields, comments=None, delimiter=delimiter, quotechar='"', ndmin=1)
    except (ValueError, Warning):
        return None
    columns: dict[int, np.ndarray | Sequence[str]] = {}
    for place, dtype in dtypes.items():
        cells = table[str(place)]
        columns[place] = cells.tolist() if dtype == "O" else cells.astype(float)
        if dtype == "f8" and not np.isfinite(columns[place]).all():
            return None
    return columns if len(table) == len(lines) else None


def _has_leading_zero(text: str, delimiter: str) -> bool:
    """Whether some cell may be like 02139, which would lose its zero as a number."""
    codes = np.frombuffer(f"\n{text}".encode(), np.uint8)
    before, zero, after = codes[:-2], codes[1:-1], codes[2:]
    # From "+" to ":" are the digits, and the marks within numbers, dates and times.
    starts = (before < ord("+")) | (before > ord(":")) | (before == delimiter.encode()[-1])
    return bool((starts & (zero == ord("0")) & (after >= ord("0")) & (after <= ord("9"))).any())
