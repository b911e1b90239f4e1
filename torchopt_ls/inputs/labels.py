"""Class labels and item names, as users hold them, turned into codes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.ranks import Ranks
from .arrays import as_array, one_per_row
from .frames import as_frame

# The characters of a text that a message shows.
LONGEST_QUOTED = 200


def as_labels(name: str, data: Any, rows: int | None) -> np.ndarray:
    # A list of strings would turn a NaN or a number among them into text.
    textual = isinstance(data, list | tuple) and len(data) > 0 and isinstance(data[0], str)
    labels = one_per_row(name, as_array(name, data, object if textual else None), rows)
    if labels.dtype.kind == "f" and not np.isfinite(labels).all():
        raise ValueError(f"{name} is NaN or infinite at row {np.argmin(np.isfinite(labels))}")
    return labels


def encode(name: str, labels: np.ndarray) -> tuple[list[Any], np.ndarray]:
    """The distinct labels in order, and each row's position among them."""
    if labels.dtype.kind in "iu" and len(labels) and labels.min() >= 0 and labels.max() <= 4 * len(labels):
        small = labels.astype(np.int64, copy=False)
        present = np.bincount(small) > 0
        return np.flatnonzero(present).tolist(), small if present.all() else (present.cumsum() - 1)[small]
    if labels.dtype.kind == "f" and np.isnan(labels).any():
        raise ValueError(f"{name} is missing at row {np.isnan(labels).argmax()}")
    if labels.dtype.kind in "Mm":  # `tolist` would turn those in nanoseconds into integers
        if np.isnat(labels).any():
            raise ValueError(f"{name} is missing at row {np.isnat(labels).argmax()}")
        distinct, codes = np.unique(labels, return_inverse=True)
        return list(distinct), codes
    if labels.dtype.kind in "biuf":
        distinct, codes = np.unique(labels, return_inverse=True)
        return distinct.tolist(), codes
    values = labels.tolist()  # hashing text is much faster than sorting it
    try:
        found = set(values)
    except TypeError as error:
        row = next(index for index, value in enumerate(values) if not isinstance(value, Hashable))
        raise ValueError(f"{name} must hold labels, but has {values[row]!r} at row {row}") from error
    if any(map(is_missing, found)):
        raise ValueError(f"{name} is missing at row {next(i for i, v in enumerate(values) if is_missing(v))}")
    try:
        ordered = sorted(found)
    except TypeError as error:
        kinds = sorted({type(value).__name__ for value in found})
        raise ValueError(f"{name} mixes labels of types {' and '.join(kinds)}") from error
    position = {label: index for index, label in enumerate(ordered)}
    return ordered, np.fromiter(map(position.__getitem__, values), np.int64, len(values))


def as_python(label: Any) -> Any:
    """NumPy's dates and durations stay as they are, since some would become integers."""
    converts = isinstance(label, np.generic) and label.dtype.kind not in "Mm"
    return label.item() if converts else label


def plain(label: Any) -> str | int | float:
    """A label that a file can hold. Intervals, dates and the like are known by their text."""
    label = as_python(label)
    return label if type(label) in (str, int, float, bool) else str(label)


def is_missing(value: Any) -> bool:
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas.NA
        return True


def positions(name: str, labels: Sequence[Any], known: Sequence[Any]) -> list[int]:
    position = {label: index for index, label in enumerate(known)}
    for label in labels:
        if label not in position:
            raise ValueError(f"{name} has {label!r}, which is not one of {listing(known)}")
    return [position[label] for label in labels]


def recoded(name: str, found: list[Any], codes: np.ndarray, known: Sequence[Any]) -> np.ndarray:
    """Positions among ``found``, as positions among ``known``."""
    return codes if found == known else np.array(positions(name, found, known), np.int64)[codes]


def codes_in(name: str, labels: np.ndarray, known: Sequence[Any]) -> np.ndarray:
    """Each row's position among ``known``."""
    return recoded(name, *encode(name, labels), known)


def agreed_codes(name: str, labels: np.ndarray, ranks: Ranks) -> tuple[int, np.ndarray]:
    """How many labels the ranks have in all, and each row's number among them."""
    found, codes = encode(name, labels)
    known = list(dict.fromkeys(label for shard in ranks.gather(found) for label in shard))
    return len(known), np.array(positions(name, found, known), np.int64)[codes]


def binary(name: str, labels: np.ndarray) -> tuple[list[Any], np.ndarray]:
    """Up to two classes, with the positive one last, and whether each row is positive."""
    if labels.dtype.kind == "b":
        return [False, True], labels
    if labels.dtype.kind in "iuf":
        positive = labels == 1
        for negative in (0, -1):
            if (positive | (labels == negative)).all():
                return [negative, 1], positive
    classes, codes = encode(name, labels)
    if len(classes) > 2 and labels.dtype.kind == "f" and (labels != labels.round()).any():
        row = np.argmax((labels < 0) | (labels > 1))
        raise ValueError(
            f"{name} must have two classes, or be shares from 0 to 1, but has {labels[row]} at row {row}"
        )
    if len(classes) > 2:
        row = np.sort(np.unique(codes, return_index=True)[1])[2]
        raise ValueError(
            f"{name} must have two classes, but a third, {classes[codes[row]]!r}, is at row {row}. "
            "For counts of successes give trials=; for more classes use MultinomialRegression."
        )
    return classes, codes == len(classes) - 1


def declared_classes(given: Any) -> list[Any]:
    """The ``classes`` argument: distinct labels, in the user's order."""
    if isinstance(given, set | frozenset | str):
        raise ValueError(f"classes must list the labels in order, got {given!r}")
    found, codes = encode("classes", as_labels("classes", given, None))
    if len(found) < len(codes):
        raise ValueError(f"classes has {found[np.bincount(codes).argmax()]!r} more than once")
    return [found[code] for code in codes]


def codes_in_classes(labels: np.ndarray, classes: list[Any]) -> np.ndarray:
    """Each row's position among the declared ``classes``."""
    found, codes = encode("y", labels)
    known = set(classes)
    for code, label in enumerate(found):
        if label not in known:
            row = np.argmax(codes == code)
            raise ValueError(f"y has {label!r} at row {row}, which is not in classes: {listing(classes)}")
    return recoded("y", found, codes, classes)


def declared_order(data: Any) -> list[Any]:
    """The levels of a categorical column, if their order was chosen."""
    frame = as_frame("y", data)
    if frame is None or frame.categorical() != [0]:
        return []
    return frame.declared_levels(0) or []


def are_shares(labels: np.ndarray) -> bool:
    """Whether all lie from 0 to 1, and some strictly between."""
    if labels.dtype.kind != "f" or not ((labels > 0) & (labels < 1)).any():
        return False
    return bool(labels.min() >= 0 and labels.max() <= 1)


def decode(classes: Sequence[Any], codes: Tensor) -> Any:
    """Labels for ``codes``: a tensor if they are numbers, else an array."""
    labels = np.asarray(classes)
    if labels.dtype.kind in "bif":
        return torch.from_numpy(labels).to(codes.device)[codes]
    return labels[codes.cpu().numpy()]


def quoted(value: Any) -> str:
    """Text is shown in quotes, with line breaks and terminal escapes spelled out."""
    if not isinstance(value, str):
        return str(value)
    if len(value) > LONGEST_QUOTED:
        value = value[:LONGEST_QUOTED] + "..."
    return f"'{value}'" if value.isprintable() else repr(str(value))


def listing(values: Sequence[Any], most: int = 10) -> str:
    shown = ", ".join(map(quoted, values[:most]))
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


def shares_or_codes(y: Any, rows: int, classes: list[Any], may_be_shares: bool) -> np.ndarray:
    """The targets of further rows, for a model that knows its two classes."""
    given = as_labels("y", y, rows)
    return given if may_be_shares and given.dtype.kind == "f" else codes_in("y", given, classes)
