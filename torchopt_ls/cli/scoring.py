"""``FILE --load head.pt``: a prediction for each row."""

from __future__ import annotations

import argparse
import contextlib
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np

import torchopt_ls as tls

from ..inputs.labels import listing, quoted
from ..objectives.predictions import BinaryPredictions, SigmoidPredictions, SoftmaxPredictions
from ..objectives.predictor import LinearPredictor
from . import CommandError, notes, output
from .choice import listed_names, missing_words, refuse_repeated
from .columns import dates, doubts, marks, numbers
from .columns.column import Column
from .columns.kinds import day_comes_first, votes_on_order
from .columns.reading import DATES, LABELS, NUMBERS, SECONDS, Fault, Reading
from .files.base import File, Form
from .files.source import opened

CAUSES = {
    Fault.MISSING: "a missing value",
    Fault.UNREADABLE: "a cell that cannot be read as its column was in fitting",
    Fault.OTHER_UNIT: "another unit than in fitting",
    Fault.NEW_LEVEL: "a new level, which the fit did not have",
}
PREDICTION = "prediction"
# The probabilities that are computed at once. A block costs a call for each column, so it has some rows.
BLOCK_ENTRIES, LEAST_ROWS = 2**18, 256


@dataclass
class Rows:
    """``parts`` is as ``Schema.assemble`` takes it, and counts only where a row is ``usable``."""

    parts: list[np.ndarray]
    usable: np.ndarray
    notes: list[str]


def score(options: argparse.Namespace) -> list[str]:
    """Writes the output, and returns the notes."""
    predictor, readings = _load(options)
    with opened(options, predictor.schema.source_names(), every_row=True) as file:
        rows = _read(file, predictor, readings, options)
        with (
            output.writer(options.output) as write,
            contextlib.closing(_scored(file, predictor, rows)) as scored,
        ):
            for cells in scored:
                write(cells)
    return rows.notes


def _load(options: argparse.Namespace) -> tuple[LinearPredictor, list[Reading]]:
    try:
        predictor = tls.load(options.load)
    except OSError as error:
        raise CommandError(f"--load {str(options.load)!r} cannot be read: {error.strerror}") from error
    except ValueError as error:
        raise CommandError(f"--load failed: {error}") from error
    if not isinstance(predictor, LinearPredictor):
        raise CommandError(
            "--load names a ranking, which scores pairs of items. Use torchopt_ls.load in Python."
        )
    if predictor.needs_offset:
        raise CommandError(
            "the predictor was fitted with an offset, which the command cannot read. Use its predict."
        )
    schema = predictor.schema
    kinds = [LABELS if place in schema.levels else NUMBERS for place in range(schema.width)]
    try:
        readings = [Reading(**stored) for stored in predictor.readings or [{"kind": kind} for kind in kinds]]
    except TypeError as error:
        raise CommandError(f"--load {str(options.load)!r} is damaged: {error}") from error
    more = missing_words(options)
    return predictor.double(), [replace(reading, missing=[*reading.missing, *more]) for reading in readings]


def _places(file: File, predictor: LinearPredictor) -> list[int]:
    """Find each of the predictor's columns in the file."""
    schema = predictor.schema
    found = {name: file.places_of(name) for name in schema.source_names()}
    lacking = [name for name, places in found.items() if not places]
    if schema.names is None and lacking:
        places = [place for place, name in enumerate(file.header) if name and place not in file.index]
        if len(places) != schema.width:
            raise CommandError(
                f"the predictor's {schema.width:,} columns have no names, "
                f"so FILE must have just those, in order. {listed_names(file)}"
            )
        return places
    if lacking:
        raise CommandError(f"FILE lacks {listing(lacking)}, which the predictor needs. {listed_names(file)}")
    refuse_repeated(file, {place for places in found.values() for place in places}, "Rename one.")
    return [found[name][0] for name in schema.source_names()]


def _read(
    file: File, predictor: LinearPredictor, readings: list[Reading], options: argparse.Namespace
) -> Rows:
    schema, places = predictor.schema, _places(file, predictor)
    as_text = {places[position] for position in schema.levels}
    known = next((reading.mark for reading in readings if reading.mark), None)
    found = marks.read_columns(file, set(places), as_text, options.decimal, known)
    columns, lines, ragged = found
    mark_shown = marks.leading_mark(found, as_text) is not None
    day_first = _new_order([columns[place] for place in places], readings)
    told = file.notes()
    if PREDICTION in file.header:
        told.append(f"Note: FILE already has a column {quoted(PREDICTION)}. The new one is the later.")
    usable = ~np.isin(lines, ragged)
    # Each row is counted under its first fault, so that the counts add up.
    counts: dict[Fault, dict[str, int]] = {fault: {} for fault in CAUSES}
    examples: dict[Fault, str] = {}
    parts = []
    for position, (place, reading) in enumerate(zip(places, readings, strict=True)):
        column = columns[place]
        if position in schema.levels:
            codes, faults = reading.positions(column, schema.levels[position])
            parts.append(codes - int(schema.baseline))
        else:
            values, faults = _adapted(reading, column, day_first, told).values(column)
            parts.append(values)
            doubt = not options.decimal and _about_mark(column, reading, values, file, mark_shown)
            if doubt:
                told.append(f"Note: {doubt}")
            if reading.kind == DATES:
                told += [f"Note: {doubt}" for doubt in doubts.about_dates(column, values)]
            elif not numbers.is_currency(reading.unit or ""):  # or another currency would not be scored
                told += [f"Note: {doubt}" for doubt in doubts.about_units(column)]
        for fault in CAUSES:
            if len(rows := np.flatnonzero(usable & (faults == fault))):
                counts[fault][column.name] = len(rows)
                examples.setdefault(fault, f"{quoted(column.cell(rows[0]))} on {column.place(rows[0])}")
        usable &= faults == Fault.NONE

    told.append(f"Scored {usable.sum():,} of {len(lines):,} rows.")
    if not usable.all():
        told[-1] += f" The prediction is empty for the other {(~usable).sum():,}:"
    if ragged:
        told.append(f"  {len(ragged):,} with more or fewer cells than the header, such as line {ragged[0]}.")
    for fault in filter(examples.__contains__, CAUSES):
        total = sum(counts[fault].values())
        where = notes.by_column(counts[fault])
        told.append(f"  {total:,} with {CAUSES[fault]} ({where}), such as {examples[fault]}.")
    return Rows(parts, usable, told)


def _about_mark(
    column: Column, reading: Reading, values: np.ndarray, file: File, mark_shown: bool
) -> str | None:
    if reading.kind == DATES:
        return None
    if "," in (reading.mark, file.usual_mark) and (doubt := next(doubts.about_money(column), None)):
        return doubt
    in_doubt = not mark_shown and any(column.mark not in text for text, *_ in marks.marked_cells(column))
    if column.mark != file.usual_mark or in_doubt:
        return doubts.about_unusual_mark(column)
    if column.mark != reading.mark or not (mark_shown or file.suggests_mark):
        return doubts.about_thousands(column, values[~np.isnan(values)])
    return None


def _new_order(columns: list[Column], readings: list[Reading]) -> bool | None:
    """Whether the day comes first, if a column shows that the file has another order than the fit."""
    orders = set()
    for column, reading in zip(columns, readings, strict=True):
        for_day, for_month = votes_on_order(column) if reading.kind == DATES else (0, 0)
        if bool(for_day) != bool(for_month) and bool(for_day) != reading.day_first:
            orders.add(bool(for_day))
    return orders.pop() if len(orders) == 1 else None


def _adapted(reading: Reading, column: Column, day_first: bool | None, told: list[str]) -> Reading:
    """Dates are in the order of the fit, unless the file shows that its own is the other."""
    if column.declared.ticks and not reading.unit:
        told.append(
            f"Note: column {quoted(column.name)} holds durations, whose unit the predictor does not record. "
            f"They were read as the file has them, with {column.declared.ticks:,} to a second."
        )
    if reading.unit == SECONDS and column.plain_count and not column.declared.ticks:
        told.append(f"Note: column {quoted(column.name)} has no unit. It was read in seconds, as in fitting.")
    if reading.kind != DATES:
        return reading
    if (zones := dates.zones(column.texts)) and reading.unit not in (None, *zones):
        told.append(
            f"Note: the times in column {quoted(column.name)} have {'no' if reading.unit else 'a'} zone, "
            "unlike in fitting. A time without one is taken as UTC."
        )
    if short := next(filter(dates.short_year, column.texts[: doubts.ENOUGH_TEXTS]), None):
        year = dates.short_year(short)
        told.append(f"Column {quoted(column.name)} has two-digit years: {quoted(short)} was put in {year}.")
    known = reading.day_first if day_first is None else day_first
    if (order := day_comes_first(column, known)) is None:
        return reading
    adapted = replace(reading, day_first=order)
    read = f"Column {quoted(column.name)} was read as dates{notes.order_of(adapted)}"
    if order != reading.day_first:
        told.append(f"{read}, unlike in fitting.")
    elif not any(votes_on_order(column)):
        told.append(f"{read}, as in fitting. Its own dates do not show which is the day.")
    return adapted


def _scored(file: File, predictor: LinearPredictor, rows: Rows) -> Generator[list[str], None, None]:
    """The header, and then each of the file's rows with its prediction."""
    classifies = isinstance(predictor, BinaryPredictions | SoftmaxPredictions)
    added = [PREDICTION, *(f"probability_{label}" for label in (predictor.classes if classifies else ()))]
    yield output.as_text([*file.header, *added])
    predictions = _predictions(predictor, rows, len(added))
    every_column = dict.fromkeys(range(len(file.header)), Form.TEXT)
    with contextlib.closing(file.blocks(lambda: every_column)) as blocks:
        for block in blocks:
            for cells in zip(*map(output.as_text, block.columns.values()), strict=True):
                yield [*cells, *next(predictions)]


def _predictions(predictor: LinearPredictor, rows: Rows, width: int) -> Iterator[list[str]]:
    size = max(BLOCK_ENTRIES // (width + predictor.schema.width), LEAST_ROWS)
    for start in range(0, len(rows.usable), size):
        usable = rows.usable[start : start + size]
        parts = [part[start : start + size][usable] for part in rows.parts]
        found = _predict(predictor, parts) if usable.any() else iter(())
        for scored in usable.tolist():
            yield next(found) if scored else [""] * width


def _predict(predictor: LinearPredictor, parts: list[np.ndarray]) -> Iterator[list[str]]:
    eta = predictor.map_predictor(predictor.schema.assemble(parts, len(parts[0])), lambda eta, _: eta)
    if isinstance(predictor, SoftmaxPredictions):
        chosen, chances = eta.argmax(dim=1), eta.softmax(dim=1)
    elif isinstance(predictor, BinaryPredictions):
        signs = eta.new_tensor([-1, 1][-len(predictor.classes) :])
        chosen, chances = -(eta > 0).long(), (eta[:, None] * signs).sigmoid()  # -1 is the last class
    else:
        values = eta.sigmoid() if isinstance(predictor, SigmoidPredictions) else predictor.mean_of(eta)
        return ([repr(value)] for value in values.tolist())
    classes = output.as_text(list(map(str, predictor.classes)))
    return (
        [classes[code], *map(repr, row)] for code, row in zip(chosen.tolist(), chances.tolist(), strict=True)
    )
