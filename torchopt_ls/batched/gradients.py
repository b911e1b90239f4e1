"""Gradients of a minimiser, by the implicit function theorem.

At a minimum the free part of ``g = df/dx`` is 0, whatever the data. So a change in the data moves ``x``
by ``-H^-1 dg``. Autograd knows how ``g`` depends on every tensor that the function uses, so only ``-H^-1``
is added here.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..core.records import ConvergenceWarning
from ..core.spectrum import ConjugateGradient, scattered_signs
from .covariance import factor_hessian
from .derivatives import derivatives_of, is_finite, loss_and_gradient, pull_back, with_graph
from .function import Function
from .graph import loses_curvature
from .methods import shifted
from .methods.base import NOTABLE, choose, dot, largest, safe_norm
from .nodes import leaves_of, nodes_of
from .plan import problems_at_once
from .stack import Stack

# Past this many unknowns, conjugate gradients take the place of a factor of the Hessian.
MOST_DENSE = 256
# Their units come from so many rounds, each of so many products.
ROUNDS, PROBES = 4, 4
# A custom backward is tested at the answers of so many problems in each chunk.
CHECKED = 8
SINGULAR = "have a singular Hessian, or one that is not finite, so x is no strict minimum there."
NOT_TWICE = (
    "function must have second derivatives for gradients of its minimiser, and autograd finds none, or only "
    "a part. The backward of a custom Function must work out its slopes from the saved inputs, in torch."
)
NO_SECOND_DERIVATIVES = (
    "The second derivatives of a minimiser are not supported: its gradient cannot be differentiated again."
)
Solve = Callable[[Tensor], Tensor]


@dataclass
class Attached:
    """``x`` with its gradients, and how many problems had a singular Hessian or were not stationary."""

    x: Tensor
    singular: int = 0
    moving: int = 0


def attach(function: Function, x: Tensor, usable: Tensor) -> Attached:
    """``function`` must hold the user's own tensors. Problems that are not ``usable`` are never evaluated."""
    if not function.twice:
        raise ValueError(NOT_TWICE)
    unknowns = x.shape[1]
    numbers = 4 * unknowns * min(unknowns, MOST_DENSE) + 4 * function.outputs
    size = problems_at_once(function, numbers)
    chunks = usable.nonzero()[:, 0].split(size) if usable.any() else ()
    parts = [_attach_some(Stack(function, ids), x[ids]) for ids in chunks]
    if not parts:
        return Attached(_with_zero_gradient(function, x))
    attached = x.index_copy(0, torch.cat(chunks), torch.cat([part.x for part in parts]))
    return Attached(attached, sum(part.singular for part in parts), sum(part.moving for part in parts))


def _attach_some(stack: Stack, x: Tensor) -> Attached:
    carries = stack.loss(x).requires_grad or any(side.requires_grad for side in stack.bounds or ())
    leaf = x.clone().requires_grad_()
    held = stack.at_bound(x)
    point = leaf if stack.bounds is None else _following_bounds(stack, leaf, held)
    loss, gradient = with_graph(stack, point)
    eps = stack.function.eps
    if x.shape[1] <= MOST_DENSE:
        curvatures = derivatives_of(gradient, point)
    else:
        curvatures = pull_back(gradient, point, torch.ones_like(x))
    finite = loss.isfinite() & is_finite(gradient) & is_finite(curvatures)
    if not finite.all():  # a backward pass through them would put NaN into what the problems share
        return _attach_finite(stack, x, finite)
    if loses_curvature(stack.take(slice(CHECKED)), x[:CHECKED], mixed=True):
        raise ValueError(NOT_TWICE)

    if x.shape[1] <= MOST_DENSE:
        solve, units, regular = _by_factor(curvatures, ~held, eps)
    else:
        solve, units, regular = _by_conjugate_gradients(gradient, point, ~held, eps)
    step = solve(gradient.detach())
    strict = _is_strict(stack, gradient, point, step)
    if stack.bounds is not None:  # an unknown at a bound must be pushed against it
        step = (
            step + gradient.detach().masked_fill(~held | stack.blocked(x, -gradient.detach()), 0) / units**2
        )
    far = (safe_norm(step * units) > eps**0.25 * safe_norm(x * units)) & (
        dot(step, gradient.detach()) > eps**0.5 * loss.abs()
    )
    regular = regular & (strict | far)
    if carries:
        follows = choose(regular, point - leaf, torch.zeros_like(x))
        implied = choose(regular, _Newton.apply(gradient, solve), torch.zeros_like(x))
        x = x + (follows - follows.detach()) + implied
    return Attached(x, int((~regular).sum()), int((far & regular).sum()))


def _attach_finite(stack: Stack, x: Tensor, finite: Tensor) -> Attached:
    rows = finite.nonzero()[:, 0]
    if not len(rows):
        return Attached(_with_zero_gradient(stack.function, x), singular=len(x))
    part = _attach_some(Stack(stack.function, stack.ids[rows]), x[rows])
    return Attached(x.index_copy(0, rows, part.x), part.singular + len(x) - len(rows), part.moving)


def _following_bounds(stack: Stack, leaf: Tensor, held: Tensor) -> Tensor:
    """Where two equal bounds fix an unknown, it follows the one that it is pushed against."""
    assert stack.bounds is not None
    lower, upper = stack.bounds
    at_upper = leaf >= upper
    if (lower == upper).any():
        at_upper = at_upper & ((lower != upper) | (loss_and_gradient(stack, leaf)[1] < 0))
    bound = torch.where(held, torch.where(at_upper, upper, lower), 0.0)
    return leaf + (bound - bound.detach())


def _with_zero_gradient(function: Function, x: Tensor) -> Tensor:
    """So that ``backward`` works even if every problem failed."""
    batch = function.batch
    given = [*batch.args, *(batch.bounds or ()), batch.weights]
    first = Stack(function, torch.zeros(min(batch.count, 1), dtype=torch.long, device=x.device))
    if batch.count:
        nodes = nodes_of(first.outputs(batch.starts(first.ids)))
        given += leaves_of(nodes)  # those that it captures
    used = [value for value in given if isinstance(value, Tensor) and value.requires_grad]
    return x.clone().requires_grad_() + sum(value.flatten()[:0].sum().real.to(x) for value in used)


def _by_factor(hessian: Tensor, free: Tensor, eps: float) -> tuple[Solve, Tensor, Tensor]:
    factor, units, regular = factor_hessian(hessian, free, eps)
    moves = free & regular[:, None]
    curvatures = hessian.diagonal(dim1=1, dim2=2)

    def solve(vector: Tensor) -> Tensor:
        return shifted.solve(factor, vector.masked_fill(~moves, 0) / units) / units

    return solve, torch.where(curvatures > 0, curvatures, 1.0).sqrt(), regular


def _by_conjugate_gradients(
    gradient: Tensor, point: Tensor, free: Tensor, eps: float
) -> tuple[Solve, Tensor, Tensor]:
    def multiply(vector: Tensor, units: Tensor) -> Tensor:
        return pull_back(gradient, point, vector.masked_fill(~free, 0) / units).masked_fill(~free, 0) / units

    # Ruiz's iteration, with each row's length estimated from products with scattered signs.
    units = torch.ones_like(point)
    for start in range(0, ROUNDS * PROBES, PROBES):
        signs = (scattered_signs(point[0], pattern) for pattern in range(start, start + PROBES))
        lengths = safe_norm(torch.stack([multiply(each.expand_as(point), units) for each in signs], dim=2))
        units = units * (lengths / PROBES**0.5).masked_fill(lengths == 0, 1).sqrt()

    def attempt(vector: Tensor) -> tuple[Tensor, Tensor]:
        right = vector.masked_fill(~free, 0) / units
        solver = ConjugateGradient(partial(multiply, units=units), -right, eps**0.75)
        for _ in range(10 * point.shape[1]):
            solver.advance()
            if not solver.active.any():
                break
        # The rows have length 1, so a far longer solution shows a curvature that is only rounding.
        solved = ~(solver.active | solver.blocked)[:, 0] & (safe_norm(solver.iterate) * eps < 0.1)
        solution = (solver.iterate * solver.unit / units).masked_fill(~solved[:, None], 0)
        return solution, solved | ~right.any(dim=1)

    def solve(vector: Tensor) -> Tensor:
        solution, solved = attempt(vector)
        if (regular & ~solved).any():
            message = f"{int((regular & ~solved).sum()):,} problems {SINGULAR} They give zero gradient."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return solution.masked_fill(~regular[:, None], 0)

    regular = attempt(scattered_signs(point[0], ROUNDS * PROBES) * units)[1]
    return solve, units, regular


def _is_strict(stack: Stack, gradient: Tensor, point: Tensor, step: Tensor) -> Tensor:
    """Whether the curvature holds over Newton's ``step``, as it does not on the way to an asymptote."""
    x = point.detach()
    move = step.masked_fill(step.abs() <= NOTABLE * x.abs(), 0)
    if not move.any():
        return torch.ones_like(x[:, 0], dtype=torch.bool)
    further = stack.project(x - move).requires_grad_()
    unit = move / largest(move)[:, None]
    here = dot(unit, pull_back(gradient, point, unit))
    there = dot(unit, pull_back(with_graph(stack, further)[1], further, unit))
    return ~((there - here).abs() > here / 8)


class _Newton(torch.autograd.Function):
    """Zero, with the derivative of Newton's step ``-H^-1 g``."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, solve: Solve) -> Tensor:
        ctx.solve = solve
        ctx.save_for_backward(gradient)
        return torch.zeros_like(gradient)

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, None]:
        with torch.no_grad():
            inner = -ctx.solve(outer)
        # The Hessian is held fixed here, so a second derivative would be wrong.
        return _Final.apply(inner, outer, *ctx.saved_tensors) if torch.is_grad_enabled() else inner, None


class _Final(torch.autograd.Function):
    """Its first argument, which depends on the others in a way that must not be differentiated."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, *sources: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> None:
        raise RuntimeError(NO_SECOND_DERIVATIVES)
