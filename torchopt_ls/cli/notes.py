"""Sentences that tell the user how a table's columns and rows were taken."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..inputs.labels import listing, quoted
from ..inputs.schema import Schema
from . import CommandError
from .columns import dates
from .columns.column import Column
from .columns.kinds import Role, Unused
from .columns.reading import DATES, Reading
from .words import flag_for

# A column that is missing in over this share of the rows is named first.
MOSTLY_EMPTY = 1 / 3
MOST_LISTED = 10


def on_columns(
    columns: dict[int, Column], verdicts: dict[int, Reading | Unused], roles: dict[int, Role]
) -> Iterator[str]:
    empty, identifiers, dated, units = [], [], [], []
    for place, verdict in verdicts.items():
        name = columns[place].name
        if verdict is Unused.IDENTIFIERS:
            identifiers.append(name)
        elif isinstance(verdict, Unused):
            empty += [] if roles[place].unnamed else [name]
        elif verdict.kind == DATES:
            dated.append(quoted(name) + order_of(verdict) + _first_date(columns[place], verdict))
        elif verdict.unit:
            units.append(
                f"{quoted(name)} ({'percent, as shares' if verdict.unit == '%' else quoted(verdict.unit)})"
            )
    if any(column.mark == "," for column in columns.values()):
        yield "Numbers were read with a decimal comma."
    if empty:
        yield f"Left out, since they hold no values: {listing(empty)}."
    if identifiers:
        yield (
            f"Left out as row names, identifiers or text that seldom repeats: {listing(identifiers, 30)}. "
            "To fit such a column, give it to --categorical."
        )
    if dated:
        yield f"Read as dates, in days since 1970: {', '.join(dated)}."
    if units:
        yield f"Read as numbers, with their units: {', '.join(units)}."


def _first_date(column: Column, reading: Reading) -> str:
    """Nov-05 and 03/25/10 could mean other things, so their reading is shown."""
    days = column.days[:, 0 if reading.day_first else 1]
    code = int(np.isnan(days).argmin())
    text = column.texts[code]
    if not (dates.lacks_day(text) or dates.short_year(text)):
        return ""
    return f" ({quoted(text)} as {np.datetime64(int(days[code] // 1), 'D')})"


def order_of(reading: Reading) -> str:
    return {None: "", True: " (day first)", False: " (month first)"}[reading.day_first]


def on_levels(schema: Schema) -> list[str]:
    names = schema.source_names()
    sizes = [f"{quoted(names[column])} ({len(levels):,})" for column, levels in schema.levels.items()]
    return [f"Read as categories, with their numbers of levels: {', '.join(sizes)}."] if sizes else []


def on_missing(
    gaps: dict[str, np.ndarray], target: str, lines: np.ndarray, unit: str
) -> tuple[np.ndarray, list[str]]:
    """A mask of the rows with no missing value, and a note on the others."""
    lacking = np.zeros(len(lines), bool)
    for mask in gaps.values():
        lacking |= mask
    if not lacking.any():
        return ~lacking, []
    counts = {name: int(mask.sum()) for name, mask in gaps.items() if mask.any()}
    where = by_column(counts)
    if lacking.all():
        raise CommandError(f"every row has a missing value ({where}). Leave out such columns with --drop.")
    note = (
        f"{lacking.sum():,} of {len(lines):,} rows have missing values and were left out ({where}). "
        f"The first is on {unit} {lines[lacking.argmax()]}."
    )
    worst = max(counts.keys() - {target}, key=lambda name: (counts[name], name), default=None)
    if worst is not None and counts[worst] > MOSTLY_EMPTY * len(lines):
        note = (
            f"Column {quoted(worst)} is missing in {counts[worst] / len(lines):.0%} of the rows. "
            f"To keep those rows, give {flag_for('--drop', worst)}. {note}"
        )
    return ~lacking, [note]


def by_column(counts: dict[str, int]) -> str:
    worst = sorted(counts, key=lambda name: -counts[name])
    where = ", ".join(f"{counts[name]:,} in {quoted(name)}" for name in worst[:MOST_LISTED])
    if len(worst) > MOST_LISTED:
        where += f", and some in {len(worst) - MOST_LISTED:,} more columns"
    return where
