"""The fields of an optimiser's state. It is stored as plain dictionaries, and these are their types."""

from __future__ import annotations

from typing import Any, TypedDict

from torch import Tensor


class Window(TypedDict):
    """A stretch of iterations over which the loss has not changed."""

    x: Tensor  # at its start
    gradient: Tensor
    best: float  # the smallest gradient norm
    steps: int
    path: float  # the integral of the gradient along it


class History(TypedDict, total=False):
    """What a run has measured of one loss. It is cleared when the closure or the parameters change."""

    at: Any  # the fingerprint of the current point
    changed: bool  # whether an earlier call had another loss
    steps: int
    origin: float  # the norm of the parameters at the start
    reach: float  # their largest norm
    extent: Tensor  # the largest size of each
    peak: float  # the largest absolute loss
    steepest: float  # the largest gradient norm
    flattest: float  # the inverse of the least curvature along a step
    longest: float  # the longest step
    shortest: float  # MM's shortest step since the loss went flat
    idle: int  # MM's steps since then that were no shorter
    noise: list[float]  # the measured rounding error of the loss, and the loss there
    staircase: list[float]  # the same, for a loss that moves in jumps
    window: Window
    vanished: int  # the step at which the loss became negligible
    retried: float  # the loss at the last restart after a failed check
    restarted: bool  # whether the method's memory was cleared at this point
    claim: list[str]  # a status and message that are still to be checked
    settled: list[str]  # those that passed the check
    next_trial: float | None  # the distance at which a search that was cut short goes on
    journals: dict[str, list[Any]]  # the calls made so far by work that was cut short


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
    seen: History
    memory: Any  # what the method has learnt; each method declares its fields
