"""The fields of an optimiser's state, which is stored as plain dictionaries."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields
from typing import Any, TypedDict, TypeVar

from torch import Tensor

T = TypeVar("T", bound="Stored")


class Stored:
    """The base of a dataclass that lives in the optimiser's state."""

    @classmethod
    def within(cls: type[T], stored: dict[str, Any]) -> T:
        """An instance whose attributes are the entries of ``stored``, so that a checkpoint is current."""
        instance = cls(**stored)
        stored.update(vars(instance))
        instance.__dict__ = stored
        return instance

    @classmethod
    def own_entries(cls: Any, stored: dict[str, Any]) -> dict[str, Any]:
        return {entry.name: stored[entry.name] for entry in fields(cls) if entry.name in stored}

    def reset(self) -> None:
        vars(self).update(vars(type(self)()))


@dataclass
class StoppingState(Stored):
    """What ``StoppingRule`` keeps from one step to the next. Nothing else writes it."""

    claim: list[str] | None = None  # a status and message that are still to be checked
    check: dict[str, Any] = field(default_factory=dict)  # a `Check` of that claim
    ending: list[str] | None = None  # the status and message with which the run ended at this point
    failure: list[Any] | None = None  # if it failed: the gradient, and the method's settings
    no_escape: bool = False  # whether the method has found no way off this point
    restarts: list[float] = field(default_factory=list)  # the loss at the last claims that fell
    flat: dict[str, Any] = field(default_factory=dict)  # a `FlatStretch`
    vanished_at: int | None = None  # the step at which the loss became negligible
    milestone: float = math.inf  # the loss when it last completed a fall by `rule.FALL`
    paths: tuple[float, float, float] = (0.0, 0.0, 0.0)  # the distance over the last two falls, and since


@dataclass
class FlatStretch(Stored):
    """Iterations over which the loss has not changed."""

    x: Tensor  # at their start
    gradient: Tensor
    best: float  # the smallest gradient norm at the start of such a stretch
    steps: int = 0
    change: float = 0.0  # the integral of the gradient along them


@dataclass
class Check(Stored):
    """How far the check of a claim has come. A small ``max_eval`` spreads it over several steps."""

    strict: bool = False  # whether the last restarts gained so little that another must promise more
    lent_pairs: int = 0  # of vectors, whose memory the method has given up for the check
    repeated: bool = False  # whether a second call has agreed with the first
    units: dict[str, Any] = field(default_factory=dict)  # a `Units`
    model: dict[str, Any] = field(default_factory=dict)  # a `Model`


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
    steps: int  # the calls of `step`
    loop: dict[str, Any]  # a `Loop`, which `StepDriver` owns
    highest_lr: float  # against which a schedule's `lr` is a multiplier
    memory: Any  # what the method has learnt; each method declares its fields
