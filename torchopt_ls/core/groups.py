"""Settings in torch's parameter groups, read for methods that see one vector."""

from __future__ import annotations

import difflib
import warnings
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from torch import Tensor

from .objective import Objective
from .records import depth_of_caller
from .vector import FlatVector

Groups = list[dict[str, Any]]

# What torch, its schedulers and timm's keep in a group.
BOOKKEEPING = (
    *("params", "param_names", "differentiable", "initial_lr", "max_lr", "min_lr", "swa_lr", "lr_scale"),
    *("base_momentum", "max_momentum"),
)
# Settings of torch's optimisers or ours. Any key whose value is a float counts as a setting too.
SETTINGS = (
    *("lr", "learning_rate", "weight_decay", "momentum", "dampening", "nesterov", "betas", "eps", "amsgrad"),
    *("centered", "maximize", "foreach", "fused", "bounds", "l1", "l2", "max_iter", "max_eval", "max_step"),
    *("history_size", "line_search", "line_search_fn", "stop", "callbacks", "recover_from", "replay_random"),
)


def warn_of_unknown_settings(groups: Groups, known: Collection[str], method: str) -> None:
    """Look at the keys that the last group is the first to have. Labels, such as a name, are left alone."""
    accepted = {*known, *BOOKKEEPING, *(key for group in groups[:-1] for key in group)}
    unknown = [
        repr(key)
        for key, value in groups[-1].items()
        if key not in accepted
        and (isinstance(value, float) or difflib.get_close_matches(str(key), SETTINGS, cutoff=0.85))
    ]
    if unknown:
        message = f"A parameter group sets {', '.join(unknown)}, which {method} does not use."
        warnings.warn(message, UserWarning, stacklevel=depth_of_caller())


def named(groups: Groups, closure: Any) -> dict[str, Tensor]:
    """The parameters, by the names that the groups or the objective give them, or else by number."""
    names: dict[Tensor, str] = {}
    if isinstance(closure, Objective):
        names = {parameter: name for name, parameter in closure.named_parameters()}
    parameters: list[Tensor] = []
    for group in groups:
        parameters += group["params"]
        names.update(zip(group["params"], group.get("param_names", ()), strict=False))
    return {names.get(parameter, str(index)): parameter for index, parameter in enumerate(parameters)}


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


def entry_at(param_groups: Groups, vector: FlatVector, place: int) -> str:
    """The name of the vector's entry there, such as ``params[2][0, 1]``, or ``bias[1]`` if it has a name."""
    names: dict[Tensor, str] = {}
    for group in param_groups:
        for index, parameter in enumerate(group["params"]):
            names[parameter] = (
                group["param_names"][index] if "param_names" in group else f"params[{len(names)}]"
            )
    for parameter in vector.parameters:
        parts = 2 if parameter.is_complex() else 1
        if place < parts * parameter.numel():
            break
        place -= parts * parameter.numel()
    return entry_name(names[parameter], tuple(parameter.shape), place // parts)


def entry_name(name: str, shape: tuple[int, ...], place: int) -> str:
    """Such as ``x[1, 0]``, for a place in the flattened tensor."""
    return f"{name}{[int(index) for index in np.unravel_index(place, shape)]}" if shape else name
