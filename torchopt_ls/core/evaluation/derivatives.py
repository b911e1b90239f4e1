"""Many vector-Jacobian products through one graph, a chunk at a time."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from typing import Any

import torch
from torch import Tensor

from ..vector import FlatVector

# Rows of a Jacobian in one vectorised backward pass. Memory is this times the graph's.
CHUNK = 32

Flatten = Callable[[Sequence[Tensor | None], tuple[int, ...]], Tensor]


class _EagerStance:
    """torch has one stance for the process: the first thread in sets it, and the last out restores it."""

    def __init__(self) -> None:
        self.lock, self.holders, self.stack = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.holders:
                self.stack.enter_context(torch.compiler.set_stance("force_eager"))
            self.holders += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.holders -= 1
            if not self.holders:
                self.stack.close()


_EAGER = _EagerStance()


def uncompiled() -> AbstractContextManager[Any]:
    """Run ``torch.compile``d code eagerly: a compiled graph allows only one backward pass."""
    return _EAGER


def jacobian(output: Tensor, inputs: Sequence[Tensor], flatten: Flatten, chunk: int = CHUNK) -> Tensor:
    """``d output / d inputs`` for a vector ``output``, with one row for each of its entries."""
    matrix = None
    index = torch.arange(len(output), device=output.device)
    vectorise = chunk > 1
    for start in range(0, len(index), chunk):
        rows = index[start : start + chunk]
        seeds = (rows[:, None] == index).to(output.dtype)
        if vectorise:
            try:
                parts = torch.autograd.grad(
                    output, inputs, seeds, retain_graph=True, allow_unused=True, is_grads_batched=True
                )
                block = flatten(parts, (len(rows),))
            except RuntimeError:  # an operator with no batching rule
                vectorise = False
        if not vectorise:
            block = torch.stack([product(output, inputs, seed, flatten) for seed in seeds])
        if matrix is None:
            matrix = block.new_empty((len(output), block.shape[1]))
        matrix[start : start + chunk] = block
    assert matrix is not None
    return matrix


def product(output: Tensor, inputs: Sequence[Tensor], seed: Tensor, flatten: Flatten) -> Tensor:
    """``seed' d output / d inputs``."""
    return flatten(torch.autograd.grad(output, inputs, seed, retain_graph=True, allow_unused=True), ())


def by_columns(output: Tensor, vector: FlatVector, chunk: int) -> Tensor | None:
    """The Jacobian, or ``None`` if there is no second derivative.

    ``J'u`` is linear in ``u``, so differentiating it takes a pass for each unknown, and not for each output.
    """
    try:
        pulled, seed = _pulled_back(output, vector)
        matrix = jacobian(pulled, [seed], _only, chunk).T.to(vector.dtype)
    except RuntimeError:  # an operator with no second derivative
        return None
    # The columns must add up to J'1. They do not if part of a backward pass hid from autograd.
    gap = (matrix.sum(dim=0) - pulled).abs()
    eps = max(vector.eps, min(torch.finfo(output.dtype).eps, torch.finfo(torch.float32).eps))
    return matrix if (gap <= eps**0.5 * matrix.abs().sum(dim=0)).all() else None


def columns_at(output: Tensor, vector: FlatVector, places: Tensor) -> Tensor:
    """Those columns of the Jacobian. By this route a NaN stays in its own row, if there is a route."""
    with suppress(RuntimeError):  # an operator with no second derivative
        if not has_custom_function([output]):
            pulled, seed = _pulled_back(output, vector, places)
            return jacobian(pulled, [seed], _only).T.to(vector.dtype)
    return torch.full((len(output), len(places)), torch.nan, dtype=vector.dtype, device=output.device)


@torch.enable_grad()
def _pulled_back(output: Tensor, vector: FlatVector, places: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """``J'u`` with its graph, and ``u``, which is all ones."""
    seed = torch.ones_like(output, requires_grad=True)
    parts = torch.autograd.grad(output, vector.parameters, seed, create_graph=True, allow_unused=True)
    pulled = vector.flatten(parts)
    return pulled if places is None else pulled[places], seed


def _only(parts: Sequence[Tensor | None], batch: tuple[int, ...]) -> Tensor:
    if parts[0] is None:
        raise RuntimeError("the gradient is not differentiable")
    return parts[0]


def has_custom_function(outputs: Sequence[Tensor]) -> bool:
    """Whether a graph holds a ``torch.autograd.Function``, whose backward may hide from autograd."""
    pending = [output.grad_fn for output in outputs]
    visited = set()
    while pending:
        node = pending.pop()
        if node is not None and node not in visited:
            if isinstance(node, torch.autograd.function.BackwardCFunction):
                return True
            visited.add(node)
            pending.extend(child for child, _ in node.next_functions)
    return False
