"""From the target column to the classes, and the model that they call for."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..inputs import labels
from ..inputs.labels import listing, quoted
from . import CommandError
from .columns.kinds import FEW_LEVELS
from .columns.reading import LABELS
from .columns.variable import Variable
from .words import flag_for

MAX_CLASSES = 1000
# A class of up to so many rows is suspect beside classes of at least so many.
TINY, LARGE = 2, 10


def outcome_of(
    target: Variable, rows: np.ndarray, lines: np.ndarray, unit: str, left_out: list[str]
) -> tuple[np.ndarray, bool, str]:
    """``y``, whether the model is binary, and a sentence that describes it.

    ``left_out`` says why ``rows`` lacks some.
    """
    name, values = quoted(target.name), target.values[rows]
    if target.reading.kind == LABELS:
        classes, codes = target.labels(rows)
    elif labels.are_shares(values):
        return values, True, f"Logistic regression of {name}, read as shares from 0 to 1."
    elif (fractional := (values != values.round()) | (np.abs(values) > 2**53)).any():
        raise CommandError(
            f"--target {name} must hold classes, but {unit} {lines[fractional.argmax()]} has "
            f"{values[fractional.argmax()]:g}. If those numbers are labels, give the column to --categorical."
        )
    else:
        classes, codes = labels.encode(name, values.astype(np.int64))
    if len(classes) < 2:
        said = [f"--target {name} has only one class, {listing(classes)}.", *left_out]
        if np.isnan(target.values).any():
            said.append("If another class was read as missing, give the column to --categorical.")
        raise CommandError(" ".join(said))
    if len(classes) > min(max(len(codes) / 2, FEW_LEVELS), MAX_CLASSES):
        raise CommandError(
            f"--target {name} has {len(classes):,} different values in {len(codes):,} rows: "
            "too many to be classes"
        )
    y = np.array(classes, object if isinstance(classes[0], str) else None)[codes]
    if len(classes) > 2:
        return y, False, f"Multinomial regression of {name}, with the classes {listing(classes)}."
    chance = f"the chance of {quoted(classes[1])}, against {quoted(classes[0])}"
    return y, True, f"Logistic regression of {name}: {chance}."


def stray_rows(target: Variable, rows: np.ndarray, lines: np.ndarray, unit: str) -> Iterator[str]:
    """Totals, a second header or a repeated one would each become a tiny class beside the true ones.

    That is an error where it is the likely cause. Any other tiny class gets a note.
    """
    if target.reading.kind == LABELS:
        classes, codes = target.labels(rows)
    else:
        distinct, codes = np.unique(target.values[rows], return_inverse=True)
        classes = [f"{value:.15g}" for value in distinct[: MAX_CLASSES + 1]]
    counts = np.bincount(codes)
    if len(counts) > MAX_CLASSES:
        return
    is_header = np.array([str(label).casefold() == target.name.casefold() for label in classes])
    tiny = (counts <= TINY) | (is_header & (counts < len(codes) / LARGE))
    if not tiny.any() or (~tiny).sum() < 2 or counts[tiny].sum() > counts[~tiny].min() / 2:
        return
    places = np.flatnonzero(tiny[codes])
    at_an_end = (places < TINY) | (places >= len(codes) - TINY)
    beside_two = np.full(len(places), (~tiny).sum() == 2)
    if target.reading.kind != LABELS:
        values = distinct[codes[places]]
        at_an_end &= (values > distinct[~tiny].max()) | (values != values.round())  # a sum or a mean
        beside_two &= ~((values > 0) & (values < 1))  # a share
    likely = places[is_header[codes[places]] | at_an_end | beside_two]
    place = (likely if len(likely) else places)[0]
    label = str(classes[codes[place]])
    said = (
        f"{unit} {lines[place]} has {quoted(label[:60])} for {quoted(target.name)}, "
        f"as only {counts[codes[place]]} of {len(codes):,} rows do."
    )
    if len(likely) and counts[~tiny].min() >= LARGE:
        # --missing applies to every column, where a number may be a true value.
        other_way = f", or give {flag_for('--missing', label)}" * (target.reading.kind == LABELS)
        raise CommandError(
            f"{said} If it is a header or a row of totals, remove it{other_way}. "
            f"If it is a class, give {flag_for('--categorical', target.name)}."
        )
    yield said
