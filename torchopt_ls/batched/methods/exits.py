"""Ways on from a point where Newton's step promises nothing. ``sizes`` are the unknowns' magnitudes."""

from __future__ import annotations

from typing import TYPE_CHECKING

from torch import Tensor

from ..stack import Stack
from .base import choose, dot, norm

if TYPE_CHECKING:
    from .newton import NewtonState

# The first trial from a saddle promises at least this many times the noise.
VISIBLE = 100.0
# A slide aims this far past the place where a bound would let go, but moves at most this share of the sizes.
OVERSHOOT, LONGEST_SLIDE = 1.5, 0.5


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


def along_floor(state: NewtonState, stack: Stack, held: Tensor, idle: Tensor, sizes: Tensor) -> Tensor:
    """A move of the ``idle`` unknowns, towards where the loss no longer presses a ``held`` one to its bound.

    A peak whose height is held at 0 has such unknowns in its place and its width. They leave the loss as it
    is, but they change its slope in the height.
    """
    # For each held unknown, the share of its slope that each idle one takes away.
    reliefs = -state.hessian * sizes[:, None] / (state.gradient * state.scales)[:, :, None]
    blocked = stack.blocked(state.x, reliefs.transpose(0, 1)).transpose(0, 1)
    reliefs = reliefs.masked_fill(~held[:, :, None] | ~idle[:, None] | blocked, 0).nan_to_num(0.0, 0.0, 0.0)
    strength, easiest = norm(reliefs).max(dim=1, keepdim=True)
    relief = reliefs.take_along_dim(easiest[:, :, None], dim=1)[:, 0]
    length = (OVERSHOOT / strength).clamp(max=LONGEST_SLIDE)
    return (relief / strength * length * sizes).nan_to_num(0.0)
