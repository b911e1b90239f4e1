"""Linear least squares for each problem, by orthogonal factors, which do not square the condition number."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.triangular import solve_triangular
from ..stack import Stack
from .base import dot, largest, norm

# Newton steps towards the damping that gives the radius. The next round goes on from there.
DAMPING_STEPS = 2


def triangularise(work: Tensor, careful: bool) -> tuple[Tensor, Tensor]:
    """``R`` and ``Q'b`` by modified Gram-Schmidt. The rows of ``work`` are ``Q R``'s columns, then ``b``.

    It is overwritten. Unlike LAPACK's routine, this takes all problems at once, on any device. If
    ``careful``, it makes two more passes so that no square is out of range.
    """
    count = work.shape[1] - 1
    if careful:
        peaks = largest(work)
        work /= peaks[:, :, None]
    factor = work.new_zeros((len(work), count, count + 1))
    for place in range(count):
        column = work[:, place : place + 1]
        products = work[:, place:] @ column.mT
        square = products[:, :1].masked_fill(products[:, :1] == 0, math.inf)
        factor[:, place, place:] = (products / square.sqrt())[:, :, 0]
        if place + 1 < count:
            work[:, place + 1 :].addcmul_(products[:, 1:] / square, column, value=-1)
    if careful:
        factor *= peaks[:, None]
    return factor[:, :, :count], factor[:, :, count]


def back_substitute(factor: Tensor, right: Tensor) -> Tensor:
    return solve_triangular(factor, right[:, :, None], upper=True)[:, :, 0]


@dataclass(frozen=True)
class LinearisedLoss:
    """``|factor step + rotated|^2 / 2``, which is the linearised loss less a constant.

    ``lengths`` are those of the factor's columns.
    """

    factor: Tensor
    rotated: Tensor
    lengths: Tensor
    eps: float
    careful: bool

    def gain(self, step: Tensor) -> Tensor:
        change = dot(self.factor, step[:, None])
        return -dot(change, self.rotated + change / 2)

    def damped(self, free: Tensor, penalties: Tensor) -> tuple[Tensor, Tensor]:
        """The step that minimises the model plus ``|penalties step|^2 / 2``, and that problem's factor."""
        # A trace of damping keeps a column that others explain to rounding from moving far.
        penalties = penalties.hypot(self.eps**0.8 * self.lengths)
        penalties = torch.where(free & (self.lengths > 0), penalties, 1.0)
        top = torch.cat([self.factor.mT.masked_fill(~free[:, :, None], 0), self.rotated[:, None]], dim=1)
        bottom = torch.nn.functional.pad(torch.diag_embed(penalties), (0, 0, 0, 1))
        factor, rotated = triangularise(torch.cat([top, bottom], dim=2), self.careful)
        return -back_substitute(factor, rotated), factor

    def steps(
        self, x: Tensor, stack: Stack, units: Tensor, radius: Tensor, guess: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The Gauss-Newton step, the step within the trust radius, and its damping, from a ``guess``."""
        free = ~stack.blocked(x, -dot(self.factor.mT, self.rotated[:, None]))
        newton = -back_substitute(self.factor, self.rotated)
        regular = (self.factor.diagonal(dim1=1, dim2=2) > self.eps**0.5 * self.lengths) & free
        plain = (regular & ~stack.blocked(x, newton)).all(dim=1) & (norm(units * newton) <= radius)
        # Near the end most problems are plain, so the others are taken apart. This is one read by the host.
        rows = (~plain).nonzero()[:, 0]
        damping = torch.zeros_like(guess)
        if not len(rows):
            return newton, newton, damping
        part = LinearisedLoss(
            self.factor[rows], self.rotated[rows], self.lengths[rows], self.eps, self.careful
        )
        at_lower, at_upper = (stack.blocked(x, sign * torch.ones_like(x))[rows] for sign in (-1, 1))
        own = part._bounded_steps(free[rows], at_lower, at_upper, units[rows], radius[rows], guess[rows])
        return (
            newton.index_copy(0, rows, own[0]),
            newton.index_copy(0, rows, own[1]),
            damping.index_copy(0, rows, own[2]),
        )

    def _bounded_steps(
        self, free: Tensor, at_lower: Tensor, at_upper: Tensor, units: Tensor, radius: Tensor, damping: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        newton, factor = self.damped(free, torch.zeros_like(units))
        gradient = dot(self.factor.mT, self.rotated[:, None])
        most = norm(torch.where(free & (units > 0), gradient / units, 0.0)) / radius  # which is surely enough
        least = _hebden_step(newton, factor, units, radius).clamp(min=0)  # which is surely not too much
        damping = damping.maximum(least).minimum(most).masked_fill(least == 0, 0)
        for _ in range(DAMPING_STEPS):
            step, factor = self.damped(free, damping.sqrt()[:, None] * units)
            damping = (damping + _hebden_step(step, factor, units, radius)).maximum(least).minimum(most)
            free = free & ~((at_lower & (step < 0)) | (at_upper & (step > 0)))
        share = (radius / norm(units * step)).nan_to_num(1.0).clamp(max=1)
        return newton, step * share[:, None], damping


def _hebden_step(step: Tensor, factor: Tensor, units: Tensor, radius: Tensor) -> Tensor:
    """The change in the damping, by Newton's method on ``1 / |D step|``. That never overshoots from below."""
    length = norm(units * step)
    direction = (units * (units * step / length[:, None]))[:, :, None]
    slope = solve_triangular(factor.mT, direction, upper=False).square().sum(dim=(1, 2))
    return ((length / radius - 1) / slope).nan_to_num(0.0)
