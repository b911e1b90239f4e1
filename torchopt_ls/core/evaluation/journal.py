"""Work that ``max_eval`` cut short, kept from one step to the next so that no call is made twice."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any

from ..points import Point
from ..state import Stored


@dataclass
class Unfinished(Stored):
    """How far the work at the current point has come."""

    restarted: bool = False  # whether the method's memory has been cleared here
    next_trial: float | None = None  # the distance at which a search goes on
    journals: dict[str, list[Any]] = field(default_factory=dict)  # the calls so far, for each piece of work


class Journal:
    """A cursor in ``entries``, a list of plain values that lives in the optimiser's state."""

    def __init__(self, entries: list[dict[str, Any]]) -> None:
        self.entries, self.position = entries, 0

    @property
    def unread(self) -> int:
        return len(self.entries) - self.position

    def read(self) -> Point:
        self.position += 1
        return Point(**self.entries[self.position - 1])

    def write(self, point: Point) -> Point:
        self.entries.append({entry.name: getattr(point, entry.name) for entry in fields(point)})
        self.position += 1
        return point
