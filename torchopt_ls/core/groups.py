"""Settings in torch's parameter groups, read for methods that see one vector."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import Any

from torch import Tensor

from .vector import FlatVector

Groups = list[dict[str, Any]]


def require_agreement(groups: Groups, names: Collection[str]) -> None:
    for group in groups[1:]:
        for name in names:
            if group[name] != groups[0][name]:
                raise ValueError(
                    f"{name} must be the same in all parameter groups, which are optimised as one "
                    f"vector; got {groups[0][name]!r} and {group[name]!r}"
                )


def for_each_parameter(groups: Groups, vector: FlatVector, name: str) -> list[Any]:
    values = {parameter: group[name] for group in groups for parameter in group["params"]}
    return [values[parameter] for parameter in vector.parameters]


def for_each_entry(groups: Groups, vector: FlatVector, name: str) -> float | Tensor:
    """A numeric setting: one float where the groups agree, else a vector."""
    if all(group[name] == groups[0][name] for group in groups[1:]):
        return float(groups[0][name])
    return vector.spread([float(value) for value in for_each_parameter(groups, vector, name)])


def listed(params: Any) -> Any:
    """``params`` in a form that can be read twice. What torch refuses is left for it to refuse."""
    return list(params) if isinstance(params, Iterator) else params


def is_given(name: str, value: Any, params: Any) -> bool:
    """Whether the user set ``name``, as an argument or in one of the listed groups."""
    in_groups = isinstance(params, list | tuple) and any(isinstance(g, dict) and name in g for g in params)
    return value is not None or in_groups
