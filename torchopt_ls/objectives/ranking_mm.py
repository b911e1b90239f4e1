"""Majorise-minimise updates for the Bradley-Terry model (Hunter, 2004), on the log scale.

The tangent of ``log(u_i + u_j)`` separates the items. Each then minimises
``expected exp(d) - wins d + l2 / 2 (s + d)^2`` over its change ``d``, where ``expected`` is the
number of wins that the current strengths predict.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..core.vector import pieces_of
from ..design.pairs import PairDesign

# An item that never won has its optimum at minus infinity, and goes there this far at a time.
LONGEST_FALL = 4.0


def ranking_update(
    design: PairDesign, wins: Tensor, played: Tensor, l2: float, simultaneous: bool
) -> Callable[[Tensor], Tensor]:
    """A function from the centred strengths, with any home advantage last, to the next ones."""
    count = design.items
    won = design.by_item(design.first, wins) + design.by_item(design.second, played - wins)

    def all_at_once(theta: Tensor) -> None:
        margin = design.times(theta)
        expected = design.by_item(design.first, played * margin.sigmoid())
        expected += design.by_item(design.second, played * margin.neg().sigmoid())
        theta[:count] += _change(expected, won, theta[:count], l2)

    sweep = all_at_once if simultaneous else _item_by_item(design, played, won, l2)

    def update(theta: Tensor) -> Tensor:
        theta = theta.clone()
        sweep(theta)
        if design.venue is not None and design.venue.any():
            venue = design.venue
            expected = (venue.abs() * played).dot((design.times(theta) * venue).sigmoid())
            hosts_won = venue.abs().dot(torch.where(venue > 0, wins, played - wins))
            theta[-1] += _change(expected, hosts_won, theta[-1], 0.0)
        return theta

    return update


def _item_by_item(design: PairDesign, played: Tensor, won: Tensor, l2: float) -> Callable[[Tensor], None]:
    venue = torch.zeros_like(played) if design.venue is None else design.venue
    owners = torch.cat([design.first, design.second])
    order, sizes = owners.argsort(), owners.bincount(minlength=design.items).tolist()
    columns = torch.cat([design.second, design.first]), torch.cat([venue, -venue]), played.repeat(2)
    fixtures = list(zip(*(pieces_of(column[order], sizes) for column in columns), strict=True))

    def sweep(theta: Tensor) -> None:
        for item, (rivals, at_home, games) in enumerate(fixtures):
            expected = games.dot((theta[item] - theta[rivals] + at_home * theta[-1]).sigmoid())
            theta[item] += _change(expected, won[item], theta[item], l2)

    return sweep


def _change(expected: Tensor, won: Tensor, strength: Tensor, l2: float) -> Tensor:
    if not l2:
        return torch.where(won > 0, (won / expected).log(), -LONGEST_FALL * expected.sign())
    # The surrogate's slope is convex and rising, so Newton's method falls to its root from above.
    pull = won - l2 * strength
    change = torch.minimum((pull / expected).clamp(min=1).log(), pull.clamp(min=0) / l2).nan_to_num(0.0)
    for _ in range(50):
        grown = expected * change.exp()
        step = (grown + l2 * change - pull) / (grown + l2)
        change = change - step
        if step.abs().max() < 1e-9:
            break
    return change
