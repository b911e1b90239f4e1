"""Several optimisers' runs, reported as one fit in the user's own units."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor, nn

from ..core.callbacks import CallbackList
from ..core.optimizer import Optimizer
from ..core.ranks import Ranks
from ..core.records import Iteration, Result, Status
from .inner import Inner

# Writes an inner solution into the model, and returns the gradient for the model's parameters.
Publish = Callable[[Inner], Tensor]


class Run:
    """Counts across the phases of a fit, and shows callbacks each iterate on all the data."""

    def __init__(
        self, model: nn.Module, publish: Publish, callback_list: CallbackList, ranks: Ranks, max_iter: int
    ) -> None:
        self.model, self.publish, self.callback_list, self.ranks = model, publish, callback_list, ranks
        self.max_iter = max_iter
        self.iterations = self.evaluations = 0
        self.began = time.perf_counter()
        self.previous: Tensor | None = None
        self.warnings: list[str] = []

    def solve(self, optimizer: Optimizer, inner: Inner, max_iter: int | None = None) -> Result:
        """One phase. The model holds its last iterate afterwards."""
        left = self.max_iter - self.iterations
        callbacks = [lambda record: self._relay(inner, record)] if self.callback_list.callbacks else []
        if callbacks and self.previous is None:
            self.publish(inner)
            self.previous = self._parameters()
        limit = min(left, max_iter or left)
        result = solve_unseen(optimizer, inner, limit, callbacks)
        if limit == left:  # the user set the limit for the whole fit
            result = replace(
                result, message=result.message.replace(f"max_iter={limit}", f"max_iter={self.max_iter}")
            )
        self.iterations += result.iterations
        self.evaluations += result.evaluations
        if result.status is Status.NON_FINITE and not result.iterations:
            return self.totalled(result)
        return replace(self.totalled(result), grad_norm=_largest(self.publish(inner)))

    def totalled(self, result: Result) -> Result:
        return replace(result, iterations=self.iterations, evaluations=self.evaluations)

    def _relay(self, inner: Inner, record: Iteration) -> bool:
        grad_norm, current = _largest(self.publish(inner)), self._parameters()
        assert self.previous is not None
        record = replace(
            record,
            iteration=self.iterations + record.iteration,
            evaluations=self.evaluations + record.evaluations,
            seconds=time.perf_counter() - self.began,
            grad_norm=grad_norm,
            step_norm=torch.dist(current, self.previous).item(),
        )
        self.previous = current
        return self.callback_list.notify(record)

    def _parameters(self) -> Tensor:
        return torch.cat([parameter.detach().reshape(-1) for parameter in self.model.parameters()])


def solve_unseen(optimizer: Optimizer, inner: Inner, max_iter: int, callbacks: list | None = None) -> Result:
    optimizer.ranks = inner.loss.features.ranks
    optimizer.warned.add("ranks")  # a fit to this rank's rows alone needs no group
    return optimizer.solve_quietly(inner, max_iter, None, callbacks or ())


def _largest(gradient: Tensor) -> float:
    return gradient.abs().max().item()
