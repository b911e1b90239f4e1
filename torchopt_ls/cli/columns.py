"""One column of a user's table, read a chunk at a time as numbers or as labels."""

from __future__ import annotations

import math
import re
import shlex
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..inputs.labels import quoted
from . import CommandError, numbers
from .text_file import tidy

MISSING = frozenset(("", "na", "n/a", "#n/a", "nan", "null", "<na>", "?"))
# Among labels these can be real values.
MISSING_NUMBER = frozenset(("none", ".", "-", "--", "\u2013", "\u2014"))
# Labels are identifiers if over half of them differ, and there are more than this many.
FEW_LEVELS = 10
IDENTIFIER_NAME = re.compile(r"(?i:(.*[ _.-])?id|index|row ?(names?|number)?|unnamed: \d+)|.*[a-z]I[Dd]")


@dataclass
class Column:
    """Values are held as floats: NaN, a number or a label's code.

    Attributes:
        unnamed: whether the header gave it no name.
        as_written: whether the user has said that it holds labels.
        numeric: ``None`` until a value has been seen.
        levels: each label, with its code and the line where it first appears.
    """

    name: str
    unnamed: bool
    as_written: bool
    missing: frozenset[str]
    numeric: bool | None = None
    parts: list[np.ndarray] = field(default_factory=list)
    levels: dict[str, tuple[int, int]] = field(default_factory=dict)

    def add(self, cells: Sequence[str], lines: Sequence[int], decimal: str) -> None:
        if self.numeric is None:
            self.numeric = False if self.as_written else self._is_mostly_numbers(cells, decimal)
        plain = numbers.parse_plain(cells, decimal) if self.numeric and not self._has_sentinel else None
        if plain is None:
            firsts = dict(zip(reversed(cells), reversed(lines), strict=True))
            read = (
                self._code if self.numeric is False else lambda cell, line: self._number(cell, line, decimal)
            )
            known = {cell: read(cell, firsts[cell]) for cell in dict.fromkeys(cells)}
            plain = np.fromiter(map(known.__getitem__, cells), float, len(cells))
        self.parts.append(plain)

    @cached_property
    def _has_sentinel(self) -> bool:
        """Whether a number, such as -999, stands for a missing value."""
        return any(character.isdigit() for word in self.missing for character in word)

    def take_values(self) -> np.ndarray:
        values, self.parts = np.concatenate(self.parts), []
        return values

    def labels(self, codes: np.ndarray) -> tuple[list[Any], np.ndarray]:
        """The sorted labels that occur, as pandas would type them, and each row's position among them."""
        present, codes = np.unique(codes.astype(np.int64), return_inverse=True)
        texts = list(self.levels)
        found: list[Any] = [texts[code] for code in present]
        if {text.casefold() for text in found} <= {"true", "false"}:
            found = [text.casefold() == "true" for text in found]
        elif all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", text) for text in found):
            found = list(map(int, found))
        position = {label: index for index, label in enumerate(sorted(set(found)))}
        return list(position), np.array([position[label] for label in found], np.int64)[codes]

    def refuse_identifiers(self, values: np.ndarray, lines: np.ndarray) -> None:
        """Labels that seldom repeat, and whole numbers that never do under a name such as ``id``."""
        present = values[~np.isnan(values)]
        if self.numeric:
            named = self.unnamed or IDENTIFIER_NAME.fullmatch(self.name)
            suspect = (
                named and (present == present.round()).all() and len(np.unique(present)) == len(present) > 2
            )
        else:
            count = len(self.levels)
            suspect = not self.as_written and (
                count > max(len(present) / 2, FEW_LEVELS) or count == len(present) > 2
            )
        if suspect:
            example = f"{present[0]:.0f}" if self.numeric else quoted(next(iter(self.levels))[:60])
            flag = f"--drop {shlex.quote(self.name) if self.name.isprintable() else 'COLUMN'}"
            raise CommandError(
                f"column {quoted(self.name)} holds identifiers, or text that seldom repeats, such as "
                f"{example} on line {lines[np.argmin(np.isnan(values))]}. Leave it out with {flag}."
            )

    def spellings(self) -> str | None:
        """A sentence about two labels that differ only in case, if there are any."""
        seen: dict[str, str] = {}
        for label, (_, line) in () if self.as_written else self.levels.items():
            other = seen.setdefault(label.casefold(), label)
            if other != label and label.casefold() not in ("true", "false"):
                return f"column {quoted(self.name)} has {quoted(other)}, and on line {line} {quoted(label)}"
        return None

    def _is_missing(self, cell: str, among_numbers: bool) -> bool:
        word = tidy(cell).casefold()
        return word in self.missing or (among_numbers and word in MISSING_NUMBER)

    def _is_mostly_numbers(self, cells: Sequence[str], decimal: str) -> bool | None:
        """Under either decimal mark, so that a column with the wrong one is an error, and not labels."""
        if numbers.parse_plain(cells, decimal) is not None:
            return True
        counts = Counter(cells)
        given = {cell: count for cell, count in counts.items() if not self._is_missing(cell, True)}
        if not given:
            return None if all(self._is_missing(cell, False) for cell in counts) else False
        found = sum(
            n for cell, n in given.items() if any(numbers.parse(cell, mark) is not None for mark in ".,")
        )
        return 2 * found >= sum(given.values())

    def _number(self, cell: str, line: int, decimal: str) -> float:
        if self._is_missing(cell, True):
            return math.nan
        if (value := numbers.parse(tidy(cell), decimal)) is not None:
            return value
        other = numbers.parse(cell, "," if decimal == "." else ".") is not None
        advice = (
            f"The decimal mark was taken to be {decimal!r}; --decimal changes that."
            if other
            else "Correct it, call it --missing, or give the column to --categorical or --drop."
        )
        shown = quoted(cell.strip()[:60])
        raise CommandError(
            f"line {line}: column {quoted(self.name)} holds numbers, but has {shown}. {advice}"
        )

    def _code(self, cell: str, line: int) -> float:
        label = tidy(cell)
        if label.casefold() in self.missing:
            return math.nan
        return self.levels.setdefault(label, (len(self.levels), line))[0]
