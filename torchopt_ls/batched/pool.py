"""Keeps a bounded number of problems at work. One that ends leaves at once, and another takes its place."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .batch import Batch
from .function import Function
from .methods.base import RUNNING, UNCHECKED, Method, State
from .stack import Stack


@dataclass
class Endings:
    """A row for each problem of the batch."""

    x: Tensor
    loss: Tensor
    grad_norm: Tensor
    status: Tensor
    iterations: Tensor
    evaluations: Tensor

    @classmethod
    def at_start(cls, batch: Batch) -> Endings:
        x = batch.start.expand(batch.shape + batch.unknown_shape).clone(memory_format=torch.contiguous_format)
        if batch.bounds is not None:
            x.clamp_(*batch.bounds)
        unknown = x.new_full((batch.count,), math.nan)
        counts = torch.zeros(batch.count, dtype=torch.long, device=x.device)
        return cls(
            x.view(batch.count, batch.unknowns),
            unknown,
            unknown.clone(),
            counts + UNCHECKED,
            counts,
            counts.clone(),
        )

    def record(self, state: State, stack: Stack, rows: Tensor) -> None:
        ids = state.ids[rows]
        steepest = state.gradient.masked_fill(stack.blocked(state.x, -state.gradient), 0)
        self.x[ids] = state.x[rows]
        self.loss[ids] = state.loss[rows]
        self.grad_norm[ids] = steepest[rows].abs().amax(dim=1)
        self.status[ids] = state.status[rows]
        self.iterations[ids] = state.iterations[rows]
        self.evaluations[ids] += state.evaluations[rows]


def run(
    method: Method[Any],
    function: Function,
    endings: Endings,
    size: int,
    report: Callable[[State], None],
) -> None:
    """Run ``method`` on every problem that is ``UNCHECKED``, at most ``size`` at a time."""
    waiting = (endings.status == UNCHECKED).nonzero()[:, 0]
    state = method.start(waiting[:0], endings.x[:0], endings.iterations[:0])
    while len(waiting) or len(state.ids):
        room = size - len(state.ids)
        if len(waiting) and room:
            ids, waiting = waiting[:room], waiting[room:]
            newcomers = method.start(ids, endings.x[ids], endings.iterations[ids])
            newcomers.reach = newcomers.reach.maximum(function.batch.starts(ids).abs())
            state = state.joined(newcomers)
        stack = Stack(function, state.ids)
        method.advance(state, stack)
        report(state)
        ended = state.status != RUNNING
        if count := int(ended.sum()):  # the round's one read here
            order = ended.to(torch.int8).argsort(stable=True)
            endings.record(state, stack, order[-count:])
            state = state.take(order[:-count])
