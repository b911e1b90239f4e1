"""A text file's delimiter and header, from its first lines."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

from .. import CommandError
from ..words import tidy
from .rows import Row, split_rows

SAMPLE_ROWS = 200
DELIMITERS = "\t;,|"


@dataclass
class Layout:
    """How the first rows look under one delimiter.

    Attributes:
        first: the header, or in a file that has none its first row.
        matches: how many of the wanted names it has.
        rows: those that are not empty.
    """

    delimiter: str
    first: Row
    matches: int
    rows: list[Row]

    @property
    def above(self) -> list[Row]:
        return [row for row in self.rows if row.line < self.first.line]

    @property
    def below(self) -> list[Row]:
        return [row for row in self.rows if row.line > self.first.line]

    @property
    def has_row_names(self) -> bool:
        """R's write.table gives no name to its first column, so that the header is one cell short."""
        below = [row.cells for row in self.below]
        if not below or any(len(cells) != len(self.first.cells) + 1 for cells in below):
            return False
        names = {cells[0] for cells in below}
        measured = any(re.fullmatch(r"-?\d+[.,]\d+", name) for name in names)
        return len(names) == len(below) and not measured and any(cells[-1].strip() for cells in below)

    @property
    def regularity(self) -> float:
        """The share of the rows that match the header."""
        width = len(self.first.cells) + int(self.has_row_names)
        return sum(len(row.cells) == width for row in self.below) / max(len(self.below), 1)

    def header(self) -> list[str]:
        names = [tidy(cell) for cell in self.first.cells]
        if self.has_row_names:
            return ["", *names]
        while not names[-1] and all(not "".join(row.cells[len(names) - 1 :]).strip() for row in self.rows):
            names.pop()  # a delimiter at the end of the line
        return names


def find_layout(
    lines: list[str], delimiter: str | None, wanted: Collection[str], least: int
) -> Layout | None:
    """The first row has at least ``least`` cells. With no ``wanted`` names, it need not be a header."""
    declared = re.fullmatch(r'"?sep=(.)"?[,;]*', lines[0].rstrip("\r\n")) if lines else None
    if declared:
        lines = ["\n", *lines[1:]]
    chosen = delimiter or (declared[1] if declared else None)
    names = {tidy(name).casefold() for name in wanted}
    layouts = [layout for each in chosen or DELIMITERS if (layout := _layout(lines, each, names, least))]

    def merit(layout: Layout) -> tuple[int, bool, float, int]:
        width = len(layout.first.cells)
        # Without names to go by, decimal commas would make the comma look best.
        return layout.matches, width > 1, layout.regularity, width if names else 0

    best = max(layouts, key=merit, default=None)
    # Spaces are everywhere, so they are the last resort.
    spaced = None if chosen else _layout(lines, " ", names, least)
    if spaced and spaced.regularity > 0.9 and (best is None or (spaced.matches and not best.matches)):
        return spaced
    return best


def _layout(lines: list[str], delimiter: str, names: set[str], least: int) -> Layout | None:
    rows: list[Row] = []
    with contextlib.suppress(CommandError):  # which the true delimiter raises again, when all is read
        rows += itertools.islice(
            (row for row in split_rows(lines, delimiter) if not row.is_empty), SAMPLE_ROWS
        )
    filled = {row.line: sum(bool(cell.strip()) for cell in row.cells) for row in rows}
    matches = {row.line: len(names & {tidy(cell).casefold() for cell in row.cells}) for row in rows}
    wide = [row for row in rows if (filled[row.line] if names else len(row.cells)) >= least]
    if not wide:
        return None
    most = max(matches[row.line] for row in wide)
    choices = [row for row in wide if matches[row.line] == most]
    if names:
        # A title has few cells. A header may lack one name, as that of a saved index.
        usual = max(Counter(filled.values()).items(), key=lambda pair: pair[::-1])[0]
        choices = [row for row in choices if filled[row.line] >= usual - 1] or choices
    return Layout(delimiter, choices[0], most, rows)
