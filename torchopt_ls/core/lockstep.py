"""Makes every rank take the first rank's decisions.

Ranks that compute the same thing can round differently, for instance with different numbers of
threads, and would then branch differently and wait for each other. An optimiser can only branch
on a value that it has read from a tensor. So within ``lockstep`` every such read gives the first
rank's value, and all ranks run the same lines by construction.
"""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

READS = {Tensor.item, Tensor.tolist, Tensor.__bool__, Tensor.__float__, Tensor.__int__}


class SharedReads(TorchFunctionMode):
    def __init__(self, broadcast: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.broadcast = broadcast

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func not in READS and func is not torch.equal:
            return func(*args, **(kwargs or {}))
        _current.mode = None  # torch suspends a mode while it handles a call
        try:
            if func is torch.equal:
                return bool(self.broadcast(torch.tensor(func(*args), device="cpu")))
            return func(self.broadcast(args[0]))
        finally:
            _current.mode = self


class _Current(threading.local):
    mode: SharedReads | None = None


_current = _Current()


@contextlib.contextmanager
def lockstep(broadcast: Callable[[Tensor], Tensor]) -> Iterator[None]:
    with SharedReads(broadcast) as _current.mode:
        try:
            yield
        finally:
            _current.mode = None


def local() -> contextlib.AbstractContextManager[None]:
    """Leave lockstep, for work on this rank's own data: a closure, a callback, a pass over its rows."""
    return _NOTHING if _current.mode is None else _suspended(_current.mode)


_NOTHING = contextlib.nullcontext()


@contextlib.contextmanager
def _suspended(mode: SharedReads) -> Iterator[None]:
    _current.mode = None
    mode.__exit__(None, None, None)
    try:
        yield
    finally:
        _current.mode = mode.__enter__()
