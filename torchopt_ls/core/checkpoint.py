"""The stored form of an optimiser's state.

Format 1 is torch's dictionary (``state`` and ``param_groups``) with three more keys:
``format_version``, ``method`` and ``shapes``. All state is in one entry, that of the first
parameter. ``state.py`` lists its fields. Those that a release did not write have defaults.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any

import torch
from torch import Tensor

from .evaluation.journal import Unfinished
from .evaluation.scales import History
from .state import RunState, own_entries
from .vector import float64_device

FORMAT_VERSION = 1


def map_tensors(value: Any, convert: Callable[[str, Tensor], Tensor], key: str = "") -> Any:
    """A copy of nested dictionaries and lists, with ``convert(key, tensor)`` for each tensor."""
    if isinstance(value, Tensor):
        return convert(key, value)
    if isinstance(value, Mapping):
        return {name: map_tensors(item, convert, name) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map_tensors(item, convert, key) for item in value)
    return value


def shapes_of(groups: list[dict[str, Any]]) -> list[list[list[int]]]:
    """Each group's parameter shapes, where a complex parameter has a last dimension of 2."""
    return [[[*p.shape, *([2] if p.is_complex() else [])] for p in group["params"]] for group in groups]


def export(packed: dict[str, Any], method: str, groups: list[dict[str, Any]]) -> dict[str, Any]:
    copied = map_tensors(packed, lambda _, tensor: tensor.detach().clone())
    return {**copied, "format_version": FORMAT_VERSION, "method": method, "shapes": shapes_of(groups)}


def validate(saved: Any, method: str, groups: list[dict[str, Any]]) -> None:
    required = {"format_version", "method", "shapes", "state", "param_groups"}
    if not isinstance(saved, Mapping) or not required <= saved.keys():
        raise ValueError(
            f"state_dict was not saved by a torchopt_ls optimiser, or is incomplete: {method} "
            f"needs the keys {sorted(required)}"
        )
    if saved["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"state_dict has format version {saved['format_version']!r}, and this release reads "
            f"up to {FORMAT_VERSION}. Upgrade torchopt_ls."
        )
    if saved["method"] != method:
        raise ValueError(f"state_dict is from {saved['method']}, and cannot be loaded into {method}")
    if saved["shapes"] != shapes_of(groups):
        raise ValueError(
            f"state_dict is for parameters of shapes {saved['shapes']}, but this optimiser has "
            f"{shapes_of(groups)}"
        )


def convert(state: Any, device: torch.device, dtype: torch.dtype, keep_dtype: Collection[str]) -> Any:
    """A private copy of ``state`` on the parameters' device and in their dtype."""

    def move(key: str, tensor: Tensor) -> Tensor:
        if key in keep_dtype:
            return tensor.detach().to(float64_device(device), copy=True)
        return tensor.detach().to(dtype if tensor.is_floating_point() else tensor.dtype).to(device, copy=True)

    return map_tensors(state, move)


def pickled_fields(optimizer: torch.optim.Optimizer) -> dict[str, Any]:
    """torch would keep only its own three fields. A scheduler's wrapper of ``step`` must not follow."""
    return {
        name: value for name, value in vars(optimizer).items() if not name.startswith("_") and name != "step"
    }


def split_history(state: RunState) -> None:
    """Up to 0.2, ``seen`` held what is now ``unfinished`` and ``stopping`` too.

    Its journals had another form. Work that was under way starts again, and a check keeps its claim.
    """
    if "stopping" in state:
        return
    seen = state["seen"]
    seen.pop("journals", None)
    state["seen"] = own_entries(History, seen)
    state["unfinished"] = own_entries(Unfinished, seen)
    state["stopping"] = {"claim": seen.get("claim"), "ending": seen.get("settled")}
    state["memory"].update({name: seen[name] for name in ("idle", "shortest") if name in seen})
