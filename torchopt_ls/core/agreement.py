"""Before a run on several ranks: they must have the same settings, and take the first one's state."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .checkpoint import map_tensors
from .ranks import Ranks


def follow_first_rank(ranks: Ranks, settings: dict[str, Any], state: Any) -> bool:
    """Returns whether ``state`` had to be replaced. Its tensors are then on the CPU."""
    described = {name: outline(value) for name, value in {**settings, "params": state["layout"]}.items()}
    everyone = ranks.gather((described, outline(state)))
    for name in described:
        if len(set(values := [own.get(name) for own, _ in everyone])) > 1:
            raise ValueError(f"{name} must be the same on every rank of process_group, got {values}")
    if all(own == everyone[0][1] for _, own in everyone):
        return False
    first = ranks.gather(map_tensors(state, lambda _, tensor: tensor.cpu()) if ranks.rank == 0 else None)[0]
    state.clear()
    state.update(first)
    return True


def outline(value: Any) -> str:
    """Plain values in full, with only the shapes of tensors and the types of other objects."""
    if isinstance(value, Tensor):
        return f"tensor{tuple(value.shape)}"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{name}: {outline(value[name])}" for name in sorted(value)) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(outline, value)) + "]"
    return repr(value) if isinstance(value, str | int | float | None) else type(value).__name__
