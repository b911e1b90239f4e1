"""The calls of the closure in one step: one for the gradient, and then any trials on the same batch."""

from __future__ import annotations

import contextlib
import math
import weakref
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..core.evaluation.closure import NO_GRADIENT, Closure, ClosureContext, StaleLossError, as_loss
from ..core.randomness import RandomState
from ..core.vector import read_scalars, widest_dtype
from .replicas import Replicas
from .update import largest_entry


class BatchLoss:
    """Losses are averaged over the ranks, and are in the closure's own sense.

    Attributes:
        returned: what the closure returned at entry.
        loss: that, as a number.
        grad_norm: the largest absolute entry of the gradient there.
    """

    def __init__(self, closure: Closure, parameters: list[Tensor], replicas: Replicas) -> None:
        self.closure, self.parameters, self.replicas = closure, parameters, replicas
        self.devices = {parameter.device for parameter in parameters}
        self.context = ClosureContext(parameters[0].device, replay_random=False)
        self.calls = 0

    def enter(self, trial_expected: bool) -> None:
        """Call the closure, and leave the gradient in ``.grad``. It takes one read by the host."""
        self.random_state = RandomState(self.devices, beyond_torch=trial_expected)
        try:
            with self.replicas.around_closure(self.parameters):
                self.tensor = self._call_with_gradient()
        except RuntimeError as error:
            if StaleLossError.explains(error):
                raise StaleLossError from error
            raise
        self.replicas.average_gradients(self.parameters)
        gradients = [parameter.grad for parameter in self.parameters if parameter.grad is not None]
        largest = largest_entry(gradients) if gradients else torch.zeros(())
        self.loss, self.grad_norm = self._read(self.tensor, largest)
        if not gradients and math.isfinite(self.loss):  # a closure may return NaN or inf and nothing else
            raise ValueError(NO_GRADIENT)

    @contextlib.contextmanager
    def trials(self) -> Iterator[None]:
        """Afterwards the random streams are where the first call left them."""
        after_entry = RandomState(self.devices, beyond_torch=True)
        try:
            yield
        finally:
            after_entry.restore()

    def again(self) -> float:
        """The loss at the present parameters, with the random draws of the first call."""
        if self.calls_backward:  # or there would be two gradients in memory
            for parameter in self.parameters:
                parameter.grad = None
        self.random_state.restore()
        with self.replicas.around_closure(self.parameters):
            loss = self._call()[1]
        if loss is self.tensor and loss.grad_fn is not None:
            raise StaleLossError
        return self._read(loss)[0]

    def _call(self) -> tuple[Any, Tensor]:
        self.calls += 1
        returned = self.context.call(self.closure)
        return returned, as_loss(returned, self.context.device)

    def _call_with_gradient(self) -> Tensor:
        with _backward_passes(self.parameters) as passes:
            returned, loss = self._call()
        self.returned = returned.detach() if isinstance(returned, Tensor) else returned
        self.calls_backward = bool(passes)
        if not self.calls_backward and loss.requires_grad:
            loss.backward()
        return loss

    def _read(self, loss: Tensor, *others: Tensor) -> list[float]:
        scalars = [loss.detach().reshape(()), *(other.to(loss.device) for other in others)]
        ranks = self.replicas.ranks
        if ranks.size == 1:
            return read_scalars(*scalars)
        return ranks.mean(torch.stack(scalars).to(widest_dtype(loss.device))).tolist()


@contextlib.contextmanager
def _backward_passes(parameters: list[Tensor]) -> Iterator[list[bool]]:
    """Gives a list that is empty in the end if nothing has set or added to a ``.grad``."""
    passes: list[bool] = []
    # A gradient that the user is accumulating changes in place, which only a hook can see.
    hooks = [
        parameter.register_post_accumulate_grad_hook(lambda _: passes.append(True))
        for parameter in parameters
        if parameter.grad is not None and parameter.requires_grad
    ]
    before = [None if parameter.grad is None else weakref.ref(parameter.grad) for parameter in parameters]
    try:
        yield passes
    finally:
        for hook in hooks:
            hook.remove()
    for parameter, old in zip(parameters, before, strict=True):
        if parameter.grad is not None and (old is None or parameter.grad is not old()):
            passes.append(True)
            break
