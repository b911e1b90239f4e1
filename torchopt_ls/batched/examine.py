"""Trial calls, which find out what kind of function the user has given."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from ..core.records import depth_of_caller
from .batch import Batch, broadcasts
from .function import Function, Mode
from .plan import problems_at_once
from .stack import Stack

RANDOM = (
    "function is random: two calls at the same point must give the same value. Draw any noise beforehand "
    "and pass it in args, and put modules in eval mode."
)
# Two calls may differ by this many roundings, as sums in another order do.
ROUNDINGS = 1000
# So many problems are tried, since the first may be NaN.
TRIED = 3


def examine(given: Any, batch: Batch, squares: bool, vectorized: Any, chunk_size: int | None) -> Function:
    if not callable(given):
        raise TypeError(f"function must be callable, got {type(given).__name__}")
    if vectorized not in (True, False):
        raise ValueError(f"vectorized must be True or False, got {vectorized!r}")
    mode = Mode.VECTORIZED if vectorized else Mode.VMAP if batch.shape else Mode.LOOP
    eps = torch.finfo(batch.start.dtype).eps
    function = Function(given, batch.detached(), squares, mode, eps=eps, chunk_size=chunk_size)
    if not batch.count:
        return function
    device = batch.start.device
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        return _with_gaps(_traced_or_looped(function))


def _traced_or_looped(function: Function) -> Function:
    try:
        return _examined(function)
    except RuntimeError as error:
        if function.mode is not Mode.VMAP:
            raise
        cause = str(error).splitlines()[0]
    function = _examined(replace(function, mode=Mode.LOOP))  # a fault of the function's own is raised here
    warnings.warn(
        "torch.vmap cannot trace function, so the problems are evaluated one by one, which is slow. Write it "
        f"for a stack of problems and give vectorized=True, or remove the cause: {cause}",
        UserWarning,
        stacklevel=depth_of_caller(),
    )
    return function


def _examined(function: Function) -> Function:
    batch = function.batch
    count = min(TRIED, batch.count, function.chunk_size or TRIED)
    ids = torch.arange(count, device=batch.start.device) * (batch.count - 1) // max(count - 1, 1)
    x = batch.starts(ids).clone().requires_grad_()
    alone, fewer = _try(function, ids[:1], x[:1])
    first, more = _try(function, ids, x)
    function = replace(
        function,
        output_shape=_output_shape(function, alone, first, count),
        eps=max(function.eps, torch.finfo(first.dtype).eps),
        graph_bytes=max(more - fewer, 0) // max(count - 1, 1),
    )
    result = function(x, *function.arguments(ids))
    size = first.detach().abs().nan_to_num(0.0, 0.0, 0.0).reshape(count, -1).amax(dim=1, keepdim=True)
    if ((result - first).detach().reshape(count, -1).abs() > ROUNDINGS * function.eps * size).any():
        raise ValueError(RANDOM)
    nodes = _nodes(result)
    if not any(getattr(node, "variable", None) is x for node in nodes):
        raise ValueError("function's result does not depend on x by operations that autograd can follow")
    custom = any(isinstance(node, BackwardCFunction) for node in nodes)
    return replace(function, twice=_has_second_derivatives(Stack(function, ids), x.detach(), custom))


def _try(function: Function, ids: Tensor, x: Tensor) -> tuple[Tensor, int]:
    """The result, and the bytes that autograd keeps."""
    arguments = function.arguments(ids)
    saved = []

    def note(tensor: Tensor) -> Tensor:
        saved.append(tensor.numel() * tensor.element_size())
        return tensor.detach()

    try:
        with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
            result = function(x, *arguments)
    except RuntimeError:  # torch.func's gradients refuse hooks. Any other fault comes again.
        result = function(x, *arguments)
    return result, sum(saved)


def _output_shape(function: Function, alone: Tensor, stacked: Tensor, count: int) -> tuple[int, ...]:
    if alone.shape[:1] != (1,) or stacked.shape != (count, *alone.shape[1:]):
        raise ValueError(
            "with vectorized=True, function must return a value for each problem along its first dimension, "
            f"but for a stack of {count} it returned shape {tuple(stacked.shape)}"
        )
    shape = tuple(stacked.shape[1:])
    if not function.squares and math.prod(shape) != 1:
        raise ValueError(
            f"function must return one number for each problem, got shape {shape}. "
            "Sum it, or use least_squares."
        )
    if not math.prod(shape):
        raise ValueError("function returned no residuals")
    weights = function.batch.weights
    own = () if weights is None else tuple(weights.shape[len(function.batch.shape) :])
    if not broadcasts(own, shape):
        raise ValueError(
            f"weights has shape {own} after the batch's dimensions, but the residuals have shape {shape}. "
            "If all problems share the weights, add a leading dimension of size 1 for each of the batch's."
        )
    return shape


def _nodes(result: Tensor) -> set[Any]:
    """Of its autograd graph."""
    found = set()
    waiting = [result.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in found:
            found.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return found


def _has_second_derivatives(stack: Stack, x: Tensor, custom: bool) -> bool:
    """torch's own operations raise if they have none. A ``custom`` function's may leave torch in silence.

    A backward pass is linear in its argument, so differentiating it must give it back.
    """
    if custom:
        x = stack.project(0.99 * x)  # at a minimum the gradient is only rounding
    x = x.clone().requires_grad_()
    outputs = stack.outputs(x)
    argument = torch.ones_like(outputs, requires_grad=True)
    try:
        (gradient,) = torch.autograd.grad(outputs, x, argument, create_graph=True)
        signs = gradient.detach().sign()
        back, _ = torch.autograd.grad(gradient, (argument, x), signs, materialize_grads=True)
    except RuntimeError:
        return False
    expected = gradient.detach().abs().sum(dim=1)
    differs = (back.sum(dim=1) - expected).abs() > 1e-2 * (expected + back.abs().sum(dim=1))
    return not (custom and differs.any())


def _with_gaps(function: Function) -> Function:
    """Find the problems whose only NaNs belong to observations of no weight."""
    batch = function.batch
    if batch.weights is None:
        return function
    floats = [
        (place, value)
        for place, value in enumerate(batch.args)
        if batch.is_batched(value) and value.is_floating_point() and value.layout == torch.strided
    ]
    gaps = tuple(place for place, value in floats if value.sum().isnan())
    if not gaps:
        return function
    every = torch.arange(batch.count, device=batch.start.device)
    filling = replace(function, gaps=gaps, fillable=torch.ones_like(every, dtype=torch.bool))
    same = []
    with torch.no_grad():
        for ids in every.split(problems_at_once(function, batch.unknowns)):
            given, filled = (Stack(each, ids).loss(batch.starts(ids)) for each in (function, filling))
            same.append(given.isclose(filled, ROUNDINGS * function.eps, 0))
    return replace(filling, fillable=torch.cat(same))
