"""The callbacks of one run, from its beginning to its end."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .records import Iteration, Result

Callback = Callable[[Iteration], Any]


@dataclass(frozen=True)
class RunInfo:
    """What a callback's optional ``begin`` method is told."""

    method: str
    settings: dict[str, Any]
    parameters: dict[str, Tensor]
    objective: Any  # the closure, or the objective in its place
    whole: bool  # ``solve`` or ``fit``, as opposed to one ``step`` of many
    converges: bool = True  # if not, the method is made for batches, and its records show no convergence


@dataclass(frozen=True)
class TrainingStep:
    """What a callback's optional ``log_step`` method is told after each call of ``step``."""

    number: int  # counts from 1, and goes on across checkpoints
    loss: float  # at entry, without the optimiser's own penalties; NaN if there was no closure
    rate: float  # the multiple of the direction that was taken, or 0 if the parameters did not move
    calls: int  # of the closure
    maximize: bool
    new_batch: bool  # whether the loss is another function than in the step before


def as_callbacks(callbacks: Callback | Iterable[Callback] | None) -> list[Callback]:
    if callbacks is None:
        return []
    listed = list(callbacks) if isinstance(callbacks, Iterable) else [callbacks]
    for callback in listed:
        if not callable(callback):
            raise TypeError(f"callbacks must hold functions of an Iteration, got {callback!r}")
    return listed


class CallbackList:
    """Calls ``begin(info)`` and ``end(result)`` on the callbacks that have them.

    ``end`` runs whatever happens, and gets ``None`` if the run raised.
    """

    def __init__(self, callbacks: Sequence[Callback], describe: Callable[[], RunInfo]) -> None:
        self.callbacks, self.describe = callbacks, describe
        self.result: Result | None = None

    def __enter__(self) -> CallbackList:
        for begin in self._hooks("begin"):
            begin(self.describe())
        return self

    def __exit__(self, *error: object) -> None:
        for end in self._hooks("end"):
            end(self.result)

    def notify(self, record: Iteration) -> bool:
        """Show every callback the record. Returns whether any of them asks to stop."""
        answers = [callback(record) for callback in self.callbacks]
        return any(_is_true(answer) for answer in answers)

    @property
    def logs_steps(self) -> bool:
        return bool(self._hooks("log_step"))

    def after_step(self, step: TrainingStep) -> None:
        for log_step in self._hooks("log_step"):
            log_step(step)

    def _hooks(self, name: str) -> list[Callable[[Any], Any]]:
        return [getattr(callback, name) for callback in self.callbacks if hasattr(callback, name)]


def _is_true(answer: Any) -> bool:
    """``True`` itself, or NumPy's or torch's. A count returned by ``file.write`` is not."""
    return (answer.item() if getattr(answer, "shape", None) in ((), (1,)) else answer) is True
