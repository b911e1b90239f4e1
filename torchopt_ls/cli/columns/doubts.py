"""Notes on a column that could be read in another way, each with the flag that settles it."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import islice

import numpy as np

from ...inputs.labels import listing, quoted
from ..words import flag_for
from . import dates, marks, numbers
from .column import Column
from .kinds import IDENTIFIER_NAME, Role
from .reading import DATES, LABELS, MISSING, NUMBERS, Reading

# The case of a short unit can change its size, as in mW and MW.
SYMBOL = re.compile(r"\d ?([A-Za-z]{2,3})$")
ORDINALS = {"st", "nd", "rd", "th"}
# So many of the earliest or latest dates may be placeholders, if they lie this many days beyond the rest.
FEW_ENDS, FAR_DAYS = 2, 3650
# A number with any marks within it, and the texts that show a column's pattern of those.
DIGITS, ENOUGH_TEXTS = re.compile(r"-?\d+(?:[.,' ]\d+)*"), 200


def about_numbers(column: Column, values: np.ndarray, role: Role, mark_given: bool) -> Iterator[str]:
    """``values`` has NaN for the missing ones."""
    name = quoted(column.name)
    values = values[~np.isnan(values)]
    as_labels = flag_for("--categorical", column.name)
    dropped = flag_for("--drop", column.name)
    if not mark_given and (doubt := about_thousands(column, values)):
        yield doubt
    yield from about_units(column)
    if role.unnamed:
        yield f"{column.name} has no name, and was fitted. If it only names rows, give {dropped}."
        return
    padded = next((code for code, text in enumerate(column.texts) if numbers.LEADING_ZERO.match(text)), None)
    if padded is not None and re.fullmatch(r"\d\d\.(19|20)\d\d", month := column.texts[padded]):
        yield f"column {name} was fitted as a number. If {month} is a month, write it with a hyphen."
    if not len(values) or (values != values.round()).any():
        return
    if padded is not None:
        yield (
            f"column {name} has {quoted(column.texts[padded])} on {column.place_of_text(padded)}, "
            f"which was read as a number. If it is a code, give {as_labels}."
        )
    elif IDENTIFIER_NAME.fullmatch(column.name) or (len(values) > 20 and (np.diff(values) == 1).all()):
        yield (
            f"column {name} was fitted as a number. If it only names rows or groups, give "
            f"{dropped} or {as_labels}."
        )
    elif values.min() > 19e6 and values.max() < 21e6 and all(map(_is_compact_date, np.unique(values))):
        yield f"column {name} was fitted as a number. If {values[0]:.0f} is a date, write it with hyphens."


def about_units(column: Column) -> Iterator[str]:
    """Yield a note if cells were read as one unit, though their currencies or their capitals differ."""
    units = {amount.unit for amount in column.amounts if amount}
    currencies = set(filter(numbers.is_currency, units))
    symbols = {found[1] for text in column.texts if (found := SYMBOL.search(text))}
    if len(currencies) > 1 or len(symbols) > len(set(map(str.lower, symbols))):
        mixed = listing(sorted(currencies if len(currencies) > 1 else symbols))
        yield f"column {quoted(column.name)} has the units {mixed}, which were read as the same."


def about_dates(column: Column, values: np.ndarray) -> Iterator[str]:
    """``values`` has NaN for the missing ones."""
    days, rows = np.unique(values[~np.isnan(values)], return_index=True)
    rows = np.flatnonzero(~np.isnan(values))[rows]  # the first of each date

    def has(row: int) -> str:
        return f"column {quoted(column.name)} has {quoted(column.cell(row))} on {column.place(row)}"

    if len(dates.zones(column.texts)) > 1:
        yield f"only some times in column {quoted(column.name)} have a zone. The others were taken as UTC."
    for row in rows[_far_ends(days)]:
        yield (
            f"{has(row)}, far from its other dates. "
            f"If that means no date, give {flag_for('--missing', column.cell(row))}."
        )
    if not len(days) or not any(years := [dates.short_year(column.cell(row)) for row in rows[[0, -1]]]):
        return
    other = np.array([dates.with_year_first(column.cell(row)) for row in rows])
    if np.ptp(other) < np.ptp(days):
        yield f"{has(rows[0])}, which may have its year first. If so, write such dates as 2024-03-15."
    elif years[-1] > datetime.date.today().year:
        yield (
            f"{has(rows[-1])}, whose two-digit year was read as {years[-1]}. "
            "If the century is wrong, write the years in full."
        )


def _far_ends(days: np.ndarray) -> list[int]:
    """The places of the few, at either end of those sorted dates, that lie far beyond the rest."""
    if len(days) < 2 * FEW_ENDS + 3:
        return np.flatnonzero(np.abs(days) > 100 * FAR_DAYS).tolist()
    far = max(np.ptp(days[FEW_ENDS:-FEW_ENDS]) / 2, FAR_DAYS)
    gaps = np.flatnonzero(np.diff(days) > far).tolist()
    early = max((gap + 1 for gap in gaps if gap < FEW_ENDS), default=0)
    late = min((gap + 1 for gap in gaps if gap >= len(days) - 1 - FEW_ENDS), default=len(days))
    return [*range(early), *range(late, len(days))]


def about_thousands(column: Column, values: np.ndarray) -> str | None:
    """Return a note if every mark could also stand between thousands, as in 820 and 1.085."""
    example = None
    for text, _, fitting in marks.marked_cells(column):
        if len(fitting) == 1 or column.mark not in text:
            return None
        example = example or text
    if example is None or np.abs(values).max(initial=0) >= 1000:
        return None
    return (
        f"column {quoted(column.name)} has {quoted(example)} on {marks.place_of(column, example)}, "
        f"which was read with a decimal {'point' if column.mark == '.' else 'comma'}. "
        f"If that mark is between thousands, give --decimal {numbers.OTHER_MARK[column.mark]} "
        f"(or --decimal {column.mark} to say that it is not)."
    )


def about_identifiers(column: Column, role: Role) -> Iterator[str]:
    """Yield a note if a column that is left out may be numbers or dates in an unknown spelling."""
    if role.unnamed or role.index or IDENTIFIER_NAME.fullmatch(column.name):
        return
    texts = [text for text in column.texts[:ENOUGH_TEXTS] if text.casefold() not in MISSING]
    patterns = Counter(re.sub(r"[^\W\d]+\.?", "a", DIGITS.sub("0", text)) for text in texts)
    for pattern, count in patterns.most_common(1):
        if "0" in pattern and count > len(texts) / 2:
            yield (
                f"column {quoted(column.name)} was left out, but its cells, such as {quoted(texts[0][:60])}, "
                "may be numbers or dates. If so, write them as 1234.5 or 2024-03-01."
            )


def about_unusual_mark(column: Column) -> str | None:
    """Return a note if neither the cells nor the delimiter suggest the mark that was used."""
    example = None
    for text, _, fitting in marks.marked_cells(column):
        if len(fitting) == 1:
            return None
        example = example or text
    if example is None or (found := numbers.amount(example, column.mark)) is None:
        return None
    return (
        f"column {quoted(column.name)} has {quoted(example)} on {marks.place_of(column, example)}, "
        f"which was read as {found.value:.15g}. "
        f"If that is wrong, give --decimal {numbers.OTHER_MARK[column.mark]}"
    )


def about_money(column: Column) -> Iterator[str]:
    """For a file that may have decimal commas: yield a note if ``$5,859`` was read as thousands."""
    marked = [text for text, *_ in islice(marks.marked_cells(column), ENOUGH_TEXTS)]
    guessed = [numbers.amount(text, ",") and numbers.marks_that_fit(text) == "." for text in marked]
    if column.mark == "." and marked and all(guessed):
        yield (
            f"column {quoted(column.name)} has {quoted(marked[0])} on {marks.place_of(column, marked[0])}, "
            "whose comma was taken to be between thousands. If it is decimal, give --decimal ,"
        )


def about_labels(column: Column, reading: Reading, role: Role) -> Iterator[str]:
    name = quoted(column.name)
    missing = reading.missing_texts(column)
    words = [text for text in column.texts if text and text.casefold() in MISSING - set(role.missing)]
    if words and reading.keeps_words:
        flag = flag_for("--missing", words[0])
        yield f"column {name} has {listing(words)} as a label. If it means no value, give {flag}."
    elif "NA" in words and not role.categorical:
        flag = flag_for("--categorical", column.name)
        yield f"in column {name}, 'NA' was read as missing. If it is a label, give {flag}."
    if role.categorical:
        return
    if pair := spellings(column, reading, _essence):
        yield f"{pair}. They count as two levels."
    if column.declared.levels is not None:
        return
    months = [dates.lacks_day(text) and not np.isnan(dates.parse(text)[0]) for text in column.texts]
    others = [text for text, *aside in zip(column.texts, months, missing, strict=True) if not any(aside)]
    if sum(months) > len(others) > 0 and not all(map(dates.is_season, others)):
        yield f"column {name} has months, but also {listing(others, 3)}, so it was read as categories."
        return
    amounts = [amount for amount, absent in zip(column.amounts, missing, strict=True) if not absent]
    units = sorted({amount.unit for amount in amounts if amount})
    if role.target or set(units) <= ORDINALS:
        return
    if all(amounts) and len(units) > 1:
        yield (
            f"column {name} has numbers with more than one unit, {listing(units)}, "
            "so it was read as categories."
        )
    elif "" in units and 2 * sum(map(bool, amounts)) >= len(amounts):
        yield (
            f"column {name} has words among its numbers, so it was read as categories. "
            "If they mean no value, give them to --missing."
        )


def spellings(column: Column, reading: Reading, key: Callable[[str], str]) -> str | None:
    """A sentence about two labels with the same ``key``, if there are any."""
    seen: dict[str, str] = {}
    for code, (label, missing) in enumerate(zip(column.texts, reading.missing_texts(column), strict=True)):
        other = label if missing else seen.setdefault(key(label), label)
        if other != label and not {label.casefold(), other.casefold()} <= {"true", "false"}:
            place = column.place_of_text(code)
            return f"column {quoted(column.name)} has {quoted(other)}, and on {place} {quoted(label)}"
    return None


def header_is_data(columns: Iterable[tuple[Column, Reading]]) -> bool:
    """Whether each name could be one of its column's values."""
    names = []
    for column, reading in columns:
        name = column.name
        names.append(name)
        fits = {
            NUMBERS: bool(numbers.marks_that_fit(name)),
            DATES: not np.isnan(dates.parse(name)).all(),
            LABELS: name in column.texts,
        }
        if not (fits[reading.kind] or name.casefold() in MISSING or name.startswith("column ")):
            return False
    # pandas names the columns of an array 0, 1, 2 and so on.
    return not (all(name.isdecimal() for name in names) and (np.diff(list(map(float, names))) == 1).all())


def _essence(label: str) -> str:
    """Without case, accents, width, inner spaces and hyphens, or punctuation at its ends."""
    letters = unicodedata.normalize("NFKD", label).casefold()
    letters = "".join(letter for letter in letters if not "\u0300" <= letter <= "\u036f").strip(".,;:!'\"* ")
    return re.sub(r"(?<=.)[ _-](?=.)", "", letters) or label


def _is_compact_date(value: float) -> bool:
    text = f"{value:.0f}"
    return not np.isnan(dates.parse(f"{text[:4]}-{text[4:6]}-{text[6:]}")[0])
