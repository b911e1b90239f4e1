"""Splits any lines into cells, by the csv module, and notices a quote that is not closed."""

from __future__ import annotations

import contextlib
import csv
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from .. import CommandError

MAX_CELL = 2**24  # characters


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
        advice = f"Check its quotes.{on_backslashes(own)}"
        raise CommandError(f"line {line} cannot be read: {error}. {advice}") from error


def on_backslashes(texts: list[str]) -> str:
    """Advice for an error, where Spark or a database may have escaped a quote or a delimiter."""
    if not any("\\" in text for text in texts):
        return ""
    return ' It has a backslash, which is not read as an escape: within quotes, write a quote as "".'


def _has_swallowed_rows(lines: list[str], cells: list[str], delimiter: str) -> bool:
    """Whether a cell runs over several lines only because a later quote was taken to close it."""
    whole = "".join(lines)
    for cell in cells:
        if "\n" in cell or "\r" in cell:
            as_written = '"' + cell.rstrip(" ").replace('"', '""')
            if not any(rest.lstrip(" ").startswith('"') for rest in whole.split(as_written)[1:]):
                return True
    least = max(len(cells) - 1, 1)
    return all(line.count(delimiter) >= least for line in lines if line.strip())
