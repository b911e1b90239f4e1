"""The user's function, called on a stack of problems."""

from __future__ import annotations

import contextlib
import enum
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..core.robust import RobustLoss
from ..design.products import full_precision
from .batch import Batch


@contextlib.contextmanager
def solving(device: torch.device) -> Iterator[None]:
    """With derivatives, and in the dtype's full precision, whatever the caller has set.

    ``torch.vmap`` turns ``A @ x`` into a product of matrices, which TF32 would round to three digits.
    """
    with contextlib.ExitStack() as context:
        context.enter_context(torch.inference_mode(False))
        context.enter_context(torch.enable_grad())
        context.enter_context(full_precision(device))
        if autocast_dtype(device) is not None:
            context.enter_context(torch.autocast(device.type, enabled=False))
        yield


def autocast_dtype(device: torch.device) -> torch.dtype | None:
    enabled = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.get_autocast_dtype(device.type) if enabled else None


class Mode(enum.Enum):
    VMAP = enum.auto()
    VECTORIZED = enum.auto()
    LOOP = enum.auto()


@dataclass(frozen=True)
class Function:
    """With what ``examine`` has found out about it.

    Attributes:
        squares: whether it returns residuals, and not a loss.
        output_shape: of one problem's.
        eps: of the coarser of its argument and its result.
        graph_bytes: what autograd keeps for each problem.
        twice: whether autograd can differentiate its backward pass.
        chunk_size: the most problems that the user lets it take at once.
        gaps: the places of the ``args`` that have NaN. Even with no weight, it would spoil a gradient.
        fillable: for each problem, whether its loss is the same with a number in their place.
        robust: the loss of the weighed residuals, if it is not their square.
        custom: whether its graph has a ``backward`` that is not torch's own.
        is_complex: whether the residuals are. Each then counts as two.
        recover_from: errors that make a problem's result NaN.
        careful: whether differences stand in where autograd gives NaN, and squares are kept in range.
        magnifiers: for each problem, a factor that keeps the squares of its residuals in the dtype's range.
    """

    given: Callable[..., Any]
    batch: Batch
    squares: bool
    mode: Mode
    output_shape: tuple[int, ...] = ()
    eps: float = 0.0
    graph_bytes: int = 0
    twice: bool = True
    chunk_size: int | None = None
    gaps: tuple[int, ...] = ()
    fillable: Tensor | None = None
    robust: RobustLoss | None = None
    custom: bool = False
    is_complex: bool = False
    recover_from: tuple[type[Exception], ...] = ()
    careful: bool = False
    magnifiers: Tensor | None = None

    @property
    def title(self) -> str:
        """The public function that was called, for a bar or a log."""
        return "least_squares" if self.squares else "minimize"

    @property
    def outputs(self) -> int:
        """The real numbers that it returns for each problem."""
        return math.prod(self.output_shape) * (1 + self.is_complex)

    def arguments(self, ids: Tensor) -> tuple[list[Any], list[int | None]]:
        """Those problems' ``args``, and for each the dimension that runs over them, if any."""
        batch = self.batch
        values, dims = [], []
        for place, value in enumerate(batch.args):
            dim: int | None = 0
            if self.fillable is not None and place in self.gaps:
                value = _filled(batch.rows(value, ids), self.fillable[ids].to(value.device))
            elif not batch.is_batched(value):
                dim = None
            elif batch.is_shared(value) and self.mode is not Mode.VECTORIZED:
                value = value[(0,) * len(batch.shape)]
                dim = None
            else:
                value = batch.rows(value, ids)
            values.append(value)
            dims.append(dim)
        return values, dims

    def __call__(self, x: Tensor, values: list[Any], dims: list[int | None]) -> Tensor:
        """``x`` has a row for each problem. So has the result, in any shape."""
        try:
            return self._call(x, values, dims)
        except self.recover_from:
            if len(x) == 1:
                return (x.sum() * math.nan).expand(1, *self.output_shape)
        # Halving finds the problems that raised, in few calls if they are few.
        halves = []
        for half in (slice(len(x) // 2), slice(len(x) // 2, None)):
            own = [value if dim is None else value[half] for value, dim in zip(values, dims, strict=True)]
            halves.append(self(x[half], own, dims))
        return torch.cat(halves)

    def _call(self, x: Tensor, values: list[Any], dims: list[int | None]) -> Tensor:
        x = x.reshape(len(x), *self.batch.unknown_shape)
        if self.mode is Mode.VECTORIZED:
            return self._checked(self.given(x, *values))
        places = [place for place, dim in enumerate(dims) if dim is not None]

        def one(unknowns: Tensor, *own: Tensor) -> Tensor:
            merged = dict(enumerate(values)) | dict(zip(places, own, strict=True))
            return self._checked(self.given(unknowns, *merged.values()))

        stacked = [values[place] for place in places]
        if self.mode is Mode.VMAP:
            return torch.vmap(one)(x, *stacked)
        return torch.stack([one(*each) for each in zip(x, *stacked, strict=True)])

    def _checked(self, result: Any) -> Tensor:
        if isinstance(result, Tensor) and (
            result.is_floating_point() or (self.squares and result.is_complex())
        ):
            return result
        found = result.dtype if isinstance(result, Tensor) else type(result).__name__
        kind = "real or complex" if self.squares else "real"
        raise ValueError(f"function must return one {kind} floating-point tensor, got {found}")


def _filled(values: Tensor, fillable: Tensor) -> Tensor:
    """With a typical value in place of each NaN, in those problems."""
    gaps = values.isnan()
    typical = values.detach().nan_to_num(0.0, 0.0, 0.0).sum() / (~gaps).sum().clamp(min=1)
    return torch.where(gaps & fillable.view(-1, *[1] * (values.ndim - 1)), typical, values)
