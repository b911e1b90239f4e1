"""The one place that decides, from the whole of a column, what it holds."""

from __future__ import annotations

import enum
import itertools
import math
import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from ...inputs.labels import quoted
from .. import CommandError
from ..words import flag_for
from . import dates, numbers
from .column import Column
from .reading import DATES, LABELS, NUMBERS, SECONDS, Reading, levels_of

# Labels are identifiers if over half of them differ, and there are more than this many.
FEW_LEVELS = 10
# A column of measurements may mix so many units. With more, its words are part of some code.
FEW_UNITS = 4
# Text among numbers is no slip of the hand if it is in this share of the cells, and in so many.
COMMON_SHARE, COMMON_COUNT = 0.05, 5
IDENTIFIER_NAME = re.compile(
    r"(?i:(.*[ _.-])?id|index|row[ _.]?(names?|number)?|unnamed: \d+|__index_level_\d+__|\.\.\.1)"
    r"|(?i:(s|sl|sr|serial)[ _.]*(no|nr|number)\.?|n[or]\.|#)|.*[a-z]I[Dd]"
)


class Unused(enum.Enum):
    """Why a column is left out."""

    EMPTY = enum.auto()
    IDENTIFIERS = enum.auto()


@dataclass(frozen=True)
class Role:
    """What the user and the header say of a column.

    Attributes:
        categorical: whether the user has said that it holds labels.
        unnamed: whether the header gave it no name.
        index: whether the file declares it to hold row names.
        missing: the user's own words for a missing value.
    """

    target: bool
    categorical: bool
    unnamed: bool
    index: bool
    missing: list[str]


def judge(column: Column, role: Role) -> Reading | Unused:
    as_numbers = Reading(NUMBERS, missing=role.missing)
    as_labels = Reading(LABELS, missing=role.missing)
    counts = np.where(as_numbers.missing_texts(column), 0, column.counts)  # of the texts that are values
    if role.categorical:
        return _as_written(column, as_labels)
    total = column.plain_count + counts.sum()
    if not total:
        return as_labels if role.target else Unused.EMPTY
    if role.index and not role.target:
        return Unused.IDENTIFIERS

    if column.declared.levels is not None and not (role.target or _seldom_repeats(column, as_labels)):
        return as_labels
    if column.declared.ticks:
        return replace(as_numbers, unit=SECONDS, mark=column.mark)

    units = _units(column, counts, role)
    if 2 * units.total() >= total:
        reading = replace(as_numbers, unit=_main_unit(units), mark=column.mark)
        if role.target:
            return reading
        if (verdict := _if_not_measured(column, reading, counts, units, role)) is not None:
            return verdict
        return reading
    if role.unnamed and not role.target and _seldom_repeats(column, as_labels):  # even if they are dates
        return Unused.IDENTIFIERS
    if not role.target and _holds_dates(column, counts):
        flags = f", or give {flag_for('--categorical', column.name)} or {flag_for('--drop', column.name)}"
        day_first = day_comes_first(column, None, flags)
        zone = max(dates.zones(column.texts), default="")
        return Reading(DATES, zone, day_first=day_first, missing=role.missing)
    if not role.target and _seldom_repeats(column, as_labels):
        return Unused.IDENTIFIERS
    return as_labels


def _holds_dates(column: Column, counts: np.ndarray) -> bool:
    """Most cells must be dates. Months must all be, since terms and spans of years look like them."""
    total, is_date = column.plain_count + counts.sum(), ~np.isnan(column.days).all(axis=1)
    if 2 * counts[is_date].sum() < total:
        return False
    if not all(map(dates.lacks_day, itertools.compress(column.texts, is_date))):
        return True
    seasons = all(map(dates.is_season, itertools.compress(column.texts, counts)))
    return counts[is_date].sum() == total and not seasons


def votes_on_order(column: Column) -> tuple[int, int]:
    """Count the cells that are dates only with the day first, and those only with the month first."""
    by_day, by_month = ~np.isnan(column.days.T)
    return int(column.counts[by_day & ~by_month].sum()), int(column.counts[by_month & ~by_day].sum())


def day_comes_first(column: Column, known: bool | None, other_remedy: str = "") -> bool | None:
    """By the dates that fit only one order, or else by what is ``known``. ``None`` if it does not matter."""
    for_day, for_month = votes_on_order(column)
    if for_day and for_month and known is not None:
        return known
    if for_day or for_month:
        return for_day >= for_month
    day_first, month_first = column.days.T
    doubtful = np.abs(day_first - month_first) > 0
    if doubtful.any() and known is None:
        code = int(doubtful.argmax())
        raise CommandError(
            f"{column.place_of_text(code)}: column {quoted(column.name)} has the date "
            f"{quoted(column.texts[code])}, and nothing shows which is the day and which the month. "
            f"Write the dates as 2024-03-01{other_remedy}."
        )
    return known if doubtful.any() else None


def _as_written(column: Column, reading: Reading) -> Reading | Unused:
    """``NA`` is a label among other words. Among numbers and booleans it is still a missing value."""
    texts = [
        text for text, missing in zip(column.texts, reading.missing_texts(column), strict=True) if not missing
    ]
    if not texts:
        return Unused.EMPTY
    coded = isinstance(levels_of(texts)[0], bool) or all(numbers.marks_that_fit(text) for text in texts)
    return replace(reading, keeps_words=not coded)


def _units(column: Column, counts: np.ndarray, role: Role) -> Counter[str]:
    """How many cells are numbers in each unit.

    That is under either mark, so that a column with the wrong one is an error, and not labels.
    """
    units = Counter({"": column.plain_count})
    for text, amount, count in zip(column.texts, column.amounts, counts.tolist(), strict=True):
        if amount is None and ("." in text or "," in text):
            amount = numbers.amount(text, numbers.OTHER_MARK[column.mark])
        if amount is None:
            continue
        # 01Mar2020 and 2020Q1 look like a number with a word.
        if not (numbers.is_word(amount.unit) and (role.target or not math.isnan(dates.parse(text)[0]))):
            units[amount.unit] += count
    words = [unit for unit in +units if numbers.is_word(unit)]
    # A few cells with a word, among bare numbers, are more likely slips.
    if len(words) > FEW_UNITS or 2 * sum(units[word] for word in words) < units.total():
        for word in words:
            del units[word]
    return +units


def _main_unit(units: Counter[str]) -> str:
    return max((unit for unit in units if unit), key=units.__getitem__, default="")


def _if_not_measured(
    column: Column, reading: Reading, counts: np.ndarray, units: Counter[str], role: Role
) -> Reading | Unused | None:
    """What a column that is mostly numbers holds, if those are codes or names."""
    as_labels = Reading(LABELS, missing=role.missing)
    total = column.plain_count + counts.sum()
    others = total - units.total()
    named = role.unnamed or bool(IDENTIFIER_NAME.fullmatch(column.name))
    several_units = sum(map(numbers.is_word, units)) > 1
    common_text = others >= max(COMMON_SHARE * total, COMMON_COUNT)
    if not (named or several_units or common_text):
        return None
    values = reading.values(column)[0]
    values = values[~np.isnan(values)]
    if (values != values.round()).any():
        return None
    distinct = _distinct(column, as_labels)
    if several_units or common_text:
        if distinct <= FEW_LEVELS:  # such as 1st and 2nd, or 1, 2 and 3+
            return as_labels
        codes = sum(amount is None for amount in column.amounts) > FEW_LEVELS
        if (codes or named) and _seldom_repeats(column, as_labels):
            return Unused.IDENTIFIERS
    # pandas numbers the rows of each part of a joined table from 0. Past 2**53, floats merge identifiers.
    seldom_repeats = _seldom_repeats(column, as_labels) or np.abs(values).max(initial=0) > 2**53
    if named and (seldom_repeats or (role.unnamed and distinct > FEW_LEVELS)):
        return Unused.IDENTIFIERS
    return None


def _distinct(column: Column, as_labels: Reading) -> int:
    plain = np.unique(column.plain[~np.isnan(column.plain)])
    return len(plain) + len(set(np.array(column.texts, object)[~as_labels.missing_texts(column)]))


def _seldom_repeats(column: Column, as_labels: Reading) -> bool:
    total = column.plain_count + column.counts[~as_labels.missing_texts(column)].sum()
    distinct = _distinct(column, as_labels)
    return bool(distinct > max(total / 2, FEW_LEVELS) or distinct == total > 2)
