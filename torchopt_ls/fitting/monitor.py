"""What the user sees of a fit: the parameters, the callbacks' records and the result."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import nn

from ..core.callbacks import CallbackList
from ..core.ranks import Ranks
from ..core.records import Iteration, Result, Status, Stop
from ..design.algebra import Array, for_data, read


@dataclass(frozen=True, slots=True)
class Iterate:
    """A point in a solver's own coordinates.

    Attributes:
        loss: with all penalties.
        gradient: of the smooth part.
        rounding: the gap that is left by rounding ``theta`` to the data's dtype.
        slope: of the smooth part, along the direction that led here.
    """

    theta: Array
    loss: float
    gradient: Array
    rounding: float = 0.0
    slope: float = math.nan


@dataclass(frozen=True)
class Report:
    """A result, with warnings about the data, and remarks on what was not examined."""

    result: Result
    warnings: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()


@dataclass
class Estimate:
    """An iterate in the user's units: tensors of the model by name, and the parameters' (sub)gradients."""

    values: dict[str, Array]
    gradients: dict[str, Array]

    @property
    def grad_norm(self) -> float:
        return max(read(*(abs(part).max() for part in self.gradients.values() if 0 not in part.shape)))

    def distance_to(self, other: Estimate) -> float:
        changes = [self.values[name] - other.values[name] for name in self.gradients]
        return math.sqrt(sum(read(*((change * change).sum() for change in changes))))


@dataclass
class ModelWriter:
    """Puts estimates into the model. With several ranks, all of them make each call."""

    model: nn.Module
    ranks: Ranks
    callback_list: CallbackList | None = None
    # Callbacks get the caller's modes of torch and NumPy, and not the solver's.
    inference: bool = field(default_factory=torch.is_inference_mode_enabled)
    errors: Any = field(default_factory=np.geterr)

    def write(self, estimate: Estimate, record: Iteration | None = None) -> bool:
        """Returns whether a callback that was shown ``record`` asks to stop."""
        with torch.inference_mode(self.inference), torch.no_grad(), np.errstate(**self.errors):
            for name, value in estimate.values.items():
                tensor = getattr(self.model, name)
                tensor.copy_(for_data(value, tensor.device, tensor.dtype))
                if name in estimate.gradients:
                    tensor.grad = for_data(estimate.gradients[name], tensor.device, tensor.dtype).clone()
            if record is None or self.callback_list is None:
                return False
            return self.ranks.any(self.callback_list.notify(record))


@dataclass
class Monitor:
    """Counts a fit's iterations and passes. Without a ``writer`` nobody sees them."""

    max_iter: int
    writer: ModelWriter | None = None
    watched: bool = False  # by a callback, on any rank
    iterations: int = 0
    evaluations: int = 0
    recorded: int = 0  # evaluations at the last record
    began: float = field(default_factory=time.perf_counter)

    def count_pass(self) -> None:
        self.evaluations += 1

    def count_step(
        self,
        start: Iterate,
        end: Iterate,
        estimate: Callable[[Iterate], Estimate],
        details: Callable[[], dict[str, Any]],
    ) -> bool:
        """Returns whether a callback asks to stop. ``details`` gives more fields of the ``Iteration``."""
        self.iterations += 1
        if not self.watched or self.writer is None:
            return False
        before, after = estimate(start), estimate(end)
        record = Iteration(
            iteration=self.iterations,
            loss=end.loss,
            grad_norm=after.grad_norm,
            step_norm=after.distance_to(before),
            evaluations=self.evaluations,
            seconds=time.perf_counter() - self.began,
            decrease=start.loss - end.loss,
            trials=self.evaluations - self.recorded,
            **details(),
        )
        self.recorded = self.evaluations
        return self.writer.write(after, record)

    @property
    def exhausted(self) -> bool:
        return self.iterations >= self.max_iter

    def stopped_by_callback(self) -> Stop:
        return Stop(Status.STOPPED, f"A callback stopped the run after {self.iterations} iterations.")

    def out_of_iterations(self, standing: str) -> Stop:
        message = f"Not converged after max_iter={self.max_iter} iterations: {standing}. Raise max_iter."
        return Stop(Status.MAX_ITER, message)

    def finish(self, stop: Stop, end: Iterate, estimate: Estimate) -> Result:
        """The model gets the estimate, if it is finite."""
        if self.writer is not None and stop.status is not Status.NON_FINITE:
            self.writer.write(estimate)
        return Result(
            stop.status, stop.message, end.loss, estimate.grad_norm, self.iterations, self.evaluations
        )


def angle(cosine: float) -> float:
    return math.degrees(math.acos(np.clip(cosine, -1, 1)))
