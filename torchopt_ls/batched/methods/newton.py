"""Damped Newton's method. It also checks the other methods' endings, since units mean nothing to it."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.records import Status
from ..stack import Stack
from .base import choose, dot, norm
from .line_search import LineSearchMethod, SearchState
from .shifted import descend

# A gain must pass the noise by this factor to be worth finding.
CLEAR = 8.0
# The loss's error may be this many roundings of its terms. A larger one is a jump or a kink.
MOST_ROUNDINGS = 100.0
# Where there is no curvature, a first trial moves no unknown by more than this many times its size.
FARTHEST = 100.0


@dataclass
class NewtonState(SearchState):
    """``units`` are the roots of the Hessian's diagonal, and ``saddle`` says that it curves down."""

    hessian: Tensor
    units: Tensor
    saddle: Tensor


class Newton(LineSearchMethod[NewtonState]):
    def start(self, ids: Tensor, x: Tensor, iterations: Tensor) -> NewtonState:
        return NewtonState(
            **self.common_start(ids, x, iterations),
            hessian=x.new_zeros((*x.shape, x.shape[1])),
            units=torch.ones_like(x),
            saddle=torch.zeros_like(ids, dtype=torch.bool),
        )

    def numbers(self, unknowns: int, outputs: int) -> int:
        return 8 * unknowns * (unknowns + 3) + 4 * outputs

    def evaluate(self, state: NewtonState, stack: Stack) -> tuple[Tensor, Tensor, Tensor]:
        return stack.with_hessian(state.trial)

    def learn(self, state: NewtonState, accepted: Tensor, change: Tensor, more: Tensor) -> None:
        state.hessian = choose(accepted, more.nan_to_num(0.0, 0.0, 0.0), state.hessian)

    def propose(self, state: NewtonState, steepest: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
        steepest = steepest.nan_to_num(0.0)
        sizes = torch.where(state.reach > 0, state.reach, 1.0)
        hessian = state.hessian.masked_fill(~(free[:, None] & free[:, :, None]), 0)
        diagonal = hessian.diagonal(dim1=1, dim2=2).abs()
        curved = diagonal.maximum(steepest.abs() / (FARTHEST * sizes))
        units = torch.where(curved > 0, curved, hessian.abs().amax(dim=2)).sqrt()
        units = units.masked_fill(units == 0, 1)
        scaled = (hessian / units[:, None] / units[:, :, None]).nan_to_num(0.0, 0.0, 0.0)
        scaled = scaled + torch.diag_embed((diagonal == 0) & (curved > 0) | ~free)
        step, bend, curvature = descend(scaled, steepest / units, self.eps)
        direction = step / units
        gain = -dot(steepest, direction) / 2

        state.units = diagonal.sqrt()
        state.noise = state.noise + 4 * self.eps**2 * dot(diagonal, state.reach * state.reach)
        state.saddle = (curvature < -(self.eps**0.5)) & (gain <= CLEAR * state.noise)
        downhill = choose(dot(steepest, bend / units) > 0, -bend, bend) / units
        direction = choose(
            state.saddle, downhill / (downhill / sizes).abs().amax(dim=1, keepdim=True), direction
        )
        excess = (direction / (FARTHEST * sizes)).abs().amax(dim=1, keepdim=True).clamp(min=1)
        return (direction / excess).masked_fill(~free, 0), gain

    def conclude(self, state: NewtonState, stalled: Tensor) -> None:
        size = norm(state.units * state.x)
        terms = state.loss.abs() + size**2
        noise = state.noise.maximum(state.scatter.minimum(MOST_ROUNDINGS * self.eps * terms))
        nothing_to_gain = state.gain <= CLEAR * noise
        resolution = CLEAR * self.eps * state.loss.abs() + (2 * self.eps * size) ** 2
        close = (state.gain <= resolution) & self.is_negligible(state, state.direction, state.units)
        state.end((close | self.is_at_zero(state, state.direction)) & ~state.saddle, Status.CONVERGED)
        state.end(stalled & nothing_to_gain, Status.PRECISION_LIMIT)
        state.end(stalled & self.has_run_off(state), Status.UNBOUNDED)
        state.end(stalled, Status.LINE_SEARCH_FAILED)
