"""Closure calls that are kept from one step to the next, so that none is made twice."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

from ..points import Point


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
        self.entries.append({field.name: getattr(point, field.name) for field in fields(point)})
        self.position += 1
        return point
