"""Work that ``max_eval`` cut short, kept from one step to the next so that no call is made twice."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any


@dataclass
class Unfinished:
    """How far the work at the current point has come."""

    restarted: bool = False  # whether the method's memory has been cleared here
    next_trial: float | None = None  # the distance at which a search goes on
    journals: dict[str, list[Any]] = field(default_factory=dict)  # what each piece of work has measured

    def forget(self, *, restarted: bool = False, next_trial: float | None = None) -> None:
        """Drop the work, since the point or the method's memory has changed."""
        self.restarted = restarted
        self.next_trial = next_trial
        self.journals = {}

    def swap_next_trial(self, distance: float | None) -> float | None:
        """Keep the distance at which a search that was cut short goes on. Returns the one before."""
        before, self.next_trial = self.next_trial, distance
        return before


class Journal:
    """A cursor in ``entries``, a list with what was learnt from each closure call."""

    def __init__(self, entries: list[Any]) -> None:
        self.entries = entries
        self.position = 0

    @property
    def unread(self) -> int:
        return len(self.entries) - self.position

    def read(self) -> Any:
        self.position += 1
        return self.entries[self.position - 1]

    def write(self, entry: Any) -> None:
        self.entries.append(entry)
        self.position += 1
