"""Numbers as spreadsheets write them, with a decimal point or a decimal comma, and perhaps a unit."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

CURRENCIES = frozenset(sign for sign in map(chr, range(0x20000)) if unicodedata.category(sign) == "Sc")
OTHER_MARK = {".": ",", ",": "."}
# The minus sign, and the full-width forms of East Asian keyboards.
TO_ASCII = {0x2212: "-", **{code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}}
# Excel's accounting format writes no money as a sign and a dash.
ACCOUNTING_ZERO = re.compile("(?<=[{0}]) ?-$|^-(?= ?[{0}]$)".format("".join(sorted(CURRENCIES))))
LEADING_ZERO = re.compile(r"0\d")


def _pattern(decimal: str) -> re.Pattern[str]:
    in_threes = rf"[1-9]\d{{0,2}}(?:[{OTHER_MARK[decimal]} '\u2019]\d{{3}})+"
    in_lakhs = r"[1-9]\d?(?:,\d\d)+,\d{3}"
    whole = rf"{in_threes}|\d+" if decimal == "," else rf"{in_threes}|{in_lakhs}|\d+"
    money = f"[A-Z]{{0,3}}[{''.join(sorted(CURRENCIES))}]"  # such as R$
    digits = rf"(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    unit = rf"%|{money}|(?u:°\w?|[^\W\d_][\w/.]{{0,11}})"
    return re.compile(rf"([-+]?) ?({money})? ?([-+]?)({digits})([eE][-+]?\d+)? ?({unit})?", re.ASCII)


PATTERNS = {mark: _pattern(mark) for mark in ".,"}
# Cells that `parse_plain` is sure to take.
PLAIN = {
    mark: re.compile(rf" *-?(0|[1-9]\d{{0,99}})([{mark}]\d+)?([eE][-+]?\d\d?)? *", re.ASCII) for mark in ".,"
}
# Cells whose mark may also be one between thousands.
THOUSANDS = re.compile(r"\s*[-+]?[1-9]\d{0,2}[.,]\d{3}\s*")


class Amount(NamedTuple):
    """``unit`` is a currency, a percent sign, a word or nothing."""

    value: float
    unit: str


def amount(text: str, decimal: str) -> Amount | None:
    """Read tidy text as a number. A percentage is a share, and brackets mean a negative amount."""
    text = text.translate(TO_ASCII)
    if "-" in text:
        text = ACCOUNTING_ZERO.sub("0", text)
    before, bracket, after = text.partition("(")
    if bracket and is_currency(before.strip()):  # Excel's accounting format
        text = f"({before}{after}"
    negated = text.startswith("(") and text.endswith(")")
    if (found := PATTERNS[decimal].fullmatch(text[1:-1].strip() if negated else text)) is None:
        return None
    sign, currency, inner_sign, digits, exponent, unit = found.groups("")
    if (sign and inner_sign) or (currency and unit):
        return None
    digits = re.sub(rf"[^\d{decimal}]", "", digits).replace(",", ".")
    value = float(sign + inner_sign + digits + exponent)
    if unit == "%":
        value /= 100
    if not math.isfinite(value):
        return None
    return Amount(-value if negated else value, currency or _in_one_form(unit))


def _in_one_form(unit: str) -> str:
    """So that ``1 Year`` and ``2 years`` agree. One letter keeps its case, since ``m`` is not ``M``."""
    unit = unit.removesuffix(".")
    if len(unit) > 1 and not is_currency(unit):
        unit = unit.lower()
    return unit.removesuffix("s") if len(unit) > 3 or unit in ("lbs", "kgs", "hrs", "yrs") else unit


def is_currency(unit: str) -> bool:
    return unit[-1:] in CURRENCIES


def is_word(unit: str) -> bool:
    return unit not in ("", "%") and not is_currency(unit)


def parse(text: str, decimal: str) -> float | None:
    """``None`` if it is no number, or has a word for its unit."""
    found = amount(" ".join(text.split()), decimal)
    return None if found is None or is_word(found.unit) else found.value


def parse_plain(cells: Sequence[str], decimal: str) -> np.ndarray | None:
    """The same for many cells at once, or ``None`` unless all are plain. ``02139`` is not."""
    joined = "\0" + "\0".join(cells)
    if (
        "_" in joined
        or not joined.isascii()
        or OTHER_MARK[decimal] in joined
        or re.search(r"\0 *0\d", joined)
    ):
        return None
    try:
        values = np.array(joined.replace(",", ".").split("\0")[1:] if "," in joined else cells, float)
    except ValueError:
        return None
    return values if len(values) == len(cells) and np.isfinite(values).all() else None


def marks_that_fit(text: str, expected: str = ".") -> str:
    """The decimal marks under which tidy text is a number: none, one or both.

    Money seldom has three decimals, so ``$60,475`` fits only the point. But where a comma is ``expected``,
    ``1,859 €`` may be a price of fuel.
    """
    point, comma = amount(text, "."), amount(text, ",")
    thousands_likely = expected == "." or is_currency(text.lstrip("-+( ")[:1])
    if point and comma and "," in text and is_currency(point.unit) and thousands_likely:
        return "."
    return ("." if point else "") + ("," if comma else "")
