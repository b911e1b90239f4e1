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

# An item that never won has its optimum at minus infinity, and goes there this far at a time.
LONGEST_FALL = 4.0


def ranking_update(
    count: int, pairs: tuple[Tensor, ...], l2: float, simultaneous: bool
) -> Callable[[Tensor], Tensor]:
    """A function from the centred strengths of ``count`` items, and any home advantage, to the next ones.

    ``pairs`` has the model's ``first``, ``second``, ``venue``, ``wins`` and ``played``.
    """
    first, second, venue, wins, played = pairs
    # Each pair is listed once for each of its two items.
    owners, rivals = torch.cat([first, second]), torch.cat([second, first])
    venues, games = torch.cat([venue, -venue]), played.repeat(2)
    points = torch.cat([wins, played - wins])
    won = wins.new_zeros(count).scatter_add(0, owners, points)

    def expected_wins(theta: Tensor, rows: Tensor | slice) -> Tensor:
        margins = theta.gather(0, owners[rows]) - theta.gather(0, rivals[rows])
        return games[rows] * margins.addcmul_(venues[rows], theta[-1]).sigmoid_()

    fixtures = [] if simultaneous else pieces_of(owners.argsort(), owners.bincount(minlength=count).tolist())
    at_home = (venues > 0).nonzero()[:, 0]

    def update(theta: Tensor) -> Tensor:
        theta = theta.clone()
        if simultaneous:
            expected = torch.zeros_like(won).scatter_add(0, owners, expected_wins(theta, slice(None)))
            theta[:count] += _change(expected, won, theta[:count], l2)
        for item, rows in enumerate(fixtures):
            theta[item] += _change(expected_wins(theta, rows).sum(), won[item], theta[item], l2)
        if len(at_home):
            theta[-1] += _change(expected_wins(theta, at_home).sum(), points[at_home].sum(), theta[-1], 0.0)
        return theta

    return update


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
