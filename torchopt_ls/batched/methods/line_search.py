"""What BFGS, L-BFGS and Newton's method share: a backtracking search along a projected direction."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from ...core.records import Status
from ..stack import Stack
from .base import Method, State, choose, dot

# The share of the predicted fall that a step must achieve.
ARMIJO = 1e-4
# A step that leaves more than this share of the slope was too short, and the next is so many times longer.
STEEP, GROWTH = 0.9, 4.0
# A rejected step is cut to between these shares.
LEAST_CUT, MOST_CUT = 0.5, 0.1
# Accepted steps below the noise, in which the promised gain does not fall, before the run has stalled.
PATIENCE = 3


@dataclass
class SearchState(State):
    """The trial is the projection of ``x + step * direction``.

    Attributes:
        gain: what the method's model promises along ``direction``.
        noise: in the loss.
        scatter: the largest error of the loss that short trials have shown, since the last clear fall.
        least_gain: since then.
        idle: the steps since that fell.
    """

    direction: Tensor
    step: Tensor
    gain: Tensor
    noise: Tensor
    scatter: Tensor
    least_gain: Tensor
    idle: Tensor


T = TypeVar("T", bound=SearchState)


class LineSearchMethod(Method[T]):
    """Each round either accepts a problem's trial or shortens it."""

    @abstractmethod
    def evaluate(self, state: T, stack: Stack) -> tuple[Tensor, Tensor, Any]:
        """The loss and the gradient at the trials, and whatever else ``learn`` needs."""

    @abstractmethod
    def learn(self, state: T, accepted: Tensor, change: Tensor, more: Any) -> None:
        """Update the curvature, before the move. ``change`` is that of the gradient."""

    @abstractmethod
    def propose(self, state: T, steepest: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
        """A direction that is 0 outside ``free``, and the gain that it promises."""

    @abstractmethod
    def conclude(self, state: T, stalled: Tensor) -> None:
        """End the runs that have converged, and those that are ``stalled``."""

    def common_start(self, ids: Tensor, x: Tensor, iterations: Tensor) -> dict[str, Any]:
        zeros = torch.zeros_like(x[:, 0])
        return super().common_start(ids, x, iterations) | {
            "direction": torch.zeros_like(x),
            "step": zeros + 1,
            "gain": zeros,
            "noise": zeros,
            "scatter": zeros,
            "least_gain": zeros + math.inf,
            "idle": torch.zeros_like(ids),
        }

    def advance(self, state: T, stack: Stack) -> None:
        loss, gradient, more = self.evaluate(state, stack)
        first = state.evaluations == 0
        finite = (loss + gradient.sum(dim=1)).isfinite()
        move = state.trial - state.x
        slope, end_slope = dot(state.gradient, move), dot(gradient, move)
        fall = state.loss - loss
        # Where rounding hides the fall, the slopes show it: Hager and Zhang's approximate condition.
        hidden = (fall <= state.noise) & (loss <= state.least_loss + state.noise)
        enough = torch.where(hidden, (slope < 0) & (end_slope <= -0.8 * slope), fall > ARMIJO * slope.abs())
        accepted = finite & (first | enough)

        # Over a short move, the mean slope gives the fall to rounding. The rest is the loss's own error.
        short = finite & (move.abs() <= self.eps ** (1 / 3) * state.reach).all(dim=1)
        error = torch.where(short, fall + (slope + end_slope) / 2, 0.0).abs().nan_to_num(0.0)
        clear_fall = accepted & ~hidden
        state.scatter = state.scatter.maximum(error).masked_fill(clear_fall & (fall > 4 * error), 0)

        held = stack.blocked(state.x, -state.gradient) & (move == 0)
        self.learn(state, accepted, (gradient - state.gradient).masked_fill(held, 0), more)
        self.commit(state, stack, accepted, finite, loss, gradient)
        free = ~stack.blocked(state.x, -state.gradient)
        steepest = state.gradient.masked_fill(~free, 0)
        state.noise = 4 * self.eps * (state.loss.abs() + dot(steepest.abs(), state.x.abs()))
        direction, gain = self.propose(state, steepest, free)
        state.direction = choose(
            accepted, direction.masked_fill(stack.blocked(state.x, direction), 0), state.direction
        )
        state.gain = choose(accepted, gain, state.gain)

        # The minimum of the parabola through the two losses and the first slope.
        cut = (slope / (2 * (fall + slope))).nan_to_num(0.0).clamp(MOST_CUT, LEAST_CUT)
        too_short = (end_slope < STEEP * slope) & (state.step >= 1)
        state.step = torch.where(accepted, torch.where(too_short, GROWTH * state.step, 1.0), cut * state.step)
        state.trial = stack.project(state.x + state.step[:, None] * state.direction)

        no_progress = ~clear_fall & ~(gain < 0.9 * state.least_gain)
        state.idle = choose(accepted, torch.where(no_progress, state.idle + 1, 0), state.idle)
        state.least_gain = choose(
            accepted, torch.where(clear_fall, gain, state.least_gain.minimum(gain)), state.least_gain
        )
        still = ((state.trial - state.x).abs() <= self.eps**2 * state.reach).all(dim=1) | (
            state.step < self.eps**3
        )
        self.test_limits(state, steepest, state.gain, state.noise)
        self.conclude(state, still | (state.idle >= PATIENCE) | ~state.trial.sum(dim=1).isfinite())
        state.end(state.iterations >= self.max_iter, Status.MAX_ITER)
        state.trial = stack.project(state.x + state.step[:, None] * state.direction)  # after any restart
