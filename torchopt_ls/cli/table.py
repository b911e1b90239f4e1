"""A user's file as a table that a classifier can fit."""

from __future__ import annotations

import argparse
from dataclasses import dataclass

import numpy as np

import torchopt_ls as tls

from ..inputs.labels import quoted
from ..inputs.schema import FEW_COLUMNS, EncodedTable, Schema
from ..objectives.linear_model import LinearModel
from . import CommandError, notes
from .choice import roles_of
from .columns import doubts, marks, numbers
from .columns.column import Column
from .columns.kinds import Role, Unused, judge
from .columns.reading import DATES, LABELS, NUMBERS, Fault, Reading
from .columns.scan import scan
from .columns.variable import Variable
from .files.base import File
from .files.source import opened
from .target import outcome_of, stray_rows

MAX_COEFFICIENTS = 10**7
# A matrix that is mostly indicators is sparse past this size, however few its columns.
DENSE_ENTRIES = 2**22


@dataclass
class Table:
    """``parts`` is as ``Schema.assemble`` takes it. ``notes`` tell the user how the file was read."""

    schema: Schema
    parts: list[np.ndarray]
    readings: list[Reading]
    y: np.ndarray
    binary: bool
    notes: list[str]

    def model(self, l2: float, standardised: bool = False, centred: bool = True) -> LinearModel:
        parts = self.parts
        if standardised:
            parts = [_standardised(part, centred) if part.dtype.kind == "f" else part for part in parts]
        few = min(FEW_COLUMNS, DENSE_ENTRIES // len(self.y))
        X = EncodedTable(self.schema.assemble(parts, len(self.y), few=few), self.schema)
        return (tls.LogisticRegression if self.binary else tls.MultinomialRegression)(X, self.y, l2=l2)

    def spreads(self) -> np.ndarray:
        """What standardising divides each column of the data matrix by."""
        levels = self.schema.levels
        return np.concatenate(
            [
                np.ones(len(levels[place]) - 1) if place in levels else [_spread(part)]
                for place, part in enumerate(self.parts)
            ]
        )


def read_table(options: argparse.Namespace) -> Table:
    with opened(options, [options.target]) as file:
        roles = roles_of(file, options)
        columns, verdicts = _judged_columns(file, roles, options.decimal)
    readings = {place: verdict for place, verdict in verdicts.items() if isinstance(verdict, Reading)}
    target = next(place for place, role in roles.items() if role.target)
    lines = columns[target].lines
    told = [*file.notes(), *notes.on_columns(columns, verdicts, roles)]
    if target not in readings:
        raise CommandError(f"--target {quoted(columns[target].name)} has no values")
    if len(readings) < 2:
        raise CommandError(" ".join(["no column is left to predict the target from.", *told]))
    unused = (place for place, verdict in verdicts.items() if verdict is Unused.IDENTIFIERS)
    doubtful = [doubt for place in unused for doubt in doubts.about_identifiers(columns[place], roles[place])]
    if not options.no_header and doubts.header_is_data((columns[at], readings[at]) for at in readings):
        doubtful.append(
            f"{file.where_the_names_are()} was taken for the header, but looks like a row of data. "
            "If it is one, give --no-header. The columns are then called 1, 2, 3 and so on."
        )
    declared = columns[target].declared.levels is not None
    _refuse_two_spellings(columns[target], readings[target], roles[target])
    if not options.decimal and "," in {file.usual_mark, *(column.mark for column in columns.values())}:
        numeric = (columns[place] for place, reading in readings.items() if reading.kind == NUMBERS)
        doubtful += [doubt for column in numeric for doubt in doubts.about_money(column)]
    variables = {}
    for place, reading in readings.items():
        column = columns.pop(place)
        variables[place] = _variable(column, reading, place == target)
        doubtful += _doubts(column, variables[place], roles[place], options.decimal is not None)

    outcome = variables.pop(target)
    features = list(variables.values())
    gaps = {variable.name: np.isnan(variable.values) for variable in (outcome, *features)}
    complete, on_rows = notes.on_missing(gaps, outcome.name, lines, file.unit)
    if not (roles[target].categorical or declared):
        doubtful += stray_rows(outcome, complete, lines[complete], file.unit)
    y, binary, model = outcome_of(outcome, complete, lines[complete], file.unit, on_rows)
    schema, parts = _encoded(features, complete)
    if not 0 < schema.columns * (1 if binary else len(set(y.tolist()))) <= MAX_COEFFICIENTS:
        raise CommandError(
            f"the columns give {schema.columns:,} coefficients for each class, but there must be "
            f"1 to {MAX_COEFFICIENTS:,} in all"
        )
    width = f"{len(features):,} columns" if len(features) > 1 else "1 column"
    told += [*on_rows, f"{model} Fitted to {len(y):,} rows and {width}.", *notes.on_levels(schema)]
    told += [f"Note: {doubt}" for doubt in doubtful]
    return Table(schema, parts, [variable.reading for variable in features], y, binary, told)


def _judged_columns(
    file: File, roles: dict[int, Role], decimal: str | None
) -> tuple[dict[int, Column], dict[int, Reading | Unused]]:
    categorical = {place for place, role in roles.items() if role.categorical}
    columns, lines, _ = marks.read_columns(file, roles, categorical, decimal)
    if not len(lines):
        raise CommandError(f"there are no rows under the header of {file.where_the_names_are()}")
    verdicts = {place: judge(column, roles[place]) for place, column in columns.items()}
    # Labels that looked like numbers are needed as they were written.
    again = [
        place
        for place, verdict in verdicts.items()
        if isinstance(verdict, Reading) and verdict.kind == LABELS and (columns[place].codes < 0).any()
    ]
    if again:
        columns |= scan(file, again, again, ".").columns
    return columns, verdicts


def _variable(column: Column, reading: Reading, target: bool) -> Variable:
    if reading.kind == LABELS:
        values = np.where(reading.missing_texts(column)[column.codes], np.nan, column.codes)
        return Variable(
            column.name, reading, values, column.texts, [] if target else column.declared.levels or []
        )
    values, faults = reading.values(column)
    if (faults > Fault.MISSING).any():
        raise _unreadable(column, reading, int((faults > Fault.MISSING).argmax()))
    return Variable(column.name, reading, values, [], [])


def _unreadable(column: Column, reading: Reading, row: int) -> CommandError:
    cell = column.cell(row)
    start = f"{column.place(row)}: column {quoted(column.name)} holds"
    remedy = "Correct it, call it --missing, or give the column to --categorical or --drop."
    amount = numbers.amount(cell, column.mark if column.codes[row] >= 0 else ".")
    if reading.kind == DATES:
        return CommandError(f"{start} dates{notes.order_of(reading)}, but has {quoted(cell)}. {remedy}")
    if amount is not None and reading.unit == "%":
        return CommandError(f"{start} percentages, but has {quoted(cell)}, with no percent sign. {remedy}")
    if amount is not None and reading.unit:
        return CommandError(
            f"{start} numbers in the unit {quoted(reading.unit)}, but has {quoted(cell)}. {remedy}"
        )
    if amount is None and numbers.marks_that_fit(cell):
        remedy = f"The decimal mark was taken to be {column.mark!r}; --decimal changes that."
    return CommandError(f"{start} numbers, but has {quoted(cell)}. {remedy}")


def _doubts(column: Column, variable: Variable, role: Role, mark_given: bool) -> list[str]:
    if variable.reading.kind == LABELS:
        return list(doubts.about_labels(column, variable.reading, role))
    if variable.reading.kind == DATES:
        return list(doubts.about_dates(column, variable.values))
    if role.target:
        return []
    return list(doubts.about_numbers(column, variable.values, role, mark_given))


def _refuse_two_spellings(column: Column, reading: Reading, role: Role) -> None:
    if (
        reading.kind == LABELS
        and not role.categorical
        and (pair := doubts.spellings(column, reading, str.casefold))
    ):
        raise CommandError(
            f"{pair}. Correct one, or if they are two classes give the column to --categorical."
        )


def _encoded(features: list[Variable], rows: np.ndarray) -> tuple[Schema, list[np.ndarray]]:
    levels, parts = {}, []
    for position, variable in enumerate(features):
        if variable.reading.kind == LABELS:
            levels[position], codes = variable.labels(rows)
            variable.values = codes - 1  # the first level has no indicator
        elif not rows.all():
            variable.values = variable.values[rows]  # which frees the whole column
        parts.append(variable.values)
    return Schema(len(features), [variable.name for variable in features], levels), parts


def _spread(values: np.ndarray) -> float:
    """Infinite for a column that is constant to rounding."""
    spread = values.std()
    return float(spread) if spread > 1e-14 * np.abs(values).max() else np.inf


def _standardised(values: np.ndarray, centred: bool) -> np.ndarray:
    return (values - values.mean() if centred else values) / _spread(values)
