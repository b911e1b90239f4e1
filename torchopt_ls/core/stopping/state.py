"""What the stopping test keeps from one step to the next. ``StoppingRule`` owns it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ..state import Stored


@dataclass
class StoppingState(Stored):
    claim: list[str] | None = None  # a status and message that are still to be checked
    ending: list[str] | None = None  # those with which the run ended at this point
    vanished_at: int | None = None  # the step at which the loss became negligible
    retried_at: float | None = None
    flat: dict[str, Any] = field(default_factory=dict)  # a `FlatStretch`


@dataclass
class FlatStretch(Stored):
    """Iterations over which the loss has not changed."""

    x: Tensor | None = None  # at their start
    gradient: Tensor | None = None
    best: float = float("inf")  # the smallest gradient norm
    steps: int = 0
    path: float = 0.0  # the integral of the gradient along them
