"""Gradients of a minimiser, by the implicit function theorem.

At a minimum the free part of ``g = df/dx`` is 0, whatever the data. So a change in the data moves ``x``
by ``-H^-1 dg``. Autograd knows how ``g`` depends on every tensor that the function uses, so only ``-H^-1``
is added here.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..core.records import ConvergenceWarning
from .covariance import factor_hessian
from .derivatives import derivatives_of, loss_and_gradient, pull_back, with_graph
from .function import Function
from .methods.base import choose, dot, norm
from .plan import problems_at_once
from .stack import Stack

# Past this many unknowns, conjugate gradients take the place of a factor of the Hessian.
MOST_DENSE = 256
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
        raise ValueError(
            "function must have second derivatives for gradients of its minimiser, and autograd finds none"
        )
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
    finite = (loss + gradient.detach().sum(dim=1)).isfinite()
    if not finite.all():  # a backward pass through them would put NaN into what the problems share
        return _attach_finite(stack, x, finite)

    eps = stack.function.eps
    steepest = gradient.detach().masked_fill(held, 0)
    if x.shape[1] <= MOST_DENSE:
        solve, units, regular = _by_factor(derivatives_of(gradient, point), ~held, eps)
        step = solve(steepest)
    else:
        solve, units = _by_conjugate_gradients(gradient, point, ~held, eps), torch.ones_like(x)
        step, regular = _conjugate_gradients(gradient, point, ~held, steepest, eps)
    if stack.bounds is not None:  # an unknown at a bound must be pushed against it
        step = (
            step + gradient.detach().masked_fill(~held | stack.blocked(x, -gradient.detach()), 0) / units**2
        )
    far = (norm(step * units) > eps**0.25 * norm(x * units)) & (
        dot(step, gradient.detach()) > eps**0.5 * loss.abs()
    )
    if carries:
        follows = choose(regular, point - leaf, torch.zeros_like(x))
        x = x + (follows - follows.detach()) + _Newton.apply(gradient, solve)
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
    used = [value for value in given if isinstance(value, Tensor) and value.requires_grad]
    return x.clone().requires_grad_() + sum(value.flatten()[:0].sum().to(x) for value in used)


def _by_factor(hessian: Tensor, free: Tensor, eps: float) -> tuple[Solve, Tensor, Tensor]:
    factor, units, regular = factor_hessian(hessian, free, eps)
    moves = free & regular[:, None]
    curvatures = hessian.diagonal(dim1=1, dim2=2)

    def solve(vector: Tensor) -> Tensor:
        right = (vector.masked_fill(~moves, 0) / units)[:, :, None]
        half = torch.linalg.solve_triangular(factor.mT, right, upper=False)
        return torch.linalg.solve_triangular(factor, half, upper=True)[:, :, 0] / units

    return solve, torch.where(curvatures > 0, curvatures, 1.0).sqrt(), regular


def _by_conjugate_gradients(gradient: Tensor, point: Tensor, free: Tensor, eps: float) -> Solve:
    def solve(vector: Tensor) -> Tensor:
        solution, solved = _conjugate_gradients(gradient, point, free, vector, eps)
        if not solved.all():
            message = (
                f"{int((~solved).sum()):,} of the problems have a singular Hessian, and give zero gradient."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return solution

    return solve


def _conjugate_gradients(
    gradient: Tensor, point: Tensor, free: Tensor, right: Tensor, eps: float
) -> tuple[Tensor, Tensor]:
    """``H^-1 right`` in the free unknowns, and whether it was found. It is 0 where it was not."""
    residual = right.masked_fill(~free, 0)
    size = residual.abs().amax(dim=1, keepdim=True)
    residual = residual / size.masked_fill(size == 0, 1)
    solution = torch.zeros_like(residual)
    direction = residual
    squares = dot(residual, residual)
    goal = eps**1.5 * squares
    failed = torch.zeros_like(squares, dtype=torch.bool)
    steepest = torch.zeros_like(squares)
    for _ in range(10 * right.shape[1]):
        running = (squares > goal) & ~failed
        if not running.any():
            break
        image = pull_back(gradient, point, direction).masked_fill(~free, 0)
        curvature = dot(direction, image)
        quotient = curvature / dot(direction, direction)
        steepest = steepest.maximum(quotient.nan_to_num(0.0))
        failed = failed | (running & ~(quotient > 10 * eps * steepest))
        running = running & ~failed
        length = torch.where(running, squares / curvature, 0.0)[:, None]
        solution = solution + length * direction
        residual = choose(running, residual - length * image, residual)
        earlier, squares = squares, dot(residual, residual)
        direction = choose(running, residual + (squares / earlier)[:, None] * direction, direction)
    solved = (squares <= goal) & ~failed
    return (solution * size).masked_fill(~solved[:, None], 0), solved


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
