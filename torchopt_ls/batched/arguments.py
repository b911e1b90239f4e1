"""The tensors and arrays within ``args``, which may be nested in tuples, lists and dicts."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.vector import widest_dtype


@dataclass(frozen=True)
class Slot:
    """Stands for the value at this place of a flat sequence."""

    place: int


@dataclass(frozen=True)
class Repacked:
    """``function``, taking the values of the slots of ``layout`` in place of its ``args``."""

    function: Callable[..., Any]
    layout: tuple[Any, ...]
    autocast: torch.dtype | None = None

    def __call__(self, x: Tensor, *values: Any) -> Any:
        def fill(name: str, leaf: Any) -> Any:
            return values[leaf.place] if isinstance(leaf, Slot) else leaf

        args = mapped(fill, self.layout)
        if self.autocast is None:
            return self.function(x, *args)
        with torch.autocast(x.device.type, self.autocast):
            return self.function(x, *args)


def leaves(value: Any, name: str = "args") -> Iterator[tuple[str, Any]]:
    """Each tensor and each array of numbers, with a name such as ``args[0]['y']``."""
    if isinstance(value, Tensor) or is_array(value):
        yield name, value
    for key, part in _parts(value):
        yield from leaves(part, f"{name}[{key!r}]")


def mapped(change: Callable[[str, Any], Any], value: Any, name: str = "args") -> Any:
    """With ``change`` applied to whatever is no container. A container in which nothing changes is kept."""
    parts = _parts(value)
    if not parts:
        return change(name, value)
    changed = {key: mapped(change, part, f"{name}[{key!r}]") for key, part in parts}
    if all(changed[key] is part for key, part in parts):
        return value
    if isinstance(value, tuple):
        return value._make(changed.values()) if hasattr(value, "_make") else tuple(changed.values())
    value = copy.copy(value)
    for key, part in changed.items():
        value[key] = part
    return value


def is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biufc"


def as_tensor(value: Any, device: torch.device) -> Any:
    """An array as a tensor on ``device``, with NaN for what it masks. Anything else stays as it is."""
    if not is_array(value):
        return value
    if np.ma.is_masked(value):
        value = np.ma.filled(value * 1.0, np.nan)
    plain = np.require(value, value.dtype.newbyteorder("="), ["C", "W", "E"])
    if plain.dtype == np.float64 and widest_dtype(device) != torch.float64:
        plain = plain.astype(np.float32)
    return torch.from_numpy(plain).to(device)


def _parts(value: Any) -> list[tuple[Any, Any]]:
    if isinstance(value, dict):
        return list(value.items())
    if not isinstance(value, tuple | list):
        return []
    # A long list of numbers would be walked at every call.
    return [] if all(isinstance(part, int | float) for part in value) else list(enumerate(value))
