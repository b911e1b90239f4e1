"""BFGS and L-BFGS. With bounds, they learn the curvature among the unknowns that are free."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from ...core.records import Status
from ..derivatives import loss_and_gradient
from ..stack import Stack
from .base import UNCHECKED, choose, dot, norm, safe_norm
from .line_search import LineSearchMethod, SearchState

HISTORY = 10
# The first step moves this share of the length of `x`, or of 1 if that is 0.
FIRST_STEP = 0.1
# Near a bound, the pairs that were learnt elsewhere mislead. Newton's method then takes over after so many
# rejected trials, and two more for each unknown.
REJECTIONS = 15
# A restart that lowers the loss by less than this many times its noise has gained nothing.
CLEAR = 16.0


@dataclass
class PairState(SearchState):
    """``scale`` is ``y's / y'y`` for the newest pair, and 0 until there is one."""

    scale: Tensor


Q = TypeVar("Q", bound=PairState)


class StackedQuasiNewton(LineSearchMethod[Q]):
    @abstractmethod
    def update(self, state: Q, usable: Tensor, s: Tensor, y: Tensor) -> None:
        """By a pair with ``y's = 1``. It is 0 where it is not ``usable``."""

    @abstractmethod
    def inverse_hessian_times(self, state: Q, vector: Tensor) -> Tensor: ...

    def evaluate(self, state: Q, stack: Stack) -> tuple[Tensor, Tensor, None]:
        return *loss_and_gradient(stack, state.trial), None

    def learn(self, state: Q, accepted: Tensor, change: Tensor, more: Any) -> None:
        move = state.trial - state.x
        curvature = dot(move, change)
        usable = accepted & (curvature > self.eps * dot(move.abs(), change.abs()))
        root = curvature.sqrt()[:, None]
        s, y = (choose(usable, vector / root, torch.zeros_like(vector)) for vector in (move, change))
        self.update(state, usable, s, y)

    def propose(self, state: Q, stack: Stack, steepest: Tensor) -> tuple[Tensor, Tensor]:
        size = safe_norm(state.x)
        unit = steepest / steepest.abs().amax(dim=1, keepdim=True)  # whose squares cannot overflow
        first = unit * (FIRST_STEP * size.masked_fill(size == 0, 1) / norm(unit))[:, None]
        direction = -choose(
            state.scale > 0, self.inverse_hessian_times(state, steepest), first.nan_to_num(0.0)
        )
        direction = direction.masked_fill(stack.blocked(state.x, -state.gradient), 0)
        return direction, -dot(direction, steepest) / 2

    def seems_done(self, state: Q, stalled: Tensor, units: Tensor) -> Tensor:
        """Curvature that was never met can hide a gain, so this is only a claim."""
        close = self.is_negligible(state, state.direction, units)
        dwindling = (state.direction.abs() <= self.eps * state.reach).all(dim=1)
        return stalled | close | dwindling

    def conclude(self, state: Q, stack: Stack, stalled: Tensor) -> None:
        state.end(stalled & self.has_run_off(state), Status.UNBOUNDED)
        # Newton's method also tells whether a loss that has all but vanished has a minimum.
        vanished = state.loss.abs() <= self.eps**2 * state.first_loss
        misled = state.evaluations - state.iterations > REJECTIONS + 2 * state.x.shape[1]
        misled &= stack.bounds is not None
        state.end(self.seems_done(state, stalled, torch.ones_like(state.x)) | vanished | misled, UNCHECKED)


@dataclass
class BFGSState(PairState):
    inverse: Tensor  # of the Hessian


class StackedBFGS(StackedQuasiNewton[BFGSState]):
    def start(self, ids: Tensor, x: Tensor, iterations: Tensor) -> BFGSState:
        common = self.common_start(ids, x, iterations)
        return BFGSState(
            **common, scale=torch.zeros_like(x[:, 0]), inverse=x.new_zeros((*x.shape, x.shape[1]))
        )

    def numbers(self, unknowns: int, outputs: int) -> int:
        return 4 * unknowns * (unknowns + 6)

    def update(self, state: BFGSState, usable: Tensor, s: Tensor, y: Tensor) -> None:
        """``H + (1 + y'Hy) s s' - s (Hy)' - Hy s'``, from ``H = scale I`` at the first pair."""
        scale = choose(usable, 1 / dot(y, y), state.scale)
        state.inverse.diagonal(dim1=1, dim2=2).add_(scale.masked_fill(state.scale > 0, 0)[:, None])
        state.scale = scale
        image = self.inverse_hessian_times(state, y)
        half = (1 + dot(y, image))[:, None] / 2 * s - image
        state.inverse.baddbmm_(torch.stack([half, s], dim=2), torch.stack([s, half], dim=1))

    def inverse_hessian_times(self, state: BFGSState, vector: Tensor) -> Tensor:
        return (vector[:, None] @ state.inverse)[:, 0]


@dataclass
class LBFGSState(PairState):
    """The pairs are oldest first, and 0 where there is none.

    Attributes:
        metric: the initial inverse Hessian is ``scale`` times this diagonal, which is learnt too.
        moves: the sum of the squares of each unknown's entries of ``s``, and ``changes`` the same of ``y``.
        claimed: the loss at the last claim.
    """

    s: Tensor
    y: Tensor
    metric: Tensor
    moves: Tensor
    changes: Tensor
    claimed: Tensor


class StackedLBFGS(StackedQuasiNewton[LBFGSState]):
    def start(self, ids: Tensor, x: Tensor, iterations: Tensor) -> LBFGSState:
        return LBFGSState(
            **self.common_start(ids, x, iterations),
            scale=torch.zeros_like(x[:, 0]),
            s=x.new_zeros((len(x), HISTORY, x.shape[1])),
            y=x.new_zeros((len(x), HISTORY, x.shape[1])),
            metric=torch.ones_like(x),
            moves=torch.zeros_like(x),
            changes=torch.zeros_like(x),
            claimed=torch.full_like(x[:, 0], torch.inf),
        )

    def numbers(self, unknowns: int, outputs: int) -> int:
        return (5 * HISTORY + 25) * unknowns

    def update(self, state: LBFGSState, usable: Tensor, s: Tensor, y: Tensor) -> None:
        state.s = choose(usable, torch.cat([state.s[:, 1:], s[:, None]], dim=1), state.s)
        state.y = choose(usable, torch.cat([state.y[:, 1:], y[:, None]], dim=1), state.y)
        state.moves = state.moves + s * s
        # A change in the gradient that rounding hides may be as large as this.
        hidden = (self.eps * state.gradient * s / (state.trial - state.x)).nan_to_num(0.0)
        state.changes = state.changes + y * y + hidden * hidden
        # For a diagonal Hessian this is its inverse, and for any it follows the units of the unknowns.
        metric = (state.moves / state.changes).sqrt()
        known = (metric > 0) & (metric < torch.inf) & (state.iterations >= HISTORY)[:, None]
        metric = torch.where(known, metric, state.scale[:, None] * state.metric)
        state.metric = choose(usable & (state.scale > 0), metric, state.metric)
        state.scale = choose(usable, 1 / dot(y * state.metric, y), state.scale)

    def inverse_hessian_times(self, state: LBFGSState, vector: Tensor) -> Tensor:
        """The two-loop recursion."""
        pairs = list(zip(state.s.unbind(1), state.y.unbind(1), strict=True))
        alphas = []
        for s, y in reversed(pairs):
            alphas.append(dot(s, vector)[:, None])
            vector = vector - alphas[-1] * y
        vector = state.scale[:, None] * state.metric * vector
        for (s, y), alpha in zip(pairs, reversed(alphas), strict=True):
            vector = vector + (alpha - dot(y, vector)[:, None]) * s
        return vector


class RestartedLBFGS(StackedLBFGS):
    """For problems too large for Newton's check. A claim stands if a restart gains nothing."""

    def conclude(self, state: LBFGSState, stack: Stack, stalled: Tensor) -> None:
        state.end(stalled & self.has_run_off(state), Status.UNBOUNDED)
        done = self.seems_done(state, stalled, state.metric.rsqrt())
        steepest = state.gradient.masked_fill(state.direction == 0, 0)
        # An unknown whose steps were all lost to rounding gets one that is not.
        metric = state.scale[:, None] * state.metric
        visible = (self.eps**0.5 * state.x / steepest).abs().nan_to_num(0.0, 0.0)
        metric = torch.where(state.moves == 0, metric.maximum(visible), metric)
        diagonal_gain = dot(steepest * metric, steepest) / 2
        noise = state.noise + 4 * self.eps**2 * (state.x * state.x / metric).nan_to_num(0, 0).sum(dim=1)
        fruitless = done & ((state.claimed - state.loss <= CLEAR * noise) | (steepest == 0).all(dim=1))
        nothing_to_gain = diagonal_gain <= CLEAR * noise.maximum(state.scatter)
        state.end(fruitless & nothing_to_gain & ~stalled, Status.CONVERGED)
        state.end(fruitless & nothing_to_gain, Status.PRECISION_LIMIT)
        state.end(fruitless & stalled, Status.LINE_SEARCH_FAILED)

        state.claimed = choose(done, state.loss, state.claimed)
        state.metric = choose(done & (state.scale > 0), metric, state.metric)
        state.scale = state.scale.masked_fill(done & (state.scale > 0), 1)
        state.s = state.s.masked_fill(done[:, None, None], 0)
        state.y = state.y.masked_fill(done[:, None, None], 0)
        state.direction = choose(done, -metric * steepest, state.direction)
        state.step = state.step.masked_fill(stalled, 1)
        state.idle = state.idle.masked_fill(stalled, 0)
