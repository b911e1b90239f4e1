"""How a column's cells become values. A predictor keeps this, so that new rows are read in the same way."""

from __future__ import annotations

import enum
import math
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from . import dates, numbers
from .column import Column

MISSING = frozenset(("", "na", "n/a", "#n/a", "nan", "null", "<na>", "?", "\\n"))
# Among labels these can be real values.
MISSING_NUMBER = re.compile(r"none|nat|\.|[-\u2013\u2014]+")
# After these, a number without one is not of the same size.
MULTIPLIERS = frozenset(("%", "k", "K", "m", "M", "B", "bn", "mn", "mio", "thousand", "million", "billion"))
NUMBERS, DATES, LABELS = "numbers", "dates", "labels"
SECONDS = "second"  # the unit of a duration
SECONDS_IN = {SECONDS: 1, "sec": 1, "s": 1, "minute": 60, "min": 60, "hour": 3600, "hr": 3600, "day": 86400}


class Fault(enum.IntEnum):
    """Why a cell has no value."""

    NONE = 0
    MISSING = 1
    UNREADABLE = 2
    OTHER_UNIT = 3
    NEW_LEVEL = 4


@dataclass(frozen=True)
class Reading:
    """Its fields are plain values, which are part of the predictor file's format.

    Attributes:
        kind: ``"numbers"``, ``"dates"`` or ``"labels"``.
        unit: that of the numbers, or ``"UTC"`` for times with a zone. ``None`` if it is not known.
        mark: the decimal one, if the column showed it.
        day_first: whether a date's day comes before its month, if the column showed that.
        missing: the user's own words for a missing value.
        keeps_words: whether ``NA`` and the like are labels.
    """

    kind: str
    unit: str | None = None
    mark: str | None = None
    day_first: bool | None = None
    missing: list[str] = field(default_factory=list)
    keeps_words: bool = False

    def missing_texts(self, column: Column) -> np.ndarray:
        words = {"", *self.missing, *map(_meaning, self.missing)} | (set() if self.keeps_words else MISSING)
        folded = map(str.casefold, column.texts)
        if self.kind == LABELS:
            return np.array([text in words for text in folded], bool)
        return np.array([text in words or bool(MISSING_NUMBER.fullmatch(text)) for text in folded], bool)

    def values(self, column: Column) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's number or date, which is NaN where it has a fault, and each row's fault."""
        values, faults = self._days(column) if self.kind == DATES else self._numbers(column)
        missing = np.isnan(column.plain)
        if column.texts:
            missing = column.by_row(self.missing_texts(column), missing) > 0
        for word in self.missing:  # by its value, since files differ in how they spell one
            for sentinel in self._numbers_in(word, column.mark):
                missing |= column.plain == float(column.declared.precision(sentinel))
                missing |= (values == sentinel) & (self.kind == NUMBERS)
            if self.kind == DATES:
                missing |= values == self._day_in(word)
        faults[missing] = Fault.MISSING
        return (np.where(faults, np.nan, values) if faults.any() else values), faults

    def positions(self, column: Column, levels: list[Any]) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's place among ``levels``, and each row's fault."""
        known = {_meaning(str(level)): place for place, level in enumerate(levels)}
        known |= {str(level): place for place, level in enumerate(levels)}
        places = np.array([known.get(text, known.get(_meaning(text), -1)) for text in column.texts], int)
        faults = np.where(places < 0, Fault.NEW_LEVEL, Fault.NONE)
        # A model that was fitted in Python may have a level such as "NA".
        faults[self.missing_texts(column) & (places < 0)] = Fault.MISSING
        return places[column.codes], faults[column.codes].astype(np.int8)

    def _numbers_in(self, word: str, mark: str) -> list[float]:
        """A word that fits both marks may be spelled as in the fit, or as in this file."""
        found = {each: value for each in ".," if (value := numbers.parse(word, each)) is not None}
        return [value for each, value in found.items() if len(found) == 1 or each in (mark, self.mark)]

    def _day_in(self, word: str) -> float:
        """A date that fits both orders is read in the column's."""
        own, other = dates.parse(word)[:: 1 if self.day_first else -1]
        return other if math.isnan(own) else own

    def _numbers(self, column: Column) -> tuple[np.ndarray, np.ndarray]:
        of_plain = np.zeros(len(column.plain), np.int8)
        if self.unit in MULTIPLIERS:
            of_plain[column.plain != 0] = Fault.OTHER_UNIT
        if column.declared.ticks and not self.unit:  # an older predictor was fitted to the stored numbers
            return (column.plain * column.declared.ticks).round(), of_plain
        if column.declared.ticks:
            of_plain[:] = Fault.NONE if self.unit in SECONDS_IN else Fault.OTHER_UNIT
            return column.plain / SECONDS_IN.get(self.unit or "", 1), of_plain
        if not column.texts:
            return column.plain, of_plain
        values = [math.nan if amount is None else amount.value for amount in column.amounts]
        faults = np.array([self._fault_of(amount) for amount in column.amounts])
        return column.by_row(values, column.plain), column.by_row(faults, of_plain).astype(np.int8)

    def _fault_of(self, amount: numbers.Amount | None) -> Fault:
        if amount is None:
            return Fault.UNREADABLE
        if not amount.unit:
            fits = self.unit not in MULTIPLIERS or not amount.value
        elif numbers.is_currency(amount.unit):
            fits = self.unit in (amount.unit, "", None)
        else:
            fits = self.unit == amount.unit or (self.unit is None and amount.unit == "%")
        return Fault.NONE if fits else Fault.OTHER_UNIT

    def _days(self, column: Column) -> tuple[np.ndarray, np.ndarray]:
        values = column.by_row(column.days[:, 0 if self.day_first else 1], np.full(1, np.nan))
        return values, np.where(np.isnan(values), Fault.UNREADABLE, Fault.NONE).astype(np.int8)


def levels_of(texts: list[str]) -> list[Any]:
    """Each label as pandas would type it."""
    if {text.casefold() for text in texts} <= {"true", "false"}:
        return [text.casefold() == "true" for text in texts]
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", text) for text in texts):
        return list(map(int, texts))
    return list(texts)


def _meaning(text: str) -> str:
    """The same for ``TRUE`` and ``True``, and for ``3`` and ``3.0``."""
    if text.casefold() in ("true", "false"):
        return text.casefold()
    whole = re.fullmatch(r"(-?\d+)[.,]0", text) or re.fullmatch(r"(\d\d:\d\d:\d\d)\.0+", text)
    return whole[1] if whole else text
