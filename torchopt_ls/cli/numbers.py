"""Numbers as spreadsheets write them, with a decimal point or a decimal comma."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import numpy as np

from . import CommandError


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{grouping} '\u2019]\d{{3}})+|\d+"
    digits = rf"(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"([-+]?) ?[$€£¥]? ?([-+]?)({digits})([eE][-+]?\d+)? ?([%$€£¥]?)", re.ASCII)


PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def parse(text: str, decimal: str) -> float | None:
    """``None`` if it is no number. A percentage is a share, and brackets mean a negative amount."""
    text, sign = " ".join(text.replace("\u2212", "-").split()), 1
    if text.startswith("(") and text.endswith(")"):
        text, sign = text[1:-1], -1
    if (found := PATTERNS[decimal].fullmatch(text)) is None or (found[1] and found[2]):
        return None
    digits = re.sub(rf"[^\d{decimal}]", "", found[3]).replace(",", ".")
    value = sign * float(found[1] + found[2] + digits + (found[4] or "")) / (100 if found[5] == "%" else 1)
    return value if np.isfinite(value) else None


def parse_plain(cells: Sequence[str], decimal: str) -> np.ndarray | None:
    """The same for many cells at once, or ``None`` unless all are plain."""
    joined = "\0".join(cells)
    if "_" in joined or not joined.isascii() or (decimal == "," and "." in joined):
        return None
    try:
        values = np.array(joined.replace(",", ".").split("\0") if decimal == "," else cells, float)
    except ValueError:
        return None
    return values if len(values) == len(cells) and np.isfinite(values).all() else None


def decimal_mark(cells: Iterable[tuple[int, str]], delimiter: str) -> str:
    """From cells with their lines: the mark under which more of them are numbers.

    ``1,234`` and ``1.234`` are numbers under both. Where nothing else decides, they are read as the
    delimiter suggests only if the mark that they hold is that delimiter's usual one.
    """
    usual, lead, doubtful = "," if delimiter == ";" else ".", 0, None
    for line, cell in cells:
        if "," in cell or "." in cell:
            point, comma = parse(cell, "."), parse(cell, ",")
            lead += (point is not None) - (comma is not None)
            if point is not None and comma is not None and point != comma and usual not in cell:
                doubtful = doubtful or (line, cell.strip())
    if lead or doubtful is None:
        return usual if not lead else "." if lead > 0 else ","
    line, cell = doubtful
    raise CommandError(
        f"line {line} has {cell!r}, which is ambiguous: {parse(cell, '.'):g} with a decimal point, and "
        f"{parse(cell, ','):g} with a decimal comma. Give --decimal . or --decimal ,"
    )
