"""Assembles the Jacobian from the rows' own gradients, and checks it."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..evaluation import derivatives
from ..spectrum import generic_vector
from ..vector import FlatVector
from .pattern import Group, find_groups
from .trace import Trace
from .uses import Use

# With at most this many rows or columns, the ordinary way is quick.
SMALL = 64
# The passes must be this many times fewer than those of the ordinary way.
LEAST_GAIN = 4
# The entries of the rows' gradients that are formed at once, so that they stay in the cache.
BLOCK = 2**18

COUPLED = "its residuals depend on too many rows of the batch, as under batch normalisation or attention"
UNKNOWN = "many parameters are used outside linear layers, convolutions, layer norms and arithmetic"
MISMATCH = "a check against an ordinary backward pass failed, as it does if the closure is random"


class NotByRows(Exception):
    """The Jacobian must be computed in the ordinary way. The message says why."""


@dataclass
class Pass:
    """A ``Group`` on the device: its mask of the residuals, and for each use its rows and their owners."""

    mask: Tensor
    rows: list[Tensor]
    owners: list[Tensor]


class RowJacobian:
    """Keeps the pattern of one closure from one iteration to the next.

    Attributes:
        is_network: whether the closure has several layers of weights.
        has_layers: whether it has any, or had when an error ended the trace.
        beside_layers: for each parameter, whether it is small and no layer's, as a physical constant is.
        refusal: why it was last refused, if it was.
    """

    def __init__(self) -> None:
        self.is_network = self.has_layers = False
        self.beside_layers: list[bool] = []
        self.refusal: str | None = None
        self._shape: tuple[int, int] | None = None  # of the Jacobian that these two describe
        self._passes: list[Pass] = []
        self._layout: object = None

    def is_worth_trying(self, residuals: Tensor, vector: FlatVector) -> bool:
        if self._shape != (len(residuals), vector.size):
            self._shape, self.is_network, self.refusal = (len(residuals), vector.size), False, None
        real = not any(parameter.is_complex() for parameter in vector.parameters)
        return real and min(self._shape) > SMALL and self.refusal is None

    def attempt(
        self, call: Callable[[], Tensor], ordinary: Tensor, vector: FlatVector, chunk: int
    ) -> Tensor | None:
        """The Jacobian of the ``ordinary`` residuals, which ``call`` computes again; or ``None``."""
        trace = Trace(vector.parameters)
        try:
            with torch.enable_grad(), trace:
                traced = call()
            return self._compute(trace, traced, ordinary, vector, chunk)
        except NotByRows as reason:
            self.refusal = str(reason)
        except (RuntimeError, TypeError) as error:  # such as that of torch.func, which hides the rows
            first_line = str(error).partition("\n")[0]
            self.refusal = f"the closure cannot be traced ({first_line})"
        finally:
            self.is_network = trace.is_network
            self.has_layers = bool(trace.in_layers)
            self.beside_layers = [
                id(p) not in trace.in_layers and p.numel() <= SMALL for p in vector.parameters
            ]
        return None

    def _compute(
        self, trace: Trace, traced: Tensor, ordinary: Tensor, vector: FlatVector, chunk: int
    ) -> Tensor:
        if not trace.uses or traced.shape != ordinary.shape:
            raise NotByRows(MISMATCH if trace.uses else UNKNOWN)
        most_passes = min(len(traced), vector.size) // LEAST_GAIN
        direct = _columns_outside_uses(traced, vector, chunk, most_passes)
        layout = traced.shape, traced.device, traced.dtype, [len(use.handle) for use in trace.uses]
        # A dependence that was zero when the pattern was found may have appeared since.
        for afresh in (True,) if layout != self._layout else (False, True):
            if afresh:
                self._passes, self._layout = _plan(traced, trace.uses, most_passes), layout
            matrix = _assemble(traced, trace.uses, self._passes, vector)
            for parameter, columns in direct.items():
                _block(matrix, vector, parameter).add_(columns)
            if _agrees(matrix, ordinary, vector):
                return matrix
            del matrix
        raise NotByRows(MISMATCH)


def _backward(residuals: Tensor, uses: Sequence[Use], mask: Tensor) -> Sequence[Tensor | None]:
    for use in uses:
        use.begin_pass()
    handles = [use.handle for use in uses]
    return torch.autograd.grad(residuals, handles, mask, retain_graph=True, allow_unused=True)


def _plan(residuals: Tensor, uses: Sequence[Use], most_passes: int) -> list[Pass]:
    weights = generic_vector(residuals).abs() + 1  # equal weights could cancel

    def on_device(array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(residuals.device)

    def reach(mask: np.ndarray) -> np.ndarray:
        gradients = _backward(residuals, uses, on_device(mask) * weights)
        reached = [
            use.handle.new_zeros(len(use.handle), dtype=torch.bool)
            if gradient is None
            else (gradient[..., None] != 0).flatten(1).any(dim=1)
            for use, gradient in zip(uses, gradients, strict=True)
        ]
        return torch.cat(reached).numpy(force=True)

    def prepared(group: Group) -> Pass:
        spans = list(itertools.pairwise(np.searchsorted(group.rows, starts)))
        rows = [on_device(group.rows[a:b] - start) for (a, b), start in zip(spans, starts, strict=False)]
        mask = torch.zeros_like(weights).index_fill_(0, on_device(group.owners), 1)
        return Pass(mask, rows, [on_device(group.owners[a:b]) for a, b in spans])

    starts = [0, *itertools.accumulate(len(use.handle) for use in uses)]
    groups = find_groups(reach, len(residuals), starts[-1], most_passes)
    if groups is None:
        raise NotByRows(COUPLED)
    return [prepared(group) for group in groups]


def _assemble(residuals: Tensor, uses: Sequence[Use], passes: list[Pass], vector: FlatVector) -> Tensor:
    matrix = torch.zeros((len(residuals), vector.size), dtype=vector.dtype, device=vector.device)
    for one in passes:
        gradients = _backward(residuals, uses, one.mask)
        for use, of_handle, rows, owners in zip(uses, gradients, one.rows, one.owners, strict=True):
            if of_handle is None:
                continue
            size = max(1, BLOCK // use.weights.numel()) if matrix.is_cpu else len(residuals)
            for start in range(0, len(rows), size):
                by_weights = use.gradients(of_handle, rows[start : start + size])
                for parameter, values in _by_parameters(by_weights, use.weights, vector):
                    values = values.reshape(len(values), -1).to(matrix.dtype)
                    _block(matrix, vector, parameter).index_add_(0, owners[start : start + size], values)
    return matrix


def _by_parameters(gradients: Tensor, weights: Tensor, vector: FlatVector) -> list[tuple[Tensor, Tensor]]:
    """Carry a batch of gradients back from ``weights`` to the parameters that they were computed from."""
    if weights.grad_fn is None:
        return [(weights, gradients)]
    parts = torch.autograd.grad(
        weights, vector.parameters, gradients, retain_graph=True, allow_unused=True, is_grads_batched=True
    )
    return [
        (parameter, part)
        for parameter, part in zip(vector.parameters, parts, strict=True)
        if part is not None
    ]


def _block(matrix: Tensor, vector: FlatVector, parameter: Tensor) -> Tensor:
    index = [id(each) for each in vector.parameters].index(id(parameter))
    return matrix.narrow(1, sum(vector.sizes[:index]), vector.sizes[index])


def _columns_outside_uses(traced: Tensor, vector: FlatVector, chunk: int, most: int) -> dict[Tensor, Tensor]:
    """The part of the Jacobian that comes from operations that the trace does not know."""
    seed = torch.ones_like(traced)
    parts = torch.autograd.grad(traced, vector.parameters, seed, retain_graph=True, allow_unused=True)
    reached = [
        parameter for parameter, part in zip(vector.parameters, parts, strict=True) if part is not None
    ]
    if not reached:
        return {}
    few = FlatVector(reached)
    columns = derivatives.by_columns(traced, few, chunk) if few.size <= most else None
    if columns is None:
        raise NotByRows(UNKNOWN)
    return dict(zip(reached, columns.split(few.sizes, dim=1), strict=True))


def _agrees(matrix: Tensor, residuals: Tensor, vector: FlatVector) -> bool:
    seed = generic_vector(residuals)
    expected = derivatives.product(residuals, vector.parameters, seed, vector.flatten)
    sizes = torch.linalg.vector_norm(matrix, dim=0)
    allowed = vector.eps**0.5 * sizes + 100 * vector.eps * sizes.max()
    return bool(((seed.to(matrix.dtype) @ matrix - expected).abs() <= allowed).all())
