"""What a text file and a Parquet file have in common."""

from __future__ import annotations

import enum
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .. import CommandError
from ..words import tidy

MAX_BYTES, MAX_COLUMNS = 2**29, 10_000
# The commonest ways to write a missing number.
BLANKS = frozenset(("", "NA", "N/A", "NaN", "nan", "NULL", "null", "?", "\\N"))


class Form(enum.Flag):
    """What a column's next cells are expected to be. Any but ``TEXT`` may come as an array of numbers.

    ``GAPS`` joins a form of numbers, when some cells are among ``BLANKS``. In an array those are NaN.
    """

    TEXT = enum.auto()
    UNKNOWN = enum.auto()
    WHOLE = enum.auto()
    DECIMAL_POINT = enum.auto()
    DECIMAL_COMMA = enum.auto()
    GAPS = enum.auto()


Forms = Callable[[], Mapping[int, Form]]
Columns = dict[int, np.ndarray | Sequence[str]]


@dataclass
class Block:
    """Some rows: the line of each, and the cells of the columns that were asked for, by their places.

    ``ragged`` has the lines whose cells did not match the header.
    """

    lines: np.ndarray
    columns: Columns
    ragged: list[int] = field(default_factory=list)


@dataclass(frozen=True)
class Declared:
    """What a file with types says of a column.

    Attributes:
        levels: given for categories. It has their order, or is empty if the file does not keep one.
        ticks: for a duration, which is given in seconds, how many of its stored numbers make one.
        precision: the type to which its numbers were rounded.
    """

    levels: list[str] | None = None
    ticks: int | None = None
    precision: type = float


class File(ABC):
    """A table that can be read more than once.

    Attributes:
        header: the names, of which some may be empty.
        unit: what a row's number counts.
        usual_mark: the decimal mark that goes with its delimiter.
        suggests_mark: whether its form says anything of that mark, as tabs do not.
        index: the places of the columns that it declares to be row names.
    """

    header: list[str]
    unit = "line"
    usual_mark = "."
    suggests_mark = True
    index: frozenset[int] = frozenset()

    @cached_property
    def names(self) -> list[str]:
        return [name or f"column {place + 1}" for place, name in enumerate(self.header)]

    def places_of(self, name: str) -> list[int]:
        """The columns of that name: as typed, or else in another case."""
        name = tidy(name)
        alike = self._by_folded_name.get(name.casefold(), [])
        return [place for place in alike if self.names[place] == name] or alike

    @cached_property
    def _by_folded_name(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for place, name in enumerate(self.names):
            places.setdefault(name.casefold(), []).append(place)
        return places

    @abstractmethod
    def blocks(self, forms: Forms) -> Generator[Block, None, None]:
        """``forms`` is called before each block, and names the columns that are wanted."""

    def declared(self, place: int) -> Declared:
        return Declared()

    def notes(self) -> list[str]:
        """On the choices that the latest reading made."""
        return []

    def where_the_names_are(self) -> str:
        return "the file"

    def advice_on_names(self) -> str:
        """Return a sentence to add to an error about a column's name."""
        return ""


def too_large(name: str, size: str) -> CommandError:
    return CommandError(
        f"{name} has {size}, past the size limit of {MAX_BYTES >> 20} MiB. "
        "Load it with pandas or polars, and call torchopt_ls.fit."
    )
