"""The derivatives of a stack of problems: by autograd, and by differences where that fails."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..core.differences import neighbours, quotient
from .stack import Stack

# The points of a difference are evaluated together, in about so many bytes.
DIFFERENCES_BUDGET = 2**24


def loss_and_gradient(stack: Stack, x: Tensor) -> tuple[Tensor, Tensor]:
    loss, gradient = with_graph(stack, x.detach().requires_grad_(), create_graph=False)
    return loss, _mended(stack, x, loss, gradient)


def with_graph(stack: Stack, x: Tensor, create_graph: bool = True) -> tuple[Tensor, Tensor]:
    """The loss, and the gradient as autograd gives it. ``x`` must require one."""
    with torch.enable_grad():
        loss = stack.loss(x)
        return loss.detach(), pull_back(loss, x, torch.ones_like(loss), create_graph)


def with_hessian(stack: Stack, x: Tensor, scales: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The loss, the gradient, and the Hessian by the unknowns in units of ``scales``."""
    if not stack.function.twice:
        loss, gradient = loss_and_gradient(stack, x)
        return loss, gradient, _hessian_by_differences(stack, x, gradient, scales)
    leaf = x.detach().requires_grad_()
    with torch.enable_grad():
        loss, gradient = with_graph(stack, leaf)
        hessian = derivatives_of(gradient * scales, leaf) * scales[:, None]
    gradient = _mended(stack, x, loss, gradient.detach())
    if len(rows := _flawed(stack, loss, hessian)):
        hessian[rows] = _hessian_by_differences(stack.take(rows), x[rows], gradient[rows], scales[rows])
    return loss, gradient, hessian


def linearised(stack: Stack, x: Tensor) -> Tensor:
    """For each problem, the Jacobian of ``stack.residuals`` with a row for each unknown, and then those."""
    table = linearised_outputs(stack, x)
    jacobian, weighed = table[:, :-1], table[:, -1]
    if stack.function.robust is not None:
        jacobian *= stack.function.robust.slopes_of_roots(weighed.clone())[:, None]
    if stack.magnifiers is not None:
        jacobian *= stack.magnifiers[:, None]
    table[:, -1] = stack.finished(weighed)
    return table


def linearised_outputs(stack: Stack, x: Tensor) -> Tensor:
    """The same for the weighed outputs, without a robust loss."""
    leaf = x.detach().requires_grad_()
    with torch.enable_grad():
        outputs = stack.outputs(leaf)
        if stack.function.twice and (x.shape[1] < outputs.shape[1] or stack.weights is not None):
            # A backward pass is linear in its argument. Its derivative there belongs to one unknown, so
            # this takes a pass for each unknown, and not for each residual.
            argument = torch.ones_like(outputs, requires_grad=True)
            slopes = _gradients_of(pull_back(outputs, leaf, argument, create_graph=True), argument)
        else:
            slopes = list(derivatives_of(outputs, leaf).unbind(2))
    outputs = outputs.detach()
    table = stack.weighed(torch.stack([*slopes, outputs], dim=1))
    if len(rows := _flawed(stack, table[:, -1], table)):
        part, own = stack.take(rows), table[rows, :-1]
        differences = part.weighed(_jacobian_by_differences(part, x[rows], outputs[rows]))
        table[rows, :-1] = own.where(own.isfinite(), differences)
    return table


def is_finite(values: Tensor) -> Tensor:
    """Whether all of a problem's part is."""
    return values.isfinite().reshape(len(values), -1).all(dim=1)


def pull_back(outputs: Tensor, inputs: Tensor, vector: Tensor, create_graph: bool = False) -> Tensor:
    """``vector`` times the Jacobian. The graph is kept."""
    if not outputs.requires_grad:
        return torch.zeros_like(inputs)
    (product,) = torch.autograd.grad(outputs, inputs, vector, True, create_graph, materialize_grads=True)
    return product


def derivatives_of(outputs: Tensor, inputs: Tensor) -> Tensor:
    """For each problem, a row for each output and a column for each input."""
    return torch.stack(_gradients_of(outputs, inputs), dim=1)


def _gradients_of(outputs: Tensor, inputs: Tensor) -> list[Tensor]:
    units = torch.diag(outputs.new_ones(outputs.shape[1]))
    return [pull_back(outputs, inputs, unit.expand_as(outputs)) for unit in units]


def _flawed(stack: Stack, values: Tensor, derivatives: Tensor) -> Tensor:
    """The rows whose values are finite though their derivatives are not. The host looks only if it must."""
    if not stack.function.careful:
        return stack.ids[:0]
    return (is_finite(values) & ~is_finite(derivatives)).nonzero()[:, 0]


def _mended(stack: Stack, x: Tensor, loss: Tensor, gradient: Tensor) -> Tensor:
    if stack.bounds is not None:  # an infinite slope holds an unknown on its bound like any other
        steep = torch.finfo(x.dtype).max ** 0.25
        held = gradient.isinf() & stack.blocked(x, -gradient)
        gradient = torch.where(held, steep * gradient.sign(), gradient)
    if stack.function.squares and len(rows := _flawed(stack, loss, gradient)):
        table = linearised(stack.take(rows), x[rows])
        gradient[rows] = (table[:, :-1] * table[:, -1:]).sum(dim=2)
    return gradient


def _jacobian_by_differences(stack: Stack, x: Tensor, outputs: Tensor) -> Tensor:
    sides = neighbours(x, stack.project, stack.function.eps)
    moved = torch.stack([_each_moved(stack, x, side, Stack.outputs) for side in sides])
    return quotient(moved - outputs[:, None], (sides - x)[..., None])


def _hessian_by_differences(stack: Stack, x: Tensor, gradient: Tensor, scales: Tensor) -> Tensor:
    lengths = stack.function.eps**0.5 * _sizes(stack, x)
    ahead = stack.project(x + lengths)
    ahead = torch.where(ahead == x + lengths, ahead, stack.project(x - lengths))
    moved = _each_moved(stack, x, ahead, lambda part, points: loss_and_gradient(part, points)[1])
    distances = ((ahead - x) / scales)[:, :, None]
    hessian = ((moved - gradient[:, None]) * scales[:, None] / distances).masked_fill(distances == 0, 0)
    return (hessian + hessian.mT) / 2


def _sizes(stack: Stack, x: Tensor) -> Tensor:
    """The unknowns' own, unless that is too small to move the residuals. The start's then stands in."""
    usual = stack.function.batch.starts(stack.ids).abs()
    usual = usual.masked_fill(usual == 0, 1)
    if not stack.function.squares:
        return torch.where(x == 0, usual, x.abs())
    peaks = linearised(stack, x).abs().amax(dim=2)
    telling = peaks[:, -1:] / peaks[:, :-1]
    sizes = x.abs().maximum(telling.fmin(usual))
    return torch.where(sizes == 0, usual, sizes)


def _each_moved(
    stack: Stack, x: Tensor, values: Tensor, reading: Callable[[Stack, Tensor], Tensor]
) -> Tensor:
    """``reading`` with each unknown in turn at its entry of ``values``, with a row for each."""
    function, (count, unknowns) = stack.function, x.shape
    alone = torch.diag(x.new_ones(unknowns)) > 0
    points = torch.where(alone, values[:, None], x[:, None]).flatten(0, 1)
    rows = torch.arange(count * unknowns, device=x.device) // unknowns
    each = unknowns * (function.graph_bytes + 8 * function.outputs)
    size = function.chunk_size or max(count, DIFFERENCES_BUDGET // each)
    parts = zip(rows.split(size), points.split(size), strict=True)
    return torch.cat([reading(stack.take(some), part) for some, part in parts]).view(count, unknowns, -1)
