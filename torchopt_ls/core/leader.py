"""Lets the first rank take all decisions, while every rank works on its own data."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

from .ranks import Ranks

T = TypeVar("T")


class Leader:
    """The first rank runs an algorithm alone, and the others repeat its calls on their own objects.

    So the ranks cannot round their way to different decisions.
    """

    def __init__(self, ranks: Ranks) -> None:
        self.ranks, self.targets = ranks, list[Any]()

    def of(self, target: T) -> T:
        """``target``, with each call of a method repeated on every rank."""
        self.targets.append(target)
        return target if self.ranks.size == 1 else cast(T, _Announced(self, len(self.targets) - 1))

    def run(self, work: Callable[[], T]) -> T:
        """Every rank gets what ``work`` returns on the first."""
        if self.ranks.rank == 0:
            return self.ranks.first_object((None, work()))[1]
        while (request := self.ranks.first_object(None))[0] is not None:
            (place, name), (arguments, options) = request
            getattr(self.targets[place], name)(*arguments, **options)
        return request[1]

    def call(self, place: int, name: str, *arguments: Any, **options: Any) -> Any:
        self.ranks.first_object(((place, name), (arguments, options)))
        return getattr(self.targets[place], name)(*arguments, **options)


class _Announced:
    def __init__(self, leader: Leader, place: int) -> None:
        self._leader, self._place = leader, place

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._leader.targets[self._place], name)
        return partial(self._leader.call, self._place, name) if callable(found) else found
