"""A CSV or TSV file as people save it: its encoding, delimiter and header, and then its rows."""

from __future__ import annotations

import codecs
import contextlib
import csv
import io
import itertools
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from tqdm.auto import tqdm

from ..inputs.labels import listing
from . import CommandError

MAX_BYTES, MAX_COLUMNS = 2**29, 10_000
# A file this long takes about a second, and gets a progress bar.
LONG_FILE = 2**22
# The characters and rows that show how a file is laid out, and the cells that are read at once.
SAMPLE, SAMPLE_ROWS, CHUNK_CELLS = 2**20, 200, 2**17
DELIMITERS = "\t;,|"
# UTF-32's mark begins with UTF-16's, so it goes first.
MARKS = [(codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8")]
MARKS += [(codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")]
NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or zip file",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"\x1f\x8b": "compressed",
    b"PAR1": "Parquet",
}
WINDOWS = "cp1252"
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))

Row = tuple[int, list[str]]  # its first line, and its cells


def tidy(text: str) -> str:
    """Without stray spaces or invisible marks, and with each accented letter in one form."""
    return " ".join(unicodedata.normalize("NFC", text).translate(INVISIBLE).split())


@dataclass
class TextFile:
    """``header_line`` counts from 1. ``guessed`` says that the encoding is not marked, and not Unicode."""

    path: Path
    encoding: str
    guessed: bool
    delimiter: str
    header: list[str]
    header_line: int
    skipped: int  # rows with text above the header

    def chunks(self) -> Generator[list[Row], None, None]:
        """The rows under the header that are not empty, each with as many cells as the header."""
        width, size = len(self.header), self.path.stat().st_size
        bar = tqdm(desc="reading", total=size, unit="B", unit_scale=True, disable=size < LONG_FILE)
        with bar, _opened(self.path, self.encoding) as text:
            rows = (row for row in _rows(text, self.delimiter) if row[0] > self.header_line)
            while chunk := list(itertools.islice(rows, max(CHUNK_CELLS // width, 64))):
                yield [row if len(row[1]) == width else _fitted(row, width) for row in chunk]
                bar.update(text.buffer.tell() - bar.n)


def examine(path: Path, target: str, encoding: str | None, delimiter: str | None) -> TextFile:
    """The header is found by the name of the target column."""
    start = _first_bytes(path)
    encoding, guessed = (encoding, False) if encoding else _encoding_of(path, start)
    with _opened(path, encoding) as text:
        sample = text.read(SAMPLE).lstrip("\ufeff")
    if "\0" in sample:
        line = sample.count("\n", 0, sample.index("\0")) + 1
        raise CommandError(
            f"line {line} has a zero byte, so it is not {encoding} text. Correct it, or give --encoding."
        )
    lines = io.StringIO(sample, newline="").readlines()[: -1 if len(sample) >= SAMPLE - 1 else None]
    declared = re.fullmatch(r'"?sep=(.)"?[,;]*', lines[0].rstrip("\r\n")) if lines else None
    candidates = delimiter or (declared[1] if declared else DELIMITERS)
    layouts = [_Layout(lines, candidate, tidy(target).casefold()) for candidate in candidates]
    best = max(layouts, key=lambda layout: layout.merit)
    if best.header is None:
        raise CommandError(
            f"{str(path)!r} has no header with two or more columns. Check it, or give --delimiter."
        )
    line, cells = best.header
    if len(cells) > MAX_COLUMNS:
        raise CommandError(f"line {line} has {len(cells):,} columns, past the limit of {MAX_COLUMNS:,}")
    header = [tidy(cell) for cell in cells]
    while not header[-1] and all(not "".join(row[len(header) - 1 :]).strip() for _, row in best.rows):
        header.pop()  # a delimiter at the end of the line
    if not best.has_target:
        advice = f" The file was read as {encoding}; --encoding changes that." * guessed
        raise CommandError(
            f"--target {target!r} is not a column. Line {line} has {listing(header, 30)}.{advice}"
        )
    return TextFile(
        path,
        encoding,
        guessed,
        best.delimiter,
        header,
        line,
        sum(n < line for n, _ in best.rows) - bool(declared),
    )


class _Layout:
    """How the first rows look under one delimiter."""

    def __init__(self, lines: list[str], delimiter: str, target: str) -> None:
        self.delimiter, self.rows = delimiter, list[Row]()
        with contextlib.suppress(CommandError):  # which the true delimiter raises again, when all is read
            for row in itertools.islice(_rows(lines, delimiter), SAMPLE_ROWS):
                self.rows.append(row)
        filled = {line: sum(bool(cell.strip()) for cell in cells) for line, cells in self.rows}
        usual = max(Counter(filled.values()).items(), key=lambda pair: pair[::-1], default=(0, 0))[0]
        wide = [row for row in self.rows if filled[row[0]] >= 2]
        named = [row for row in wide if any(tidy(cell).casefold() == target for cell in row[1])]
        choices = named or wide
        # A title has few cells. A header may lack one name, as that of a saved index.
        self.header = next((row for row in choices if filled[row[0]] >= usual - 1), next(iter(choices), None))
        self.has_target = bool(named)
        line, cells = self.header or (0, [])
        below = [len(row) == len(cells) for number, row in self.rows if number > line]
        self.merit = self.has_target, self.header is not None, sum(below) / max(len(below), 1), len(cells)


def _first_bytes(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise CommandError(
                f"{str(path)!r} {'is not a plain file' if path.exists() else 'does not exist'}"
            )
        if (size := os.path.getsize(path)) > MAX_BYTES:
            raise CommandError(
                f"{str(path)!r} has {size:,} bytes, past the size limit of {MAX_BYTES >> 20} MiB. "
                "Load it with pandas or polars, and call torchopt_ls.fit."
            )
        with open(path, "rb") as file:
            start = file.read(4096)
    except OSError as error:
        raise CommandError(f"{str(path)!r} cannot be read: {error.strerror}") from error
    if not start.strip():
        raise CommandError(f"{str(path)!r} is empty")
    for magic, kind in NOT_TEXT.items():
        if start.startswith(magic) and re.search(rb"[\0-\x08]", start):
            raise CommandError(f"{str(path)!r} is {kind}. Save it as plain CSV or TSV.")
    return start


def _encoding_of(path: Path, start: bytes) -> tuple[str, bool]:
    for mark, encoding in MARKS:
        if start.startswith(mark):
            return encoding, False
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8:  # UTF-16 with no mark: digits and delimiters have a zero byte
        return "utf-16-be" if even > odd else "utf-16-le", False
    decoder, invalid, accented = codecs.getincrementaldecoder("utf-8")("surrogateescape"), 0, 0
    with open(path, "rb") as file:
        while block := file.read(SAMPLE):
            if not (text := decoder.decode(block)).isascii():
                valid = len(text.encode("utf-8", "ignore").decode())
                invalid, accented = (
                    invalid + len(text) - valid,
                    accented + valid - len(text.encode("ascii", "ignore")),
                )
    # A code page seldom looks like UTF-8. A file that mostly does is damaged, and reading it finds where.
    return (WINDOWS, True) if invalid > accented else ("utf-8", False)


@contextlib.contextmanager
def _opened(path: Path, encoding: str) -> Iterator[TextIO]:
    try:
        with open(path, encoding="utf-8-sig" if encoding == "utf-8" else encoding, newline="") as text:
            yield text
    except UnicodeError as error:
        with open(path, encoding=encoding, errors="replace") as text, contextlib.suppress(UnicodeError):
            line = next((number for number, row in enumerate(text, 1) if "\ufffd" in row), 1)
            raise CommandError(
                f"line {line} is not valid {encoding}. Correct it, or give --encoding."
            ) from error
        raise CommandError(f"the file is not valid {encoding}. Give its --encoding.") from error


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            # A quote that is never closed swallows the rows after it.
            if reader.line_num > line and any(
                cell.partition("\n")[2].count(delimiter) >= max(len(cells) - 1, 1) * (reader.line_num - line)
                for cell in cells
            ):
                raise csv.Error("a quote is not closed")
            if cells and (cells[0].strip("\x1a\ufeff").strip() or "".join(cells[1:]).strip()):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise CommandError(f"line {line} cannot be read: {error}. Check its quotes.") from error


def _fitted(row: Row, width: int) -> Row:
    """Spreadsheets add empty cells to the ends of rows. Any other difference may have shifted the values."""
    line, cells = row
    if len(cells) < width or "".join(cells[width:]).strip():
        raise CommandError(
            f"line {line} has {len(cells)} cells, but the header has {width}. If a value holds the "
            "delimiter, put it in quotes; if the line is a note, remove it."
        )
    return line, cells[:width]
