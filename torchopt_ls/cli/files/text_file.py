"""A CSV or TSV file as people save it."""

from __future__ import annotations

import argparse
import io
import itertools
from collections.abc import Collection, Generator, Iterator, Mapping
from pathlib import Path
from typing import TextIO

import numpy as np
from tqdm.auto import tqdm

from .. import CommandError
from .base import MAX_COLUMNS, Block, File, Form, Forms
from .bulk import split_in_bulk
from .encoding import WINDOWS, decoded, encoding_of
from .layout import find_layout
from .rows import Row, long_cells, on_backslashes, split_rows

# A file this long gets a progress bar.
LONG_FILE = 2**25
# The characters that show how a file is laid out.
SAMPLE = 2**20
# The characters that are read at once: at least the first, and the second for each column.
BLOCK, BLOCK_PER_COLUMN = 2**20, 2**11


class TextFile(File):
    """With ``every_row``, a row that is empty or does not match the header is kept."""

    def __init__(
        self, path: Path, name: str, options: argparse.Namespace, wanted: Collection[str], every_row: bool
    ) -> None:
        self.path = path
        self.every_row = every_row
        self.has_header = not options.no_header
        self.encoding = options.encoding or encoding_of(path)
        self.guessed = not options.encoding and self.encoding == WINDOWS
        least = 1 if every_row and len(wanted) == 1 else 2
        with long_cells():
            layout = find_layout(self._sample(), options.delimiter, wanted if self.has_header else (), least)
        if layout is None:
            raise CommandError(
                f"{name} has no header with two or more columns. Check it, or give --delimiter."
            )
        self.layout = layout
        self.usual_mark = "," if layout.delimiter == ";" else "."
        self.suggests_mark = layout.delimiter in (",", ";")
        if (width := len(layout.first.cells)) > MAX_COLUMNS:
            raise CommandError(
                f"line {layout.first.line} has {width:,} columns, past the limit of {MAX_COLUMNS:,}"
            )
        self.header = layout.header()
        self.lines_before = layout.first.last_line
        if not self.has_header:
            self.header = [str(place + 1) for place in range(min(len(self.header), width))]
            self.lines_before = layout.first.line - 1
        elif layout.has_row_names:
            self.index = frozenset([0])
        self._empty = 0
        self._spanning: list[int] = []

    def blocks(self, forms: Forms) -> Generator[Block, None, None]:
        self._empty = 0
        self._spanning = []
        size = self.path.stat().st_size
        with long_cells(), decoded(self.path, self.encoding) as text:
            blocks = self._blocks_of(text, forms)
            yield from itertools.islice(blocks, 1)  # a look at the first block alone draws no bar
            with tqdm(desc="reading", total=size, unit="B", unit_scale=True, disable=size < LONG_FILE) as bar:
                for block in blocks:
                    yield block
                    bar.update(text.buffer.tell() - bar.n)
                bar.update(size - bar.n)

    def notes(self) -> list[str]:
        notes = []
        if self.guessed:
            notes.append(f"The file was read as {self.encoding}. If its letters look wrong, give --encoding.")
        if self.layout.above:
            start = "The header is" if self.has_header else "The rows begin"
            notes.append(f"{start} on line {self.layout.first.line}. The text above it was skipped.")
        if self.index:
            notes.append(
                "The header is one cell short, so the first column was taken for row names, as R writes them."
            )
        if self._empty:
            notes.append(f"Rows with nothing but delimiters were skipped: {self._empty:,}.")
        if self._spanning:
            notes.append(
                f"Rows with a quoted cell that runs over several lines: {len(self._spanning):,}. "
                f"The first is on line {self._spanning[0]}."
            )
        return notes

    def where_the_names_are(self) -> str:
        return f"line {self.layout.first.line}" if self.has_header else "the file"

    def advice_on_names(self) -> str:
        advice = " If the file has no header, give --no-header." if self.has_header else ""
        if self.guessed:
            advice += f" The file was read as {self.encoding}; --encoding changes that."
        return advice

    def _sample(self) -> list[str]:
        with decoded(self.path, self.encoding) as text:
            sample = (text.read(SAMPLE) + text.readline(SAMPLE)).lstrip("\ufeff")
        if "\0" in sample:
            line = sample.count("\n", 0, sample.index("\0")) + 1
            raise CommandError(
                f"line {line} has a zero byte, so it is not {self.encoding} text. "
                "Correct it, or give --encoding."
            )
        lines = io.StringIO(sample, newline="").readlines()
        return lines[:-1] if len(sample) >= 2 * SAMPLE - 1 else lines

    def _blocks_of(self, text: TextIO, forms: Forms) -> Iterator[Block]:
        width = len(self.header)
        characters = max(BLOCK, BLOCK_PER_COLUMN * width)
        for _ in range(self.lines_before):
            text.readline()
        line = self.lines_before + 1
        piece = _whole_lines(text, characters // 64)  # the first block shows the forms, and goes slowly
        while piece:
            wanted = forms()
            if (block := split_in_bulk(piece, line, self.layout.delimiter, width, wanted)) is not None:
                line += len(block.lines)
            else:
                rows = self._rows(piece, text, line)
                block = self._block(rows, wanted)
                line = rows[-1].last_line + 1
            if len(block.lines):
                yield block
            piece = _whole_lines(text, characters)

    def _rows(self, piece: str, rest: TextIO, line: int) -> list[Row]:
        """Split the rows that begin in ``piece``. The last may go on in the ``rest`` of the file."""
        lines = io.StringIO(piece, newline="").readlines()
        rows = []
        for row in split_rows(itertools.chain(lines, iter(rest.readline, "")), self.layout.delimiter, line):
            rows.append(row)
            if row.last_line >= line + len(lines) - 1:
                break
        return rows

    def _block(self, rows: list[Row], wanted: Mapping[int, Form]) -> Block:
        width = len(self.header)
        lines, table, ragged = [], [], []
        for row in rows:
            cells = row.cells or [""]  # in a file of one column, a missing value is an empty line
            if row.is_empty and not (self.every_row and len(cells) >= width):
                self._empty += int(len(cells) > 1)
                continue
            if row.last_line > row.line:
                self._spanning.append(row.line)
            # Spreadsheets add empty cells to rows' ends. Any other difference may have shifted the values.
            if len(cells) < width or "".join(cells[width:]).strip():
                cells = self._forced(row)
                ragged.append(row.line)
            lines.append(row.line)
            table.append(cells)
        columns = list(zip(*table, strict=False)) or [()] * width
        return Block(np.array(lines), {place: columns[place] for place in wanted}, ragged)

    def _forced(self, row: Row) -> list[str]:
        """As many cells as the header has, with no text lost."""
        cells, width = row.cells, len(self.header)
        if not self.every_row:
            raise CommandError(
                f"line {row.line} has {len(cells)} cells, but the header has {width}. If a value holds the "
                f"delimiter, put it in quotes; if the line is a note, remove it.{on_backslashes(cells)}"
            )
        cells = cells + [""] * (width - len(cells))
        return [*cells[: width - 1], self.layout.delimiter.join(cells[width - 1 :])]


def _whole_lines(text: TextIO, characters: int) -> str:
    return text.read(characters) + text.readline()
