"""A whole column, before anything is decided about it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..files.base import Declared
from . import dates, numbers
from .numbers import Amount


@dataclass
class Column:
    """Each cell is either a plain number, or one of ``texts``.

    Attributes:
        plain: each row's number, or NaN.
        codes: each row's place in ``texts``, or -1.
        texts: the distinct ones, tidied, in the order in which they first appear.
        witness: the row and text of a plain number with a mark: one whose mark is surely decimal, if any is.
        mark: the decimal one.
        lines: where each row is, counted in ``unit``.
    """

    name: str
    plain: np.ndarray
    codes: np.ndarray
    texts: list[str]
    witness: tuple[int, str] | None
    mark: str
    lines: np.ndarray
    unit: str
    declared: Declared

    @cached_property
    def counts(self) -> np.ndarray:
        """How often each of the texts occurs."""
        if not self.texts:
            return np.zeros(0, int)
        return np.bincount(self.codes + 1, minlength=len(self.texts) + 1)[1:]

    @cached_property
    def plain_count(self) -> int:
        return int((~np.isnan(self.plain)).sum())

    @cached_property
    def amounts(self) -> list[Amount | None]:
        return [numbers.amount(text, self.mark) for text in self.texts]

    @cached_property
    def days(self) -> np.ndarray:
        """For each of the texts, its date if the day comes first, and if the month does."""
        return np.array([dates.parse(text) for text in self.texts]).reshape(-1, 2)

    def by_row(self, of_texts: list[float] | np.ndarray, of_plain: np.ndarray | int) -> np.ndarray:
        return np.where(self.codes < 0, of_plain, np.append(of_texts, 0)[self.codes])

    def place(self, row: int) -> str:
        return f"{self.unit} {self.lines[row]}"

    def place_of_text(self, code: int) -> str:
        return self.place(int((self.codes == code).argmax()))

    def cell(self, row: int) -> str:
        """Return a row's cell as a message should show it."""
        if self.codes[row] >= 0:
            return self.texts[self.codes[row]][:60]
        return "" if np.isnan(self.plain[row]) else f"{self.plain[row]:.15g}"
