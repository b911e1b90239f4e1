"""Whether an array, or a tensor in a container, has a row for each problem or is shared by all.

Its shape may fit the batch's by chance, as a grid of 24 times does with 24 curves. So the function is tried
on one problem. Given the whole of what has a row for each, it fails, or it works on larger tensors.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .arguments import as_tensor, leaves, mapped
from .nodes import nodes_of, reaches


@dataclass(frozen=True)
class OneProblem:
    """The first problem of a batch of ``dims`` dimensions. Those named in ``direct`` are always split."""

    function: Any
    vectorized: bool
    start: Tensor
    args: tuple[Any, ...]
    dims: int
    direct: set[str]

    def shared(self, candidates: set[str]) -> tuple[set[str], set[str]]:
        """Those of ``candidates`` that are shared, and those of them that could as well be split."""
        split = self._largest(candidates)
        if split is None:
            whole = self._largest(set())
            if whole is not None:
                return candidates, set()
            alone = {name for name in candidates if self._largest(candidates - {name}) is not None}
            return alone, set()
        if _no_larger(self._largest(set()), split):
            return candidates, candidates
        if self._may_be_one_data_set(candidates) and self._largest(set()) is not None:
            return candidates, candidates
        either = {name for name in candidates if _no_larger(self._largest(candidates - {name}), split)}
        return either, either

    def _may_be_one_data_set(self, candidates: set[str]) -> bool:
        """Whether the problems may be many starts on the same data, which has a row for each by chance."""
        values = dict(leaves(self.args))
        has_column = any(values[name].ndim == self.dims for name in candidates)
        other_data = any(math.prod(values[name].shape[: self.dims]) > 1 for name in self.direct)
        starts_differ = bool((self.start != self.start[(0,) * self.dims]).any())
        return has_column and starts_differ and not other_data

    def _largest(self, split: set[str]) -> int | None:
        """The entries of the largest tensor that depends on ``x``, or ``None`` if the function fails."""
        device = self.start.device
        for shared_form in (lambda value: as_tensor(value, device), lambda value: value):
            try:
                with torch.random.fork_rng([device] if device.type == "cuda" else []):
                    return self._call(split | self.direct, shared_form)
            except Exception:  # a fault of the function's own comes again when it is examined
                continue
        return None

    def _call(self, split: set[str], shared_form: Callable[[Any], Any]) -> int:
        first = (0,) * self.dims + (None,) * self.vectorized

        def own(name: str, value: Any) -> Any:
            is_split = name in split and value.ndim
            return as_tensor(value[(*first, ...)], self.start.device) if is_split else shared_form(value)

        def note(tensor: Tensor) -> Tensor:
            saved.append(tensor)
            return tensor.detach()

        x = self.start[first].clone().requires_grad_()
        saved: list[Tensor] = []
        with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
            result = self.function(x, *mapped(own, self.args))
        saved.sort(key=Tensor.numel, reverse=True)
        moving = (tensor.numel() for tensor in saved if reaches(nodes_of(tensor), x))
        return max(result.numel(), next(moving, 0))


def _no_larger(size: int | None, limit: int) -> bool:
    return size is not None and size <= limit
