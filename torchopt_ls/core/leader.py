"""Lets the first rank take all decisions, while every rank works on its own data."""

from __future__ import annotations

import io
import itertools
import pickle
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from .ranks import Ranks

T = TypeVar("T")


class PerRank:
    """An object of which every rank has its own. One that a call returns is announced in its turn."""


class Leader:
    """The first rank runs an algorithm alone, and the others repeat its calls on their own objects.

    So the ranks cannot round their way to different decisions.
    """

    def __init__(self, ranks: Ranks, device: torch.device) -> None:
        self.ranks = ranks
        self.device = device
        self.targets: dict[int, Any] = {}
        self.numbers = itertools.count()
        self.unused: list[int] = []  # targets that the first rank has dropped since its last call

    def of(self, target: T) -> T:
        """``target``, with each call of a method repeated on every rank."""
        if self.ranks.size == 1:
            return target
        number = next(self.numbers)
        self.targets[number] = target
        announced = _Announced(self, number)
        weakref.finalize(announced, self.unused.append, number)
        return cast(T, announced)

    def run(self, work: Callable[[], T]) -> T:
        """Every rank gets what ``work`` returns on the first."""
        if self.ranks.size == 1:
            return work()
        if self.ranks.rank == 0:
            result = work()
            return self.ranks.first_object((None, result))[1]
        while True:
            request, payload = self.ranks.first_object(None)
            if request is None:
                return payload
            self._perform(request, payload, [])

    def call(self, number: int, name: str, *arguments: Any, **options: Any) -> Any:
        unused = [self.unused.pop() for _ in range(len(self.unused))]
        pickler = _Pickler()
        request = pickler.dumps((number, name, arguments, options, unused))
        kinds = [(tensor.shape, tensor.dtype, tensor.is_cpu) for tensor in pickler.tensors]
        self.ranks.first_object((request, kinds))
        return self._perform(request, kinds, pickler.tensors)

    def _perform(self, request: bytes, kinds: list[Any], tensors: list[Tensor]) -> Any:
        if self.ranks.rank:
            tensors = [
                torch.empty(shape, dtype=dtype, device="cpu" if on_host else self.device)
                for shape, dtype, on_host in kinds
            ]
        unpickler = _Unpickler(request, [self.ranks.first(tensor) for tensor in tensors])
        number, name, arguments, options, unused = unpickler.load()
        for dropped in unused:
            del self.targets[dropped]
        result = getattr(self.targets[number], name)(*arguments, **options)
        return self.of(result) if isinstance(result, PerRank) else result


class _Announced:
    def __init__(self, leader: Leader, number: int) -> None:
        self._leader = leader
        self._number = number

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._leader.targets[self._number], name)
        return partial(self._call, name) if callable(found) else found

    def _call(self, name: str, *arguments: Any, **options: Any) -> Any:
        return self._leader.call(self._number, name, *arguments, **options)


class _Pickler(pickle.Pickler):
    """Sets tensors aside, since they go from device to device without the host."""

    def __init__(self) -> None:
        self.file = io.BytesIO()
        self.tensors: list[Tensor] = []
        super().__init__(self.file)

    def dumps(self, value: Any) -> bytes:
        self.dump(value)
        return self.file.getvalue()

    def persistent_id(self, value: Any) -> int | None:
        if not isinstance(value, Tensor):
            return None
        self.tensors.append(value)
        return len(self.tensors) - 1


class _Unpickler(pickle.Unpickler):
    def __init__(self, request: bytes, tensors: list[Tensor]) -> None:
        super().__init__(io.BytesIO(request))
        self.tensors = tensors

    def persistent_load(self, place: int) -> Tensor:
        return self.tensors[place]
