"""Central differences, for the entries of a Jacobian that autograd makes NaN from 0 times infinity."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor


def neighbours(x: Tensor, project: Callable[[Tensor], Tensor], eps: float) -> Tensor:
    """The values ahead of each unknown and behind it, within the bounds, along a new first dimension."""
    move = eps ** (1 / 3) * x.abs().masked_fill(x == 0, 1)
    return torch.stack([project(x + move), project(x - move)])


def quotient(changes: Tensor, moves: Tensor) -> Tensor:
    """The slopes, from the changes ahead and behind. They are one-sided at an edge of the domain."""
    finite = changes.isfinite()
    changes = changes.where(finite, 0)
    moves = moves * finite
    width = moves[0] - moves[1]
    return ((changes[0] - changes[1]) / width).masked_fill(width == 0, 0)
