"""The fields of an optimiser's state, which is stored as plain dictionaries."""

from __future__ import annotations

from dataclasses import fields, is_dataclass
from typing import Any, TypedDict

from torch import Tensor


def entries_of(record: Any) -> dict[str, Any]:
    """A dataclass as a dictionary, with no copy of its tensors. ``None`` gives an empty one."""
    if record is None:
        return {}
    return {name: entries_of(value) if is_dataclass(value) else value for name, value in vars(record).items()}


def own_entries(kind: Any, stored: dict[str, Any]) -> dict[str, Any]:
    """Those that are fields of that dataclass."""
    return {entry.name: stored[entry.name] for entry in fields(kind) if entry.name in stored}


def reset(record: Any) -> None:
    vars(record).update(vars(type(record)()))


class RunState(TypedDict, total=False):
    """The one entry of ``optimizer.state``. The first three names are those of torch's LBFGS.

    A run reads ``seen``, ``unfinished`` and ``stopping`` when it starts. The driver writes them back.
    """

    n_iter: int
    func_evals: int
    prev_loss: float
    idle: int  # steps that `n_iter` counts although they found no iterate
    moved: bool  # whether the last step found one
    resets: int
    skipped: Any  # updates left out; SR1 counts them in a tensor, on the device
    last_length: float  # of the last step
    last_slope: float  # of the loss along it, at its start
    unchecked_from: Tensor  # the start of a step whose end has not been evaluated
    layout: list[int]  # each parameter's size, or 0 if it is frozen
    by_hand: list[int]  # the parameters whose `.grad` the closure sets itself
    units: Tensor | None  # of the parameters, after a restart in new ones
    edits: bool  # whether the closure was seen to change the parameters
    clamps: dict[str, Any]  # the limits to which it does so
    seen: dict[str, Any]  # a `History`, which `Scales` owns
    unfinished: dict[str, Any]  # an `Unfinished`, which `Problem` owns
    stopping: dict[str, Any]  # a `StoppingState`, which `StoppingRule` owns
    steps: int  # the calls of `step`
    loop: dict[str, Any]  # a `Loop`, which `StepDriver` owns
    highest_lr: float  # against which a schedule's `lr` is a multiplier
    memory: Any  # what the method has learnt; each method declares its fields
