"""A user's file as a table that a classifier can fit."""

from __future__ import annotations

import argparse
import contextlib
from collections import Counter
from dataclasses import dataclass

import numpy as np

import torchopt_ls as tls

from ..inputs import labels
from ..inputs.labels import listing, quoted
from ..inputs.schema import EncodedTable, Schema
from ..objectives.linear_model import LinearModel
from . import CommandError, numbers
from .columns import FEW_LEVELS, MISSING, Column
from .text_file import TextFile, examine, tidy

MAX_CLASSES, MAX_COEFFICIENTS = 1000, 10**7


@dataclass
class Table:
    """``parts`` is as ``Schema.assemble`` takes it. ``notes`` tell the user how the file was read."""

    schema: Schema
    parts: list[np.ndarray]
    y: np.ndarray
    binary: bool
    notes: list[str]

    def model(self, l2: float, standardised: bool = False) -> LinearModel:
        parts = [
            _standardised(part) if standardised and part.dtype.kind == "f" else part for part in self.parts
        ]
        X = EncodedTable(self.schema.assemble(parts, len(self.y)), self.schema)
        return (tls.LogisticRegression if self.binary else tls.MultinomialRegression)(X, self.y, l2=l2)


def read_table(options: argparse.Namespace) -> Table:
    file = examine(options.file, options.target, options.encoding, options.delimiter)
    columns, target = _chosen_columns(file, options)
    lines, decimal = _fill(file, columns, options.decimal)
    values = {place: column.take_values() for place, column in columns.items()}
    empty = [place for place in columns if place != target and np.isnan(values[place]).all()]
    features = [place for place in columns if place != target and place not in empty]
    if not features:
        raise CommandError("no column is left to predict the target from")
    for place in features:
        columns[place].refuse_identifiers(values[place], lines)
    notes = _file_notes(file, decimal, [columns[place].name for place in empty if not columns[place].unnamed])
    complete, missing = _complete_rows(
        {columns[place].name: values[place] for place in (target, *features)}, lines
    )
    y, binary, outcome = _outcome(columns[target], values[target][complete], lines[complete])
    levels, parts = {}, []
    for position, place in enumerate(features):
        part = values.pop(place)[complete]
        if not columns[place].numeric:
            levels[position], part = columns[place].labels(part)
            part -= 1  # the first level has no indicator
        parts.append(part)
    schema = Schema(len(features), [columns[place].name for place in features], levels)
    if not 0 < schema.columns * (1 if binary else len(set(y.tolist()))) <= MAX_COEFFICIENTS:
        raise CommandError(
            f"the columns give {schema.columns:,} coefficients for each class, but there must be "
            f"1 to {MAX_COEFFICIENTS:,} in all"
        )
    notes += [*missing, f"{outcome} Fitted to {len(y):,} rows and {len(features):,} columns."]
    if levels:
        sizes = [
            f"{quoted(schema.source_names()[column])} ({len(found):,})" for column, found in levels.items()
        ]
        notes.append(f"Read as categories, with their numbers of levels: {', '.join(sizes)}.")
    spellings = filter(None, (columns[place].spellings() for place in features))
    return Table(
        schema, parts, y, binary, notes + [f"Note: {text}. They count as two levels." for text in spellings]
    )


def _chosen_columns(file: TextFile, options: argparse.Namespace) -> tuple[dict[int, Column], int]:
    """Those that are read, by their place in the file, and the target's place."""
    names = [name or f"column {place + 1}" for place, name in enumerate(file.header)]
    target, *others = _find("--target", options.target, names)
    dropped, as_written = (
        {place for word in words for place in _find(flag, word, names)}
        for flag, words in (("--drop", options.drop), ("--categorical", options.categorical))
    )
    if target in dropped:
        raise CommandError(f"--drop names the target, {quoted(names[target])}")
    kept = [place for place in range(len(names)) if place not in dropped]
    if repeated := [name for name, count in Counter(names[place] for place in kept).items() if count > 1]:
        raise CommandError(
            f"line {file.header_line} names {listing(repeated)} more than once. Rename or --drop it."
        )
    if others:
        raise CommandError(
            f"--target must name one column, but it matches {listing([names[k] for k in (target, *others)])}"
        )
    missing = MISSING | {tidy(word).casefold() for word in options.missing}
    return {k: Column(names[k], not file.header[k], k in as_written, missing) for k in kept}, target


def _find(flag: str, word: str, names: list[str]) -> list[int]:
    """The columns of that name: as typed, or else in another case, or else as a list with commas."""
    word = tidy(word)
    found = [place for place, name in enumerate(names) if name == word]
    found = found or [place for place, name in enumerate(names) if name.casefold() == word.casefold()]
    if not found and "," in word:
        return [place for part in word.split(",") for place in _find(flag, part, names)]
    if not found:
        raise CommandError(f"{flag} {word!r} is not a column. They are {listing(names, 30)}.")
    return found


def _fill(file: TextFile, columns: dict[int, Column], decimal: str | None) -> tuple[np.ndarray, str]:
    """Read every row into ``columns``. Returns each row's line, and the decimal mark."""
    numbered = []
    with contextlib.closing(file.chunks()) as chunks:
        for chunk in chunks:
            lines, rows = zip(*chunk, strict=True)
            if decimal is None:
                open_to_numbers = [place for place, column in columns.items() if not column.as_written]
                sample = ((line, row[place]) for line, row in chunk for place in open_to_numbers)
                decimal = numbers.decimal_mark(sample, file.delimiter)
            for place, cells in enumerate(zip(*rows, strict=True)):
                if place in columns:
                    columns[place].add(cells, lines, decimal)
            numbered.append(np.array(lines))
    if decimal is None or not numbered:
        raise CommandError(f"there are no rows under the header on line {file.header_line}")
    return np.concatenate(numbered), decimal


def _file_notes(file: TextFile, decimal: str, empty: list[str]) -> list[str]:
    notes = {
        f"The file was read as {file.encoding}. If its letters look wrong, give --encoding.": file.guessed,
        f"The header is on line {file.header_line}. The text above it was skipped.": file.skipped,
        "Numbers were read with a decimal comma.": decimal == ",",
        f"Left out, since they hold no values: {listing(empty)}.": empty,
    }
    return [note for note, applies in notes.items() if applies]


def _complete_rows(values: dict[str, np.ndarray], lines: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """A mask of the rows with no missing value, and a note on the others."""
    lacking, counts = np.zeros(len(lines), bool), {}
    for name, column in values.items():
        lacking |= (gaps := np.isnan(column))
        counts[name] = int(gaps.sum())
    if not lacking.any():
        return ~lacking, []
    worst = sorted(filter(counts.get, counts), key=lambda name: -counts[name])
    where = ", ".join(f"{counts[name]:,} in {quoted(name)}" for name in worst[:10])
    where += f", and some in {len(worst) - 10:,} more columns" * (len(worst) > 10)
    if lacking.all():
        raise CommandError(f"every row has a missing value ({where}). Leave out such columns with --drop.")
    return ~lacking, [
        f"{lacking.sum():,} of {len(lines):,} rows have missing values and were left out ({where}). "
        f"The first is on line {lines[lacking.argmax()]}."
    ]


def _outcome(column: Column, values: np.ndarray, lines: np.ndarray) -> tuple[np.ndarray, bool, str]:
    """``y``, whether the model is binary, and a sentence that describes it."""
    name = quoted(column.name)
    if column.numeric and labels.are_shares(values):
        return values, True, f"Logistic regression of {name}, read as shares from 0 to 1."
    if column.numeric and (fractional := (values != values.round()) | (np.abs(values) > 2**53)).any():
        raise CommandError(
            f"--target {name} must hold classes, but line {lines[fractional.argmax()]} has "
            f"{values[fractional.argmax()]:g}. If those numbers are labels, give the column to --categorical."
        )
    if spellings := column.spellings():
        raise CommandError(
            f"{spellings}. Correct one, or if they are two classes give the column to --categorical."
        )
    classes, codes = labels.encode(name, values.astype(np.int64)) if column.numeric else column.labels(values)
    if len(classes) < 2:
        raise CommandError(f"--target {name} has only one class, {listing(classes)}")
    if len(classes) > min(max(len(codes) / 2, FEW_LEVELS), MAX_CLASSES):
        raise CommandError(
            f"--target {name} has {len(classes):,} different values in {len(codes):,} rows: "
            "too many to be classes"
        )
    y = np.array(classes, object if isinstance(classes[0], str) else None)[codes]
    if len(classes) > 2:
        return y, False, f"Multinomial regression of {name}, with the classes {listing(classes)}."
    return (
        y,
        True,
        f"Logistic regression of {name}: the chance of {quoted(classes[1])}, against {quoted(classes[0])}.",
    )


def _standardised(values: np.ndarray) -> np.ndarray:
    spread = values.std()
    return (
        (values - values.mean()) / spread if spread > 1e-14 * np.abs(values).max() else np.zeros_like(values)
    )
