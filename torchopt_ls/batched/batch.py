"""The problems of one call: their starts, data, bounds and weights, checked and never copied whole."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core import checks
from ..core.records import depth_of_caller
from ..core.vector import widest_dtype
from ..inputs.arrays import as_floats
from ..optim.parts.bound_forms import check_order, sides_of
from .arguments import Slot, as_tensor, leaves, mapped
from .sharing import OneProblem

DOUBTFUL = (
    "{key} starts with the batch's shape, but function can use it whole, so all problems share it. To say "
    "so, give it a leading dimension of size 1. To split it, make it a tensor that stands directly in args."
)


@dataclass(frozen=True)
class Batch:
    """Each tensor's first dimensions broadcast to ``shape``.

    Attributes:
        shape: of the batch.
        start: ``x0``.
        unknown_shape: of one problem's ``x``.
        args: the tensors that may differ between problems, and ``layout`` their places among the user's.
        bounds: the lower and the upper, each with as many dimensions as ``start``.
    """

    shape: tuple[int, ...]
    start: Tensor
    unknown_shape: tuple[int, ...]
    args: tuple[Any, ...]
    bounds: tuple[Tensor, Tensor] | None
    weights: Tensor | None
    layout: tuple[Any, ...] = ()

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def unknowns(self) -> int:
        return math.prod(self.unknown_shape)

    def is_batched(self, value: Any) -> bool:
        """Whether it has the batch's dimensions, even if their size is 1."""
        return isinstance(value, Tensor) and value.ndim >= len(self.shape)

    def is_shared(self, tensor: Tensor) -> bool:
        return tensor.shape[: len(self.shape)].numel() == 1

    def rows(self, tensor: Tensor, ids: Tensor) -> Tensor:
        """Those problems' parts of ``tensor``, along one dimension. A shared tensor is not copied."""
        dims = len(self.shape)
        if self.is_shared(tensor):
            return tensor[(0,) * dims].expand(len(ids), *tensor.shape[dims:])
        ids = ids.to(tensor.device)
        if dims == 1:
            return tensor.index_select(0, ids)
        strides = [math.prod(self.shape[dim + 1 :]) for dim in range(dims)]
        return tensor[
            tuple(ids // stride % size for stride, size in zip(strides, tensor.shape, strict=False))
        ]

    def flat_rows(self, tensor: Tensor, ids: Tensor) -> Tensor:
        """The same for a tensor that broadcasts to ``x``, as a matrix."""
        return self.rows(tensor, ids).expand(len(ids), *self.unknown_shape).reshape(len(ids), self.unknowns)

    def starts(self, ids: Tensor) -> Tensor:
        """As a matrix, and within the bounds."""
        x = self.flat_rows(self.start.detach(), ids)
        if self.bounds is None:
            return x
        return x.clamp(*(self.flat_rows(side, ids) for side in self.bounds))

    def detached(self) -> Batch:
        def detach(value: Any) -> Any:
            return value.detach() if isinstance(value, Tensor) else value

        bounds = None
        if self.bounds is not None:  # copied, since a change in them would not show in the loss
            bounds = self.bounds[0].detach().clone(), self.bounds[1].detach().clone()
        return replace(self, args=tuple(map(detach, self.args)), bounds=bounds, weights=detach(self.weights))


@torch.inference_mode(False)
def read_batch(
    function: Any,
    vectorized: Any,
    x0: Any,
    args: Any,
    batch_dims: Any,
    bounds: Any,
    weights: Any,
    name: str = "x0",
) -> Batch:
    dims = checks.count("batch_dims", batch_dims, least=0)
    start = _read_start(name, x0)
    if start.ndim < dims:
        raise ValueError(
            f"{name} has shape {tuple(start.shape)}, which is too few dimensions for batch_dims={dims}. "
            f"For one start for all, give {name}[{', '.join(['None'] * dims)}]."
        )
    unknown_shape = tuple(start.shape[dims:])
    if 0 in unknown_shape:
        raise ValueError(f"{name} has no unknowns: its shape is {tuple(start.shape)}")
    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    sides = None if bounds is None else _read_bounds(bounds, start, unknown_shape)
    weights = None if weights is None else _read_weights(weights, start, dims)

    direct = {f"args[{place}]": value for place, value in enumerate(args) if isinstance(value, Tensor)}
    named = {name: start, **direct, "weights": weights}
    if sides is not None:
        named |= {"bounds[0]": sides[0], "bounds[1]": sides[1]}
    tensors = {key: value for key, value in named.items() if value is not None}
    others = _that_fit(args, _common_shape(tensors, dims))
    several = {key for key, value in others.items() if math.prod(value.shape[:dims]) > 1} - direct.keys()
    first = OneProblem(function, bool(vectorized), start, args, dims, set(direct) | (others.keys() - several))
    shared, doubtful = first.shared(several) if several else (set(), set())
    split = direct | {key: value for key, value in others.items() if key not in shared}
    shape = _common_shape(tensors | split, dims)
    for key in sorted(doubtful):
        if others[key].shape[:dims] == shape:
            warnings.warn(DOUBTFUL.format(key=key), UserWarning, stacklevel=depth_of_caller())
    if sides is not None:
        check_order(*sides)

    slots = {key: Slot(place) for place, key in enumerate(split)}
    layout = mapped(lambda key, value: slots.get(key, _usable(value)), args)
    values = tuple(_usable(as_tensor(value, start.device)) for value in split.values())
    return Batch(shape, start, unknown_shape, values, sides, weights, layout)


def _that_fit(args: tuple[Any, ...], shape: tuple[int, ...]) -> dict[str, Any]:
    """The arrays and tensors that could have a row for each problem, if the batch has at least ``shape``."""
    dims = len(shape)
    candidates = {key: value for key, value in leaves(args) if dims and value.ndim >= dims}
    if math.prod(shape) == 1:
        return candidates
    return {
        key: value
        for key, value in candidates.items()
        if all(1 in sizes or sizes[0] == sizes[1] for sizes in zip(shape, value.shape, strict=False))
    }


def broadcasts(shape: tuple[int, ...], full: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(full), strict=False)
    return len(shape) <= len(full) and all(size in (1, wanted) for size, wanted in pairs)


def _usable(value: Any) -> Any:
    """Autograd cannot keep a tensor that was made in inference mode."""
    return value.clone() if isinstance(value, Tensor) and value.is_inference() else value


def _read_start(name: str, given: Any) -> Tensor:
    if isinstance(given, Tensor) and given.dtype in (torch.float16, torch.bfloat16):
        raise ValueError(f"{name} is {given.dtype}, which is too coarse to optimise: give {name}.float()")
    return _usable(as_floats(name, given))


def _as_tensor(name: str, value: Any, like: Tensor) -> Tensor:
    """In the dtype and on the device of ``like``, with any graph that it has."""
    if not isinstance(value, Tensor):
        value = as_floats(name, np.array(value))
    if value.dtype == torch.float64 and widest_dtype(like.device) != torch.float64:
        value = value.float()
    return _usable(value).to(like.device, like.dtype)


def _read_bounds(bounds: Any, start: Tensor, unknown_shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    unknowns = math.prod(unknown_shape)
    sides = []
    for place, side in enumerate(sides_of(bounds, unknowns, two_lists_are_sides=True)):
        tensor = _as_tensor(f"bounds[{place}]", side, start)
        if tensor.shape == (unknowns,):
            tensor = tensor.reshape(unknown_shape)
        padded = tensor[(None,) * max(start.ndim - tensor.ndim, 0)]
        own = padded.shape[padded.ndim - len(unknown_shape) :]
        if padded.ndim > start.ndim or not broadcasts(tuple(own), unknown_shape):
            raise ValueError(
                f"bounds[{place}] has shape {tuple(tensor.shape)}, which does not broadcast to x, of shape "
                f"{tuple(start.shape)}. For a bound for each problem, add a dimension of size 1 for each "
                "of x's own."
            )
        sides.append(padded)
    return sides[0], sides[1]


def _read_weights(given: Any, start: Tensor, dims: int) -> Tensor:
    weights = _as_tensor("weights", given, start)
    if weights.numel() and not (weights.min() >= 0 and weights.max() < math.inf):
        raise ValueError("weights must be finite and at least 0")
    return weights[(None,) * dims] if weights.ndim == 0 else weights


def _common_shape(tensors: dict[str, Any], dims: int) -> tuple[int, ...]:
    """A tensor with no dimensions is a number, and passes through as one."""
    shape = (1,) * dims
    for name, tensor in tensors.items():
        if tensor.ndim == 0:
            continue
        leading = tuple(tensor.shape[:dims])
        if len(leading) < dims or any(
            1 not in sizes and sizes[0] != sizes[1] for sizes in zip(shape, leading, strict=True)
        ):
            raise ValueError(
                f"{name} has shape {tuple(tensor.shape)}, but with batch_dims={dims} it must start with the "
                f"batch's shape, {shape}, or with sizes of 1. If all problems share it, give "
                f"{name}[{', '.join(['None'] * dims)}]."
            )
        shape = tuple(own if size == 1 else size for size, own in zip(shape, leading, strict=True))
    return shape
