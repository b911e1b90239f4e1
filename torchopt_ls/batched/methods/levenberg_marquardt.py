"""The Levenberg-Marquardt method in Moré's form, with bounds."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.records import Status
from ...optim.levenberg_marquardt import TINY_START
from ..derivatives import linearised
from ..stack import Stack
from .base import UNCHECKED, StackedMethod, StackState, choose, dot, norm, safe_norm
from .linear_squares import LinearisedLoss, triangularise

# A step is accepted above the first ratio of actual to predicted gain. The radius shrinks below the
# second, and grows above the third.
ACCEPTABLE, POOR, GOOD = 1e-4, 0.25, 0.75
# Rounds below the noise in which the model's gain does not fall, before the run ends.
PATIENCE = 2
# In a curved valley a step lands on the side. Past so many iterations a trial that is not good is corrected,
# by a step from there of this share of the radius.
CORRECTED_FROM, CORRECTION = 4, 1 / 32
# From then on the units fade by this factor in each step, or one steep place would hold an unknown for ever.
FADING = 0.7
# Where the residuals stay large the model lacks curvature. Newton's method takes over after so many steps
# that it misjudged, though each promised less than this share of the loss.
MISJUDGED, SMALL_GAIN = 5, 1e-2
# A gain must pass the noise by this factor to be worth finding.
CLEAR = 8.0


@dataclass
class TrustState(StackState):
    """The Jacobian at ``x`` is kept as the factor of ``J = Q R``.

    Attributes:
        rotated: ``Q'r``.
        units: ``D``, the largest length that each column of ``J`` has had of late.
        radius: the bound on ``|D step|``.
        predicted: the model's gain at the trial.
        noise: in the loss.
        least_gain: the least that the Gauss-Newton step has promised.
        idle: the rounds below the noise since that, or the loss, fell.
        misjudged: the small steps whose gain was not as predicted.
        corrected: whether the trial is the correction of another, whose ratio was ``first_ratio``.
    """

    factor: Tensor
    rotated: Tensor
    units: Tensor
    radius: Tensor
    damping: Tensor
    predicted: Tensor
    noise: Tensor
    least_gain: Tensor
    idle: Tensor
    misjudged: Tensor
    corrected: Tensor
    first_ratio: Tensor


class StackedLevenbergMarquardt(StackedMethod[TrustState]):
    def start(self, ids: Tensor, x: Tensor, iterations: Tensor) -> TrustState:
        zeros = torch.zeros_like(x[:, 0])
        return TrustState(
            **self.common_start(ids, x, iterations),
            factor=x.new_zeros((*x.shape, x.shape[1])),
            rotated=torch.zeros_like(x),
            units=torch.zeros_like(x),
            radius=zeros,
            damping=zeros,
            predicted=zeros,
            noise=zeros,
            least_gain=zeros + math.inf,
            idle=torch.zeros_like(ids),
            misjudged=torch.zeros_like(ids),
            corrected=torch.zeros_like(ids, dtype=torch.bool),
            first_ratio=zeros,
        )

    def numbers(self, unknowns: int, outputs: int) -> int:
        return (4 * unknowns + 8) * (outputs + 2 * unknowns)

    def advance(self, state: TrustState, stack: Stack) -> None:
        first = state.evaluations == 0
        table = linearised(stack, state.trial)
        loss = dot(table[:, -1], table[:, -1]) / 2
        factor, rotated = triangularise(table, stack.function.careful)
        clear_fall = self._judge_trial(state, stack, loss, factor, rotated)

        # A correction starts from the trial, and any other step from the last accepted point.
        correcting = state.corrected
        base = choose(correcting, state.trial, state.x)
        factor = choose(correcting, factor, state.factor)
        lengths = safe_norm(factor.mT) if stack.function.careful else norm(factor.mT)
        model = LinearisedLoss(
            factor, choose(correcting, rotated, state.rotated), lengths, self.eps, stack.function.careful
        )

        misfit = (2 * state.loss).sqrt()
        faded = choose(clear_fall & (state.iterations > CORRECTED_FROM), FADING * state.units, state.units)
        state.units = choose(correcting, state.units, faded.maximum(lengths))
        size = norm(state.units * state.x)
        state.radius = choose(first, torch.where(size > TINY_START * misfit, size, misfit), state.radius)
        # Each residual errs by a rounding of the terms that make it.
        error = 2 * self.eps * (norm(lengths * state.x) + misfit)
        state.noise = choose(correcting, state.noise, error * (misfit + error))

        radius = choose(correcting, CORRECTION * state.radius, state.radius)
        newton, step, damping = model.steps(base, stack, state.units, radius, state.damping)
        state.damping = choose(correcting, state.damping, damping)
        state.trial = _within_bounds(model, base, step, stack)
        self.try_zero(state, stack, newton)
        state.predicted = choose(correcting, state.predicted, model.gain(state.trial - base))

        steepest = state.gradient.masked_fill(stack.blocked(state.x, -state.gradient), 0)
        self.test_limits(state, stack, steepest, state.predicted, state.noise)
        gain = model.gain(newton).masked_fill(correcting, math.inf)
        self._count_idle_rounds(state, gain, clear_fall)
        self._conclude(state, stack, newton, gain, lengths, error)

    def _judge_trial(
        self, state: TrustState, stack: Stack, loss: Tensor, factor: Tensor, rotated: Tensor
    ) -> Tensor:
        """Accept, reject or correct it. Returns whether the loss fell by more than its noise."""
        gradient = dot(factor.mT, rotated[:, None])
        finite = (loss + gradient.sum(dim=1)).isfinite()
        ratio = (state.loss - loss) / state.predicted.abs()
        # Below the noise the loss cannot judge a step, and the model still can.
        hidden = (state.predicted <= state.noise) & (loss <= state.least_loss + state.noise)
        ratio = torch.where(finite, ratio.masked_fill(hidden, 1.0), -math.inf).nan_to_num(-math.inf)
        late = (state.iterations >= CORRECTED_FROM) & (state.predicted > CLEAR * state.noise)
        correcting = late & finite & (ratio < GOOD) & ~state.corrected
        accepted = finite & ~correcting & ((state.evaluations == 0) | (ratio > ACCEPTABLE))

        large = state.predicted > SMALL_GAIN * state.loss
        mended = state.corrected & (1 - ratio < POOR * (1 - state.first_ratio))
        misjudged = ((ratio - 1).abs() > 1 - GOOD) & accepted
        state.misjudged = (state.misjudged + misjudged).masked_fill(large | mended, 0)
        state.corrected = correcting
        state.first_ratio = ratio

        length = norm(state.units * (state.trial - state.x))
        state.radius = choose(correcting, state.radius, _next_radius(state.radius, length, ratio))
        state.factor = choose(accepted, factor, state.factor)
        state.rotated = choose(accepted, rotated, state.rotated)
        clear_fall = accepted & (loss < state.least_loss - state.noise)
        self.commit(state, stack, accepted, finite, loss, gradient)
        return clear_fall

    def _count_idle_rounds(self, state: TrustState, gain: Tensor, clear_fall: Tensor) -> None:
        progress = clear_fall | (gain < 0.9 * state.least_gain)
        hidden = ~(state.predicted > state.noise)
        state.idle = (state.idle + hidden).masked_fill(progress, 0)
        state.least_gain = torch.where(clear_fall, gain, state.least_gain.minimum(gain))

    def _conclude(
        self, state: TrustState, stack: Stack, newton: Tensor, gain: Tensor, lengths: Tensor, error: Tensor
    ) -> None:
        resolution = CLEAR * self.eps * state.loss + error**2
        close = (gain <= resolution) & self.is_negligible(state, newton, lengths)
        at_limit = (state.idle >= PATIENCE) & (gain <= CLEAR * state.noise)
        # The model cannot see a saddle. A run reaches one where J is singular, as where two terms of a sum
        # are equal, or if an unknown starts there and so never moves.
        singular = state.factor.diagonal(dim1=1, dim2=2) <= self.eps**0.5 * lengths
        moves = (state.x - stack.function.batch.starts(state.ids)).abs() * lengths
        unmoved = (moves <= self.eps**0.5 * (2 * state.loss[:, None]).sqrt()) & ~stack.fixed(state.x)
        doubtful = (singular | unmoved).any(dim=1) & (state.loss > state.noise)
        state.end((close | at_limit) & doubtful, UNCHECKED)
        state.end(close, Status.CONVERGED)
        state.end(at_limit, Status.PRECISION_LIMIT)
        state.end((state.idle >= 3 * PATIENCE) | (state.misjudged >= MISJUDGED), UNCHECKED)
        state.end(state.iterations >= self.max_iter, Status.MAX_ITER)


def _next_radius(radius: Tensor, length: Tensor, ratio: Tensor) -> Tensor:
    halved = length.minimum(radius) / 2
    shrunk = torch.where(ratio < -1, halved / 2, halved)
    grown = torch.where(ratio > GOOD, radius.maximum(2 * length), radius)
    return torch.where(ratio < POOR, shrunk, grown)


def _within_bounds(model: LinearisedLoss, x: Tensor, step: Tensor, stack: Stack) -> Tensor:
    """The step's projection, or the step cut short at the first bound if that promises more."""
    projected = stack.project(x + step)
    if stack.bounds is None:
        return projected
    cut = stack.to_first_bound(x, step)[0]
    return choose(model.gain(cut - x) > model.gain(projected - x), cut, projected)
