"""Ways on from a point where Newton's step promises nothing. ``sizes`` are the unknowns' magnitudes."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from torch import Tensor

from ..stack import Stack
from .base import choose, dot, largest, norm

if TYPE_CHECKING:
    from .newton import NewtonState

# The first trial from a saddle promises at least this many times the noise.
VISIBLE = 100.0
# A slide aims this far past the place where a bound would let go, but moves at most this share of the sizes.
OVERSHOOT, LONGEST_SLIDE = 1.5, 0.5
# It is tried if a move by the sizes takes away this share of the slope.
LEAST_RELIEF = 1e-3


def from_saddle(
    state: NewtonState, stack: Stack, bend: Tensor, units: Tensor, curvature: Tensor, sizes: Tensor
) -> Tensor:
    """A move along ``bend / units`` or against it: downhill, unless the bounds prefer the other way."""
    uphill = dot(state.gradient, bend / units * state.scales) > 0
    ahead = choose(uphill, -bend, bend)
    room_ahead = norm(ahead.masked_fill(stack.blocked(state.x, ahead), 0))
    room_behind = norm(ahead.masked_fill(stack.blocked(state.x, -ahead), 0))
    move = choose(room_behind > 2 * room_ahead, -ahead, ahead) / units
    visible = (VISIBLE * state.noise / -curvature).sqrt()
    return move * visible.maximum(1 / (move / sizes).abs().amax(dim=1))[:, None]


def along_floor(
    state: NewtonState, stack: Stack, held: Tensor, level: Callable[[Tensor], Tensor], sizes: Tensor
) -> Tensor:
    """A level move, towards where the loss no longer presses a ``held`` unknown to its bound.

    A peak whose height is held at 0 has such moves in its place and its width. ``level`` gives the level part
    of each row of a matrix.
    """
    # For each held unknown, a row of the shares of its slope that the free ones take away.
    reliefs = -state.hessian / (state.gradient * state.scales)[:, :, None]
    reliefs = reliefs.masked_fill(~held[:, :, None] | held[:, None], 0).nan_to_num(0.0, 0.0, 0.0)
    moves = level(reliefs)
    moves = moves.masked_fill(stack.blocked(state.x, moves.transpose(0, 1)).transpose(0, 1), 0)
    moves = moves / largest(moves / sizes[:, None])[:, :, None]
    strength, easiest = dot(reliefs, moves).nan_to_num(0.0).max(dim=1, keepdim=True)
    length = (OVERSHOOT / strength).clamp(max=LONGEST_SLIDE).masked_fill(strength < LEAST_RELIEF, 0)
    move = (moves.take_along_dim(easiest[:, :, None], dim=1)[:, 0] * length).nan_to_num(0.0) * state.scales
    # At a bound a model often degenerates, so the slide goes at most half way there.
    return (stack.project(state.x + 2 * move) - state.x) / 2 / state.scales
