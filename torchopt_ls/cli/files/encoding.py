"""A text file's encoding."""

from __future__ import annotations

import codecs
import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from .. import CommandError

# UTF-32's mark begins with UTF-16's, so it goes first.
MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# The guess for a file that is not Unicode.
WINDOWS = "cp1252"


def encoding_of(path: Path) -> str:
    with open(path, "rb") as file:
        start = file.read(4096)
    for mark, encoding in MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8:  # UTF-16 with no mark: digits and delimiters have a zero byte
        return "utf-16-be" if even > odd else "utf-16-le"
    decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    invalid = accented = 0
    with open(path, "rb") as file:
        while piece := file.read(2**20):
            if not (text := decoder.decode(piece)).isascii():
                valid = len(text.encode("utf-8", "ignore").decode())
                invalid += len(text) - valid
                accented += valid - len(text.encode("ascii", "ignore"))
    # A code page seldom looks like UTF-8. A file that mostly does is damaged, and reading it finds where.
    return WINDOWS if invalid > accented else "utf-8"


@contextlib.contextmanager
def decoded(path: Path, encoding: str) -> Iterator[TextIO]:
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
