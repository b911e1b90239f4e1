"""The Levenberg-Marquardt method in Moré's form, with bounds."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.records import Status
from ...optim.levenberg_marquardt import TINY_START
from ..stack import Stack
from .base import UNCHECKED, Method, State, choose, dot, norm
from .linear_squares import LinearModel, triangularise

# A step is accepted above the first ratio of actual to predicted gain. The radius shrinks below the
# second, and grows above the third.
ACCEPTABLE, POOR, GOOD = 1e-4, 0.25, 0.75
# Rounds below the noise in which the model's gain does not fall, before the run ends.
PATIENCE = 2
# A gain must pass the noise by this factor to be worth finding.
CLEAR = 8.0


@dataclass
class TrustState(State):
    """The Jacobian at ``x`` is kept as the factor of ``J = Q R``.

    Attributes:
        rotated: ``Q'r``.
        units: ``D``, the largest length that each column of ``J`` has had.
        radius: the bound on ``|D step|``.
        predicted: the model's gain at the trial.
        noise: in the loss.
        least_gain: the least that the Gauss-Newton step has promised.
        idle: the rounds since that fell.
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


class LevenbergMarquardt(Method[TrustState]):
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
        )

    def numbers(self, unknowns: int, outputs: int) -> int:
        return (4 * unknowns + 8) * (outputs + 2 * unknowns)

    def advance(self, state: TrustState, stack: Stack) -> None:
        first = state.evaluations == 0
        self._judge_trial(state, stack, first)
        lengths = norm(state.factor.mT)
        misfit = (2 * state.loss).sqrt()
        state.units = state.units.maximum(lengths)
        size = norm(state.units * state.x)
        state.radius = choose(first, torch.where(size > TINY_START * misfit, size, misfit), state.radius)
        # Each residual errs by a rounding of the terms that make it.
        error = 2 * self.eps * (norm(lengths * state.x) + misfit)
        state.noise = error * (misfit + error)

        free = ~stack.blocked(state.x, -state.gradient)
        model = LinearModel(state.factor, state.rotated, lengths, self.eps)
        newton, step, state.damping = model.steps(state, stack, free)
        state.trial, state.predicted = _within_bounds(model, state.x, step, stack)
        self.test_limits(state, state.gradient.masked_fill(~free, 0), state.predicted, state.noise)
        self._test_convergence(state, newton, model.gain(newton), lengths, error)

    def _judge_trial(self, state: TrustState, stack: Stack, first: Tensor) -> None:
        residuals, columns = stack.linearised(state.trial)
        loss = dot(residuals, residuals) / 2
        factor, rotated = triangularise(columns, residuals)
        gradient = dot(factor.mT, rotated[:, None])
        finite = (loss + gradient.sum(dim=1)).isfinite()
        ratio = (state.loss - loss) / state.predicted
        # Below the noise the loss cannot judge a step, and the model still can.
        hidden = (state.predicted <= state.noise) & (loss <= state.least_loss + state.noise)
        ratio = torch.where(finite, ratio.masked_fill(hidden, 1.0), -math.inf).nan_to_num(-math.inf)
        accepted = finite & (first | (ratio > ACCEPTABLE))

        length = norm(state.units * (state.trial - state.x))
        halved = length.minimum(state.radius) / 2
        shrunk = torch.where(ratio < -1, halved / 2, halved)
        grown = torch.where(ratio > GOOD, state.radius.maximum(2 * length), state.radius)
        state.radius = torch.where(ratio < POOR, shrunk, grown)
        state.factor = choose(accepted, factor, state.factor)
        state.rotated = choose(accepted, rotated, state.rotated)
        self.commit(state, stack, accepted, finite, loss, gradient)

    def _test_convergence(
        self, state: TrustState, newton: Tensor, gain: Tensor, lengths: Tensor, error: Tensor
    ) -> None:
        close = (gain <= CLEAR * self.eps * state.loss + error**2) & self.is_negligible(
            state, newton, lengths
        )
        # The model cannot see a saddle, as where two terms of a sum are equal. There J is singular.
        singular = (state.factor.diagonal(dim1=1, dim2=2) <= self.eps**0.5 * lengths).any(dim=1)
        state.end(close & singular & (state.loss > state.noise), UNCHECKED)
        state.end(close | self.is_at_zero(state, newton), Status.CONVERGED)

        hidden = ~(state.predicted > state.noise)
        state.idle = torch.where(hidden & ~(gain < 0.9 * state.least_gain), state.idle + 1, 0)
        state.least_gain = torch.where(hidden, state.least_gain.minimum(gain), gain)
        state.end((state.idle >= PATIENCE) & (gain <= CLEAR * state.noise), Status.PRECISION_LIMIT)
        # Where the residuals stay large, the model can promise a gain that is not there.
        state.end(state.idle >= 3 * PATIENCE, UNCHECKED)
        state.end(state.iterations >= self.max_iter, Status.MAX_ITER)


def _within_bounds(model: LinearModel, x: Tensor, step: Tensor, stack: Stack) -> tuple[Tensor, Tensor]:
    """The trial and its predicted gain: the step's projection, or the step cut short at the first bound."""
    projected = stack.project(x + step)
    projected_gain = model.gain(projected - x)
    if stack.bounds is None:
        return projected, projected_gain
    crossing = (projected != x + step) & (projected != x)
    reaches = torch.where(crossing, (projected - x) / step, 1.0)
    share = reaches.amin(dim=1, keepdim=True)
    cut = torch.where(reaches == share, projected, stack.project(x + share * step))  # exactly on that bound
    cut_gain = model.gain(cut - x)
    return choose(cut_gain > projected_gain, cut, projected), cut_gain.maximum(projected_gain)
