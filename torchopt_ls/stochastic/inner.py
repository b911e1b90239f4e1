"""The torch optimiser that makes the updates, and the groups' ratios to the rate that was found."""

from __future__ import annotations

import inspect
import math
from typing import Any

import torch

from ..core.groups import Groups


def build(optimizer_class: Any, params: Any, lr: float, settings: dict[str, Any]) -> torch.optim.Optimizer:
    """``optimizer_class`` over the parameters. It may also be a function that returns an optimiser."""
    wanted = f"optimizer_class must be a class such as torch.optim.SGD, got {optimizer_class!r}"
    is_class = isinstance(optimizer_class, type)
    if not callable(optimizer_class) or (is_class and not issubclass(optimizer_class, torch.optim.Optimizer)):
        raise TypeError(wanted)
    try:
        inspect.signature(optimizer_class).bind_partial(params, lr=lr, **settings)
    except TypeError as error:
        name = getattr(optimizer_class, "__name__", repr(optimizer_class))
        raise TypeError(f"The settings go to optimizer_class, and {name} {error}") from None
    optimizer = optimizer_class(params, lr=lr, **settings)
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise TypeError(wanted)
    closure = inspect.signature(optimizer.step).parameters.get("closure")
    if closure is not None and closure.default is closure.empty:
        raise ValueError(
            f"optimizer_class must step from .grad alone, but {type(optimizer).__name__} needs a closure. "
            "Use torch.optim.AdamW or torch.optim.SGD, for instance."
        )
    return optimizer


def step_at(optimizer: torch.optim.Optimizer, rate: float) -> None:
    """Update each group at its ``lr`` times ``rate``."""
    ratios = [group["lr"] for group in optimizer.param_groups]
    try:
        for group in optimizer.param_groups:
            group["lr"] = rate * float(group["lr"])
        optimizer.step()
    finally:
        for group, ratio in zip(optimizer.param_groups, ratios, strict=True):
            group["lr"] = ratio


def multiplier(groups: Groups) -> float:
    """The part of ``lr`` that scales the whole step, and that the search must therefore not undo.

    It is the ``lr`` of the group that was set nearest to 1. The others' ratios to it shape the direction.
    """

    def distance_from_one(group: dict[str, Any]) -> tuple[float, float]:
        unscheduled = group.get("max_lr") or group.get("initial_lr") or group["lr"]
        return abs(math.log(unscheduled)), -group["lr"]

    moving = [group for group in groups if group["lr"] > 0]
    return float(min(moving, key=distance_from_one)["lr"]) if moving else 0.0


def momentum(groups: Groups) -> float:
    """The largest ``momentum`` in the groups. Adam's ``betas`` average, and need no allowance."""
    return min(max(float(group.get("momentum") or 0.0) for group in groups), 0.999)
