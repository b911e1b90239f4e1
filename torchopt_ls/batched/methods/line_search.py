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
from .base import StackedMethod, StackState, choose, climbs, dot

# The share of the predicted fall that a step must achieve.
ARMIJO = 1e-4
# A step that leaves more than this share of the slope was too short, and the next is so many times longer.
STEEP, GROWTH = 0.9, 4.0
# For a step that climbs the share is less. Newton's step leaves half of a logarithm's slope.
STEEP_CLIMB = 0.45
# A rejected step is cut to between these shares.
LEAST_CUT, MOST_CUT = 0.5, 0.1
# Accepted steps below the noise, in which the promised gain does not fall, before the run has stalled.
PATIENCE = 3


@dataclass
class SearchState(StackState):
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


@dataclass
class TrialReport:
    """What one round has shown of each problem's ``move``. The slopes are along it, at its two ends.

    Attributes:
        hidden: whether the noise hides the change in the loss.
        climbing: whether an unknown has notably grown, and its slope still leads on.
    """

    move: Tensor
    fall: Tensor
    slope: Tensor
    end_slope: Tensor
    hidden: Tensor
    climbing: Tensor
    finite: Tensor
    accepted: Tensor

    @property
    def clear_fall(self) -> Tensor:
        return self.accepted & ~self.hidden


T = TypeVar("T", bound=SearchState)


class LineSearchMethod(StackedMethod[T]):
    """Each round either accepts a problem's trial or shortens it."""

    @abstractmethod
    def evaluate(self, state: T, stack: Stack) -> tuple[Tensor, Tensor, Any]:
        """The loss and the gradient at the trials, and whatever else ``learn`` needs."""

    @abstractmethod
    def learn(self, state: T, accepted: Tensor, change: Tensor, more: Any) -> None:
        """Update the curvature, before the move. ``change`` is that of the gradient."""

    @abstractmethod
    def propose(self, state: T, stack: Stack, steepest: Tensor) -> tuple[Tensor, Tensor]:
        """A direction, and the gain that it promises. ``steepest`` is the gradient that is not blocked."""

    @abstractmethod
    def conclude(self, state: T, stack: Stack, stalled: Tensor) -> None:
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
        trial = self._measure(state, loss, gradient)
        self._note_scatter(state, trial)
        held = stack.blocked(state.x, -state.gradient) & (trial.move == 0)
        self.learn(state, trial.accepted, (gradient - state.gradient).masked_fill(held, 0), more)
        self.commit(state, stack, trial.accepted, trial.finite, loss, gradient)

        steepest = state.gradient.masked_fill(stack.blocked(state.x, -state.gradient), 0)
        state.noise = 4 * self.eps * (state.loss.abs() + dot(steepest.abs(), state.x.abs()))
        direction, gain = self.propose(state, stack, steepest)
        direction = direction.masked_fill(stack.blocked(state.x, direction), 0)
        state.direction = choose(trial.accepted, direction, state.direction)
        state.gain = choose(trial.accepted, gain, state.gain)
        state.step = _next_step(state, stack, trial)
        self._count_idle_steps(state, trial)

        ahead = stack.project(state.x + state.step[:, None] * state.direction)
        still = (ahead == state.x).all(dim=1) | (state.step < self.eps**3) | ~ahead.sum(dim=1).isfinite()
        self.test_limits(state, stack, steepest, state.gain, state.noise)
        self.conclude(state, stack, still | (state.idle >= PATIENCE))
        state.end(state.iterations >= self.max_iter, Status.MAX_ITER)
        state.trial = stack.project(state.x + state.step[:, None] * state.direction)  # after any restart
        self.try_zero(state, stack, state.direction)

    def accepts(self, state: T, trial: TrialReport) -> Tensor:
        """Armijo's condition. Where rounding hides the fall, the slopes show it, as Hager and Zhang found."""
        by_slopes = (trial.slope < 0) & (trial.end_slope <= -0.8 * trial.slope)
        return torch.where(trial.hidden, by_slopes, trial.fall > ARMIJO * trial.slope.abs())

    def faint(self, state: T) -> Tensor:
        """A mask of the unknowns that are known to be too small to show in the loss.

        Only they may climb below the noise. Any other would drift along a level floor.
        """
        return torch.zeros_like(state.x, dtype=torch.bool)

    def _measure(self, state: T, loss: Tensor, gradient: Tensor) -> TrialReport:
        move, fall = state.trial - state.x, state.loss - loss
        finite = (loss + gradient.sum(dim=1)).isfinite()
        hidden = (fall <= state.noise) & (loss <= state.least_loss + state.noise)
        climbing = climbs(state.x, move) & (gradient.sign() == -move.sign())
        trial = TrialReport(
            move=move,
            fall=fall,
            slope=dot(state.gradient, move),
            end_slope=dot(gradient, move),
            hidden=hidden,
            climbing=(climbing & (self.faint(state) | ~hidden[:, None])).any(dim=1),
            finite=finite,
            accepted=finite,
        )
        trial.accepted = finite & ((state.evaluations == 0) | self.accepts(state, trial))
        return trial

    def _note_scatter(self, state: T, trial: TrialReport) -> None:
        """Over a short move, the mean slope gives the fall to rounding. The rest is the loss's own error."""
        short = (trial.move.abs() <= self.eps ** (1 / 3) * state.x.abs()).all(dim=1) | (trial.fall == 0)
        error = trial.fall + (trial.slope + trial.end_slope) / 2
        error = error.masked_fill(~(trial.finite & short), 0).abs().nan_to_num(0.0)
        outdated = trial.clear_fall & (trial.fall > 4 * error)
        state.scatter = state.scatter.maximum(error).masked_fill(outdated, 0)

    def _count_idle_steps(self, state: T, trial: TrialReport) -> None:
        progress = trial.clear_fall | trial.climbing | (state.gain < 0.9 * state.least_gain)
        state.idle = (state.idle + trial.accepted).masked_fill(trial.accepted & progress, 0)
        state.least_gain = torch.where(trial.clear_fall, state.gain, state.least_gain.minimum(state.gain))


def _next_step(state: SearchState, stack: Stack, trial: TrialReport) -> Tensor:
    step = state.step
    # The minimum of the parabola through the two losses and the first slope.
    cut = (trial.slope / (2 * (trial.fall + trial.slope))).nan_to_num(0.0).clamp(MOST_CUT, LEAST_CUT)
    if stack.bounds is not None:
        # Projection bends the path, which may then lead up. Short trials would near that bound for ever.
        share = stack.to_first_bound(state.x, step[:, None] * state.direction)[1]
        cut = torch.where(share < 0.99, share * (1 + 1e-3), cut.masked_fill(share < 1, LEAST_CUT))
    steep = torch.where(trial.climbing, STEEP_CLIMB * trial.slope, STEEP * trial.slope)
    too_short = (trial.end_slope < steep) & (step >= 1)
    return torch.where(trial.accepted, torch.where(too_short, GROWTH * step, 1.0), cut * step)
