"""Keeps a bounded number of problems at work. One that ends leaves at once, and another takes its place."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .batch import Batch
from .function import Function
from .methods.base import AGAIN, RUNNING, UNCHECKED, StackedMethod, StackState, is_out_of_range
from .stack import Stack


@dataclass
class Endings:
    """A row for each problem of the batch.

    Attributes:
        flaw: the place of the first unknown whose slope is not finite, if there is one.
    """

    x: Tensor
    loss: Tensor
    grad_norm: Tensor
    status: Tensor
    iterations: Tensor
    evaluations: Tensor
    flaw: Tensor | None = None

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
            counts.clone(),
        )

    def record(self, state: StackState, stack: Stack, rows: Tensor) -> None:
        ids = state.ids[rows]
        steepest = state.gradient.masked_fill(stack.blocked(state.x, -state.gradient), 0)
        self.x[ids] = state.x[rows]
        self.loss[ids] = stack.reported(state.loss[:, None])[rows, 0]
        self.grad_norm[ids] = stack.reported(steepest)[rows].abs().amax(dim=1)
        if self.flaw is not None:
            self.flaw[ids] = steepest[rows].isfinite().to(torch.int8).argmin(dim=1)
        self.status[ids] = state.status[rows]
        self.iterations[ids] = state.iterations[rows]
        self.evaluations[ids] += state.evaluations[rows]


def run(
    stages: list[tuple[StackedMethod[Any], int]],
    function: Function,
    endings: Endings,
    report: Callable[[StackState], None],
) -> None:
    """The methods take turns at the problems that are ``UNCHECKED``, each with so many at a time."""
    for method, size in itertools.cycle(stages):
        waiting = (endings.status == UNCHECKED).nonzero()[:, 0]
        if not len(waiting):
            return
        while len(waiting):
            _work_through(waiting, method, function, endings, size, report)
            waiting = (endings.status == AGAIN).nonzero()[:, 0]
            if len(waiting):
                function = _with_more_care(function, waiting, endings.x, size)


def _with_more_care(function: Function, waiting: Tensor, x: Tensor, size: int) -> Function:
    """With differences where autograd fails, and with residuals that are out of range brought near 1."""
    function = replace(function, careful=True)
    if not function.squares:
        return function
    magnifiers = torch.ones_like(x[:, 0]) if function.magnifiers is None else function.magnifiers.clone()
    for ids in waiting.split(size):
        peaks = Stack(function, ids).residuals(x[ids]).abs().amax(dim=1)
        magnifiers[ids] /= torch.where(is_out_of_range(peaks), peaks.log2().round().exp2(), 1.0)
    return replace(function, magnifiers=magnifiers)


def _work_through(
    waiting: Tensor,
    method: StackedMethod[Any],
    function: Function,
    endings: Endings,
    size: int,
    report: Callable[[StackState], None],
) -> None:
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
