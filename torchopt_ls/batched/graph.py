"""What a function's autograd graph shows: its precision, and whether its second derivatives are whole."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..core.spectrum import scattered_signs
from .derivatives import is_finite, pull_back
from .nodes import leaves_of, nodes_of
from .stack import Stack

# A second derivative agrees with a difference of first ones to within this share, or less in float64.
AGREEMENT = 0.02


def coarsest_eps(outputs: Tensor, x: Tensor, nodes: set[Any]) -> float:
    """Of the dtypes between ``x`` and ``outputs``. A float32 model limits float64 unknowns too."""
    dtypes = {x.dtype}

    def note(gradients: tuple[Tensor | None, ...]) -> None:
        dtypes.update(gradient.dtype for gradient in gradients if gradient is not None)

    hooks = [node.register_prehook(note) for node in nodes]
    try:
        pull_back(outputs, x, torch.ones_like(outputs))
    finally:
        for hook in hooks:
            hook.remove()
    return max(torch.finfo(dtype).eps for dtype in dtypes)


def has_double_backward(outputs: Tensor, x: Tensor) -> bool:
    """torch's own operations raise if they have no second derivative."""
    argument = torch.ones_like(outputs, requires_grad=True)
    try:
        gradient = pull_back(outputs, x, argument, create_graph=True)
        torch.autograd.grad(gradient.sum(), (argument, x), retain_graph=True, allow_unused=True)
    except RuntimeError:
        return False
    return True


def loses_curvature(stack: Stack, x: Tensor, mixed: bool = False) -> bool:
    """Whether a custom ``backward`` hides part of a second derivative at ``x``, as a cached slope does.

    With ``mixed``, those by ``x`` and any other tensor that requires a gradient count too.
    """
    if not stack.function.custom:
        return False
    with torch.enable_grad():
        leaf = x.detach().clone().requires_grad_()
        outputs = stack.outputs(leaf)
        others = [each for each in leaves_of(nodes_of(outputs)) if each is not leaf]
        rows = is_finite(pull_back(outputs, leaf, torch.ones_like(outputs))).nonzero()[:, 0]
        part, x = stack.take(rows), x.detach()[rows]
        # An unknown may be near 0 by chance, and its own size then too small for a difference.
        lengths = (x.abs(), x.abs().clamp(min=1)) if len(rows) else ()
        verdicts = (_agrees(part, x, sizes, others if mixed else []) for sizes in lengths)
        return bool(lengths) and not any(verdicts)


def _agrees(stack: Stack, x: Tensor, sizes: Tensor, others: list[Tensor]) -> bool:
    """Whether the change in each first derivative over a short move is what autograd says that it is."""
    move = stack.function.eps ** (1 / 3) * sizes * scattered_signs(x[0], 1)
    ends = stack.project(x + move), stack.project(x - move)
    middle, move = (ends[0] + ends[1]) / 2, ends[0] - ends[1]

    def slopes(point: Tensor, twice: bool) -> list[Tensor]:
        point = point.clone().requires_grad_()
        outputs = stack.outputs(point)
        argument = scattered_signs(outputs[0], 0).expand_as(outputs).clone().requires_grad_()
        value = (outputs * argument).sum()
        if twice:
            value = (pull_back(outputs, point, argument, create_graph=True) * move).sum()
        found = torch.autograd.grad(
            value, (point, argument, *others), retain_graph=True, materialize_grads=True
        )
        # Only a Jacobian of residuals is taken through the argument of the backward pass.
        return [found[0] * sizes, *found[1 if stack.function.squares else 2 :]]

    firsts = [slopes(point, twice=False) for point in (*ends, middle)]
    share = min(AGREEMENT, stack.function.eps**0.2)
    for ahead, behind, here, claimed in zip(*firsts, slopes(middle, twice=True), strict=True):
        # Where the change is 0 by symmetry, as the loss's is at its minimum, the next order sets the scale.
        size = claimed.abs().max() + (ahead + behind - 2 * here).abs().max()
        rounding = 100 * stack.function.eps * ahead.abs().max()
        if (ahead - behind - claimed).abs().max() > share * size + rounding:
            return False
    return bool(move.any() or sizes.all())
