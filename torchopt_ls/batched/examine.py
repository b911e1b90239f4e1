"""Trial calls, which find out what kind of function the user has given."""

from __future__ import annotations

import contextlib
import itertools
import math
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..core.evaluation.derivatives import has_custom_function
from ..core.records import depth_of_caller
from ..core.spectrum import generic_vector
from .arguments import Repacked, as_tensor, is_array, leaves, mapped
from .batch import Batch, broadcasts
from .derivatives import pull_back
from .function import Function, Mode
from .graph import coarsest_eps, has_double_backward, loses_curvature
from .nodes import nodes_of, reaches
from .plan import problems_at_once
from .stack import Stack

RANDOM = (
    "function is random: two calls at the same point must give the same value. Draw any noise beforehand "
    "and pass it in args, and put modules in eval mode."
)
MIXED = (
    "With vectorized=True, each problem's result must depend on that problem alone, but function mixes them, "
    "as a sum, mean or max over the first dimension does."
)
# Two calls may differ by this many roundings, as sums in another order do.
ROUNDINGS = 1000
# Its company may change a problem's result by this share, as an inner solver's common stopping test does.
MIXING = 1e-3
# So many problems are tried, since the first may be NaN.
TRIED = 3


def examine(
    given: Any,
    batch: Batch,
    squares: bool,
    vectorized: Any,
    autocast: torch.dtype | None,
    chunk_size: int | None = None,
    recover_from: tuple[type[Exception], ...] = (),
) -> Function:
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
        examined = _first_that_works(function, _ways_to_call(given, batch, autocast), recover_from)
        return _with_gaps(replace(examined, recover_from=recover_from))


def _ways_to_call(given: Any, batch: Batch, autocast: torch.dtype | None) -> list[Repacked]:
    """Shared arrays become tensors, and the caller's autocast applies, only if the function needs that."""
    layouts = [batch.layout]
    if any(is_array(value) for _, value in leaves(batch.layout)):
        layouts.append(mapped(lambda name, value: as_tensor(value, batch.start.device), batch.layout))
    return [Repacked(given, layout, dtype) for dtype in dict.fromkeys([None, autocast]) for layout in layouts]


def _first_that_works(
    function: Function, ways: list[Repacked], recover_from: tuple[type[Exception], ...]
) -> Function:
    function = replace(function, given=ways[0])
    try:
        return _traced_or_looped(function, _tried(function, recover_from))
    except Exception:
        if len(ways) == 1:
            raise
    return _first_that_works(function, ways[1:], recover_from)


def _tried(function: Function, recover_from: tuple[type[Exception], ...]) -> Tensor:
    """A few problems, spread over the batch. If one of them raises, another is sought."""
    batch = function.batch
    count = min(TRIED, batch.count, function.chunk_size or TRIED)
    ids = torch.arange(count, device=batch.start.device) * (batch.count - 1) // max(count - 1, 1)
    if not recover_from:
        return ids
    alone = replace(function, mode=Mode.LOOP if function.mode is Mode.VMAP else function.mode)
    sound: list[Tensor] = []
    for each in itertools.chain(ids, torch.arange(batch.count, device=ids.device)):
        with contextlib.suppress(*recover_from):
            alone(batch.starts(each[None]), *alone.arguments(each[None]))
            sound.append(each)
        if len(sound) == count:
            break
    return torch.stack(sound) if sound else ids


def _traced_or_looped(function: Function, ids: Tensor) -> Function:
    try:
        return _examined(function, ids)
    except RuntimeError as error:
        if function.mode is not Mode.VMAP:
            raise
        cause = str(error).splitlines()[0]
    function = _examined(replace(function, mode=Mode.LOOP), ids)  # this raises a fault of its own
    warnings.warn(
        "torch.vmap cannot trace function, so the problems are evaluated one by one, which is slow. Write it "
        f"for a stack of problems and give vectorized=True, or remove the cause: {cause}",
        UserWarning,
        stacklevel=depth_of_caller(),
    )
    return function


def _examined(function: Function, ids: Tensor) -> Function:
    count = len(ids)
    x = function.batch.starts(ids).clone().requires_grad_()
    alone, fewer = _try(function, ids[:1], x[:1])
    first, more = _try(function, ids, x)
    function = replace(
        function,
        output_shape=_output_shape(function, alone, first, count),
        is_complex=first.is_complex(),
        graph_bytes=max(more - fewer, 0) // max(count - 1, 1),
    )
    stack = Stack(function, ids)
    outputs = stack.outputs(x)
    nodes = nodes_of(outputs)
    if not reaches(nodes, x):
        raise ValueError("function's result does not depend on x by operations that autograd can follow")
    function = replace(function, eps=max(function.eps, coarsest_eps(outputs, x, nodes)))
    if _differ(stack.as_matrix(first, x), outputs, ROUNDINGS * function.eps * _largest(outputs)):
        raise ValueError(RANDOM)
    if function.mode is Mode.VECTORIZED and count > 1 and _mixes(Stack(function, ids), x, outputs):
        raise ValueError(MIXED)
    function = replace(function, custom=has_custom_function([outputs]))
    twice = has_double_backward(outputs, x) and not loses_curvature(Stack(function, ids), x)
    return replace(function, twice=twice)


def _mixes(stack: Stack, x: Tensor, outputs: Tensor) -> bool:
    """Whether a problem's outputs change with its company, or have a slope in another's unknowns."""
    seeds = generic_vector(outputs[0].detach()).expand_as(outputs)
    for own in torch.diag(x.new_ones(len(x))):
        slopes = pull_back(outputs, x, seeds * own[:, None]).abs()
        if ((1 - own) @ slopes > MIXING * (own @ slopes)).any():
            return True
    terms = _largest(outputs) + _largest(pull_back(outputs, x, seeds) * x)
    alone = [stack.take(slice(row, row + 1)).outputs(x[row : row + 1]) for row in range(len(x))]
    return _differ(torch.cat(alone), outputs, max(MIXING, stack.function.eps**0.5) * terms)


def _largest(values: Tensor) -> Tensor:
    return values.detach().abs().nan_to_num(0.0, 0.0, 0.0).amax(dim=1, keepdim=True)


def _differ(first: Tensor, second: Tensor, allowed: Tensor) -> bool:
    return bool(((first - second).detach().abs() > allowed).any())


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
