"""Gathers a file's columns a block at a time. Plain numbers are kept as numbers, and other text once."""

from __future__ import annotations

import contextlib
import itertools
from array import array
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ..files.base import BLANKS, File, Form
from ..words import tidy
from . import numbers
from .column import Column

# Past this many distinct texts, it no longer pays to look for plain numbers among them.
MANY_TEXTS = 1000
# What stands for a cell of the other kind, among numbers and among codes.
ABSENT = {"d": np.nan, "i": -1}


class Scan(NamedTuple):
    """The columns by their places, and the lines whose cells did not match the header."""

    columns: dict[int, Column]
    lines: np.ndarray
    ragged: list[int]


def scan(
    file: File, places: Collection[int], as_text: Collection[int], mark: str, blocks: int | None = None
) -> Scan:
    """The columns ``as_text`` keep every cell as it is written. ``blocks`` limits how much is read."""
    gatherers = {place: _Gatherer(mark, place in as_text) for place in places}
    parts = [np.zeros(0, int)]
    ragged = []
    with contextlib.closing(
        file.blocks(lambda: {place: each.form for place, each in gatherers.items()})
    ) as stream:
        for block in itertools.islice(stream, blocks):
            for place, cells in block.columns.items():
                gatherers[place].add(cells)
            parts.append(block.lines)
            ragged += block.ragged
    lines = np.concatenate(parts)
    columns = {place: gatherers.pop(place).finish(file, place, lines) for place in places}
    return Scan(columns, lines, ragged)


class _Gatherer:
    def __init__(self, mark: str, as_text: bool) -> None:
        self.mark = mark
        self.as_text = as_text
        self.rows = 0
        # These grow in place, and stay empty until there is a cell of their kind.
        self.plain = array("d")
        self.codes = array("i")
        self.texts: dict[str, int] = defaultdict(itertools.count().__next__)  # a new text gets the next code
        self.witness: tuple[int, str] | None = None
        self.has_decimals = False

    @property
    def form(self) -> Form:
        if self.as_text:
            return Form.TEXT
        if not self.plain or not self.texts.keys() <= BLANKS:
            return Form.UNKNOWN
        if self.has_decimals:
            form = Form.DECIMAL_POINT if self.mark == "." else Form.DECIMAL_COMMA
        else:
            form = Form.WHOLE if self.witness is None else Form.UNKNOWN
        return form | Form.GAPS if self.texts else form

    def add(self, cells: np.ndarray | Sequence[str]) -> None:
        if isinstance(cells, np.ndarray):
            _extend(self.plain, self.rows, cells)
        elif self.as_text or len(self.texts) > MANY_TEXTS:
            _extend(self.codes, self.rows, self._coded(cells))
        else:
            self._add_mixed(cells)
        self.rows += len(cells)

    def finish(self, file: File, place: int, lines: np.ndarray) -> Column:
        plain = _whole(self.plain, self.rows)
        codes = _whole(self.codes, self.rows)
        texts = list(map(tidy, self.texts))
        name, declared = file.names[place], file.declared(place)
        return Column(name, plain, codes, texts, self.witness, self.mark, lines, file.unit, declared)

    def _add_mixed(self, cells: Sequence[str]) -> None:
        codes, others = self._known(cells)
        if (values := numbers.parse_plain(others, self.mark) if others else np.zeros(0)) is None:
            self._coded(list(itertools.filterfalse(numbers.PLAIN[self.mark].fullmatch, others)))
            codes, others = self._known(cells)
            values = numbers.parse_plain(others, self.mark)
        if len(others) < len(cells):
            _extend(self.codes, self.rows, codes)
        if others:
            plain = np.full(len(cells), np.nan)
            plain[codes < 0] = values
            _extend(self.plain, self.rows, plain)
            self._look_at_marks(others, np.flatnonzero(codes < 0))

    def _coded(self, cells: Sequence[str]) -> np.ndarray:
        return np.fromiter(map(self.texts.__getitem__, cells), np.int32, len(cells))

    def _known(self, cells: Sequence[str]) -> tuple[np.ndarray, Sequence[str]]:
        """The codes of the texts that have been met before, and the other cells."""
        if not self.texts:
            return np.full(len(cells), -1, np.int32), cells
        codes = np.fromiter(map(self.texts.get, cells, itertools.repeat(-1)), np.int32, len(cells))
        return codes, list(itertools.compress(cells, (codes < 0).tolist()))

    def _look_at_marks(self, cells: Sequence[str], rows: np.ndarray) -> None:
        if self.has_decimals or self.mark not in "".join(cells):
            return
        for row, cell in enumerate(cells):
            if self.mark in cell:
                self.has_decimals = not numbers.THOUSANDS.fullmatch(cell)
                if self.has_decimals or self.witness is None:
                    self.witness = self.rows + int(rows[row]), cell.strip()
                if self.has_decimals:
                    return


def _extend(store: array, start: int, values: np.ndarray) -> None:
    """Puts the values at row ``start``."""
    store.extend(array(store.typecode, [ABSENT[store.typecode]]) * (start - len(store)))
    store.frombytes(values.astype(store.typecode, copy=False).tobytes())


def _whole(store: array, rows: int) -> np.ndarray:
    if not store:
        absent = np.array(ABSENT[store.typecode], store.typecode)
        return np.broadcast_to(absent, rows)  # which takes no memory
    _extend(store, rows, np.zeros(0))
    return np.frombuffer(store, store.typecode)
