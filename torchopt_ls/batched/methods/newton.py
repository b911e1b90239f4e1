"""Damped Newton's method. It also checks the other methods' endings, since it is scale-invariant."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...core.records import Status
from ..derivatives import is_finite, with_hessian
from ..stack import Stack
from .base import AGAIN, UNCHECKED, choose, climbs, dot, norm
from .exits import along_floor, from_saddle
from .line_search import LineSearchMethod, SearchState, TrialReport
from .shifted import definite_shift, level_part, shifted_factor, solve

# A gain must pass the noise by this factor to be worth finding.
CLEAR = 8.0
# The loss's error may be this many roundings of its terms. A larger one is a jump or a kink.
MOST_ROUNDINGS = 100.0
# Where there is no curvature, a first trial moves no unknown by more than this many times its size.
FARTHEST = 100.0
# Once no more can be gained, the shift grows by eps to this power: 7 times in float32, 75 in float64.
CALMING = -0.12
# The most moves along a level floor.
SLIDES = 8
# As a check of Levenberg-Marquardt, it hands back a run that still gains clearly after so many rounds.
TURN = 16


@dataclass
class NewtonState(SearchState):
    """The Hessian is kept in ``scales``, in which it is within the dtype's range.

    Attributes:
        units: the roots of its diagonal, for the unknowns that are free.
        saddle: whether the direction is one in which the loss bends down.
        sliding: whether it runs along a level floor, and ``slides`` how often one has.
    """

    hessian: Tensor
    scales: Tensor
    units: Tensor
    saddle: Tensor
    sliding: Tensor
    slides: Tensor


class Newton(LineSearchMethod[NewtonState]):
    def start(self, ids: Tensor, x: Tensor, iterations: Tensor) -> NewtonState:
        return NewtonState(
            **self.common_start(ids, x, iterations),
            hessian=x.new_zeros((*x.shape, x.shape[1])),
            scales=torch.ones_like(x),
            units=torch.ones_like(x),
            saddle=torch.zeros_like(ids, dtype=torch.bool),
            sliding=torch.zeros_like(ids, dtype=torch.bool),
            slides=torch.zeros_like(ids),
        )

    def numbers(self, unknowns: int, outputs: int) -> int:
        return 8 * unknowns * (unknowns + 3) + 4 * outputs

    def evaluate(self, state: NewtonState, stack: Stack) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor]]:
        scales = state.trial.abs().maximum(self.eps * state.reach)
        scales = scales.masked_fill(scales == 0, 1)
        loss, gradient, hessian = with_hessian(stack, state.trial, scales)
        if not stack.function.careful:
            inside = ~stack.at_bound(state.trial)
            flawed = ~is_finite(hessian.masked_fill(~(inside[:, None] & inside[:, :, None]), 0))
            state.end(flawed & loss.isfinite() & is_finite(gradient), AGAIN)
        return loss, gradient, (hessian, scales)

    def learn(self, state: NewtonState, accepted: Tensor, change: Tensor, more: Any) -> None:
        hessian, scales = more
        state.hessian = choose(accepted, hessian.nan_to_num(0.0, 0.0, 0.0), state.hessian)
        state.scales = choose(accepted, scales, state.scales)

    def accepts(self, state: NewtonState, trial: TrialReport) -> Tensor:
        # The way down from a saddle is given up when its trials are too short to show anything.
        state.idle = state.idle + (state.saddle & trial.hidden & ~trial.climbing)
        return super().accepts(state, trial) | (state.sliding & trial.hidden)

    def faint(self, state: NewtonState) -> Tensor:
        return (state.units * state.x).square() <= CLEAR * MOST_ROUNDINGS * state.noise[:, None]

    def propose(self, state: NewtonState, stack: Stack, steepest: Tensor) -> tuple[Tensor, Tensor]:
        """Newton's step. Where that promises nothing, any other way on that the Hessian shows."""
        # An unknown that only rests on its bound is free, since the loss may bend down from there.
        held = (steepest != state.gradient) | stack.fixed(state.x)
        hessian = state.hessian.masked_fill(held[:, None] | held[:, :, None], 0)
        state.units = hessian.diagonal(dim1=1, dim2=2).abs().sqrt() / state.scales
        state.noise = state.noise + self._noise_of_terms(state, stack)
        slopes = steepest.nan_to_num(0.0) * state.scales
        sizes = torch.where(state.reach > 0, state.reach, 1.0) / state.scales

        coupled = hessian if stack.bounds is None else _apart(hessian, _nearly_held(state, stack))
        matrices, units = _equilibrated(coupled, slopes, sizes, state.noise)
        shift, factor, bend, curvature = definite_shift(matrices, self.eps)
        step = -solve(factor, slopes / units)
        stuck = stack.blocked(state.x, step)  # those that it would take outside are held for this step
        inner, pull = _apart(matrices, stuck), (slopes / units).masked_fill(stuck, 0)
        if stack.bounds is not None:
            step = -solve(shifted_factor(inner, shift)[0], pull)
        gain = -dot(pull, step) / 2
        spent = gain <= CLEAR * state.noise
        # Along a level direction the slope is then only rounding, and so is the shift that divides it.
        step = choose(spent, -solve(shifted_factor(inner, self.eps**CALMING * shift)[0], pull), step)
        excess = (step / units / (FARTHEST * sizes)).abs().amax(dim=1, keepdim=True).clamp(min=1)
        direction = step / units / excess

        state.saddle = spent & (curvature < -(self.eps**0.5))
        direction = choose(state.saddle, from_saddle(state, stack, bend, units, curvature, sizes), direction)
        if stack.bounds is not None:
            slide = along_floor(state, stack, held, partial(level_part, factor, shift, units), sizes)
            state.sliding = spent & ~state.saddle & slide.any(dim=1) & (state.slides < SLIDES)
            state.slides = state.slides + state.sliding
            state.idle = state.idle.masked_fill(state.sliding, 0)
            direction = choose(state.sliding, slide, direction)
        return direction * state.scales, gain

    def _noise_of_terms(self, state: NewtonState, stack: Stack) -> Tensor:
        """What a rounding of the unknowns, or of each residual's terms, makes of the loss."""
        error = 2 * self.eps * norm(state.units * state.x)
        if not stack.function.squares:
            return error**2
        return error * (error + (2 * state.loss).sqrt()) + self.eps**0.8 * state.loss

    def conclude(self, state: NewtonState, stack: Stack, stalled: Tensor) -> None:
        size = norm(state.units * state.x)
        resolution = CLEAR * self.eps * state.loss.abs() + (2 * self.eps * size) ** 2
        close = (state.gain <= resolution) & self.is_negligible(state, state.direction, state.units)
        goes_on = (
            state.saddle | state.sliding | (climbs(state.x, state.direction) & self.faint(state)).any(dim=1)
        )
        state.end(close & ~goes_on, Status.CONVERGED)

        rounding = self.eps * (state.loss.abs() + size**2) + (self.eps * norm(state.units * state.reach)) ** 2
        noise = state.noise.maximum(state.scatter.minimum(MOST_ROUNDINGS * rounding))
        state.end(stalled & (state.gain <= CLEAR * noise), Status.PRECISION_LIMIT)
        state.end(stalled & self.has_run_off(state), Status.UNBOUNDED)
        state.end(stalled, Status.LINE_SEARCH_FAILED)


class NewtonInTurn(Newton):
    """Levenberg-Marquardt follows a curved valley far better."""

    def conclude(self, state: NewtonState, stack: Stack, stalled: Tensor) -> None:
        super().conclude(state, stack, stalled)
        going_on = (state.idle == 0) & (state.gain > CLEAR * state.noise) & (state.iterations < self.max_iter)
        state.end(going_on & (state.evaluations >= TURN) & (state.loss < state.first_loss), UNCHECKED)


def _nearly_held(state: NewtonState, stack: Stack) -> Tensor:
    """A mask of the unknowns that a Newton step in each alone would take to a bound (after Bertsekas)."""
    curvatures = state.hessian.diagonal(dim1=1, dim2=2).abs()
    alone = state.x - state.gradient * state.scales / curvatures * state.scales
    return (stack.project(alone) != alone) & (curvatures > 0)


def _apart(matrices: Tensor, which: Tensor) -> Tensor:
    """Without the terms that couple those unknowns to others."""
    diagonal = torch.diag_embed(matrices.diagonal(dim1=1, dim2=2))
    return torch.where(which[:, None] | which[:, :, None], diagonal, matrices)


def _equilibrated(hessian: Tensor, slopes: Tensor, sizes: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The Hessian in units in which no entry passes 1, and those units."""
    diagonal = hessian.diagonal(dim1=1, dim2=2).abs()
    units = diagonal.maximum(slopes.abs() / (FARTHEST * sizes)).sqrt()
    # Where two are coupled more strongly than that, the one with less effect on the loss gives way.
    effects = units * sizes
    couplings = torch.where(effects[:, None] > effects[:, :, None], hessian.abs() / units[:, None], 0.0)
    units = units.maximum(couplings.amax(dim=2))
    units = torch.where(units > 0, units, hessian.abs().amax(dim=2).sqrt())
    units = torch.where(units > 0, units, noise.sqrt()[:, None])  # for those that have no effect
    units = units.masked_fill(units == 0, 1)
    matrices = (hessian / units[:, None] / units[:, :, None]).nan_to_num(0.0, 0.0, 0.0)
    return matrices + torch.diag_embed((diagonal == 0) & (slopes != 0)), units
