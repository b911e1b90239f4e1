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
from ..core.vector import from_host
from ..design.host import Array


@dataclass(slots=True)
class Iterate:
    """A point in a solver's own coordinates. The loss has all penalties, and the gradient the smooth ones."""

    theta: Array
    loss: float
    gradient: Array


@dataclass
class Estimate:
    """The same in the user's units: tensors of the model by name, and the parameters' (sub)gradients."""

    values: dict[str, Array]
    gradients: dict[str, Array]

    @property
    def grad_norm(self) -> float:
        return float(max(np.abs(gradient).max(initial=0.0) for gradient in self.gradients.values()))


@dataclass
class ModelWriter:
    """Puts estimates into the model. With several ranks, all of them make each call."""

    model: nn.Module
    callback_list: CallbackList
    ranks: Ranks
    # Callbacks get the caller's modes of torch and NumPy, and not the solver's.
    inference: bool = field(default_factory=torch.is_inference_mode_enabled)
    errors: Any = field(default_factory=np.geterr)

    def write(self, estimate: Estimate, record: Iteration | None = None) -> bool:
        """Returns whether a callback that was shown ``record`` asks to stop."""
        with torch.inference_mode(self.inference), torch.no_grad(), np.errstate(**self.errors):
            for name, value in estimate.values.items():
                tensor = getattr(self.model, name)
                tensor.copy_(from_host(value, tensor))
                if name in estimate.gradients:
                    tensor.grad = from_host(np.array(estimate.gradients[name]), tensor)
            return record is not None and self.ranks.any(self.callback_list.notify(record))


@dataclass
class Progress:
    """Counts a fit's iterations and passes. Without a ``writer`` nobody sees them."""

    max_iter: int
    writer: ModelWriter | None = None
    watched: bool = False  # by a callback, on any rank
    iterations: int = 0
    evaluations: int = 0
    recorded: int = 0  # evaluations at the last record
    began: float = field(default_factory=time.perf_counter)

    def count_step(
        self,
        start: Iterate,
        end: Iterate,
        estimate: Callable[[Iterate], Estimate],
        details: Callable[[], dict[str, Any]],
    ) -> Stop | None:
        """``details`` gives ``step_size`` and any other fields of the ``Iteration``."""
        self.iterations += 1
        if not self.watched or self.writer is None:
            return None
        before, after = estimate(start), estimate(end)
        record = Iteration(
            iteration=self.iterations,
            loss=end.loss,
            grad_norm=after.grad_norm,
            step_norm=math.sqrt(
                sum(np.square(after.values[k] - before.values[k]).sum() for k in after.gradients)
            ),
            evaluations=self.evaluations,
            seconds=time.perf_counter() - self.began,
            decrease=start.loss - end.loss,
            trials=self.evaluations - self.recorded,
            **details(),
        )
        self.recorded = self.evaluations
        if self.writer.write(after, record):
            return Stop(Status.STOPPED, f"A callback stopped the run after {self.iterations} iterations.")
        return None

    @property
    def spent(self) -> bool:
        return self.iterations >= self.max_iter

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
