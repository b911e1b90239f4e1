"""The fields of an optimiser's state, which is stored as plain dictionaries."""

from __future__ import annotations

from dataclasses import fields
from typing import Any, TypedDict, TypeVar

from torch import Tensor

T = TypeVar("T", bound="Stored")


class Stored:
    """The base of a dataclass that lives in the optimiser's state. Each field has a default."""

    @classmethod
    def within(cls: type[T], stored: dict[str, Any]) -> T:
        """An instance whose attributes are the entries of ``stored``, so that a checkpoint is current."""
        instance = cls(**stored)
        stored.update(vars(instance))
        instance.__dict__ = stored
        return instance

    @classmethod
    def own_entries(cls: Any, stored: dict[str, Any]) -> dict[str, Any]:
        return {field.name: stored[field.name] for field in fields(cls) if field.name in stored}

    def reset(self) -> None:
        vars(self).update(vars(type(self)()))


class RunState(TypedDict, total=False):
    """The one entry of ``optimizer.state``. The first three names are those of torch's LBFGS."""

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
    memory: Any  # what the method has learnt; each method declares its fields
