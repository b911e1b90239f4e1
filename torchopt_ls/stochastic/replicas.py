"""Keeps the copies of a model on several ranks the same."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel

from ..core.ranks import Ranks, world_size
from ..core.records import depth_of_caller

NO_GROUP = (
    "Several ranks are running, but StochasticLineSearch has no process_group and found no "
    "DistributedDataParallel model, so each rank finds its own rate. If they train one model, pass "
    "process_group=torch.distributed.group.WORLD."
)


class Replicas:
    """The ranks that train one model: those of ``process_group``, or else of the model's own wrapper."""

    def __init__(self, process_group: Any) -> None:
        self.ranks = Ranks(process_group)
        self.wrapped: bool | None = None  # whether DistributedDataParallel averages the gradients

    def around_closure(self, parameters: list[Tensor]) -> contextlib.AbstractContextManager[None]:
        if self.wrapped is None and world_size() > 1:
            return self._first_call(parameters)
        return self.ranks.before_backward(parameters)

    def average_gradients(self, parameters: list[Tensor]) -> None:
        if self.ranks.size == 1 or self.wrapped:
            return
        # A rank may have no gradient for a parameter that its batch did not use.
        own = [None if parameter.grad is None else parameter.grad.is_sparse for parameter in parameters]
        for parameter, *layouts in zip(parameters, *self.ranks.gather(own), strict=True):
            if all(layout is None for layout in layouts):
                continue
            gradient = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad.to_dense()
            mean = torch.empty_like(parameter).copy_(self.ranks.mean(gradient))
            parameter.grad = mean.to_sparse(1) if any(layouts) else mean

    @contextlib.contextmanager
    def _first_call(self, parameters: list[Tensor]) -> Iterator[None]:
        """Start from the first rank's parameters, and watch for a wrapper that holds them."""
        wrappers: list[DistributedDataParallel] = []

        def note(module: nn.Module, inputs: Any) -> None:
            if isinstance(module, DistributedDataParallel):
                wrappers.append(module)

        with torch.no_grad():
            for parameter in parameters:
                parameter.copy_(self.ranks.first(parameter))
        with register_module_forward_pre_hook(note), self.ranks.before_backward(parameters):
            yield
        own = {parameter for parameter in parameters if parameter.requires_grad}
        holders = [wrapper for wrapper in wrappers if not own.isdisjoint(wrapper.parameters())]
        self.wrapped = own <= {parameter for holder in holders for parameter in holder.parameters()}
        if self.ranks.group is None and holders:
            self.ranks = Ranks(holders[0].process_group)
        elif self.ranks.group is None:
            warnings.warn(NO_GROUP, UserWarning, stacklevel=depth_of_caller())
