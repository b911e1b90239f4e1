"""What the batched methods share: the state of a run, its statuses, and the tests that end it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import torch
from torch import Tensor

from ...core.records import Status
from ..stack import Stack

if TYPE_CHECKING:
    from typing_extensions import Self

# A status's code is its place in `Status`. A run that hands over to Newton's method is UNCHECKED until then.
CODES = {status: code for code, status in enumerate(Status)}
# One whose residuals or derivatives need more care ends with AGAIN, and is then started again.
RUNNING, UNCHECKED, AGAIN = -1, -2, -3
# The iterates diverge if they take so many steps in a row outwards, that did not shrink below this share
# of the one before, and were this share of the unknown's size.
MARCHING_STEPS, UNDIMINISHED, NOTABLE = 8, 0.7, 1e-3
# Its loss has levelled off if the gain has meanwhile fallen to this share, and below the noise.
LEVELLED = 1e-3
# An unknown climbs while its steps enlarge it by more than this share.
CLIMB = 0.1


@dataclass
class StackState:
    """Each field has a row for each problem.

    Attributes:
        x: the last accepted point, which ``loss`` and ``gradient`` belong to.
        trial: the point that the next round evaluates.
        first_loss: at the start.
        least_loss: so far. Rounding may leave ``loss`` a little above it.
        reach: each unknown's largest size so far. It chooses trials, and is no evidence of convergence.
        dwindled: the share of ``reach`` under which a step leads to a trial at 0.
        stride: the last step's largest move outwards.
        marching: the steps in a row that went on outwards.
        first_gain: what the model promised when they began, and ``last_gain`` in the last round.
    """

    ids: Tensor
    status: Tensor
    iterations: Tensor
    evaluations: Tensor
    x: Tensor
    loss: Tensor
    gradient: Tensor
    trial: Tensor
    first_loss: Tensor
    least_loss: Tensor
    first_size: Tensor
    reach: Tensor
    dwindled: Tensor
    stride: Tensor
    marching: Tensor
    first_gain: Tensor
    last_gain: Tensor

    def take(self, rows: Tensor) -> Self:
        return type(self)(**{name: value.index_select(0, rows) for name, value in vars(self).items()})

    def joined(self, other: Self) -> Self:
        return type(self)(
            **{name: torch.cat([value, getattr(other, name)]) for name, value in vars(self).items()}
        )

    def end(self, which: Tensor, status: Status | int) -> None:
        """Those that have ended already keep their status."""
        code = CODES[status] if isinstance(status, Status) else status
        self.status = self.status.masked_fill(which & (self.status == RUNNING), code)


S = TypeVar("S", bound=StackState)


def choose(which: Tensor, chosen: Tensor, others: Tensor) -> Tensor:
    """For each problem, its part of one or the other."""
    return torch.where(which.view(-1, *[1] * (others.ndim - 1)), chosen, others)


def dot(left: Tensor, right: Tensor) -> Tensor:
    """Along the last dimension."""
    return (left * right).sum(dim=-1)


def norm(vectors: Tensor) -> Tensor:
    return dot(vectors, vectors).sqrt()


def safe_norm(vectors: Tensor) -> Tensor:
    """Of vectors whose squares may be out of the dtype's range."""
    peaks = largest(vectors)
    return norm(vectors / peaks[..., None]) * peaks


def largest(vectors: Tensor) -> Tensor:
    """The largest size of an entry, as a divisor: it is never 0."""
    return vectors.abs().amax(dim=-1).clamp(min=torch.finfo(vectors.dtype).tiny)


def climbs(x: Tensor, step: Tensor) -> Tensor:
    """A mask of the unknowns that ``step`` notably enlarges. Near a pole, such steps gain little at first."""
    return (x != 0) & (step / x > CLIMB)


def is_out_of_range(peaks: Tensor) -> Tensor:
    """Whether residuals of these sizes have squares that underflow or overflow, or that soon would."""
    limits = torch.finfo(peaks.dtype)
    too_small = (peaks >= limits.tiny) & (peaks < limits.tiny**0.3)
    return too_small | ((peaks > limits.max**0.4) & (peaks <= limits.max))


@dataclass(frozen=True)
class StackedMethod(ABC, Generic[S]):
    """A method's settings.

    Attributes:
        eps: of the function's arithmetic.
        tolerance: the user's, for the gradient. It replaces the test of the step.
        accuracy: a step is negligible below this share of the unknowns.
    """

    eps: float
    max_iter: int
    tolerance: float | None
    accuracy: float

    @abstractmethod
    def start(self, ids: Tensor, x: Tensor, iterations: Tensor) -> S: ...

    @abstractmethod
    def advance(self, state: S, stack: Stack) -> None:
        """One round: evaluate the trials, accept or reject each, and choose the next or end."""

    @abstractmethod
    def numbers(self, unknowns: int, outputs: int) -> int:
        """About how many it holds for each problem, at its peak."""

    def common_start(self, ids: Tensor, x: Tensor, iterations: Tensor) -> dict[str, Any]:
        unknown = torch.full_like(x[:, 0], math.nan)
        return {
            "ids": ids,
            "status": torch.full_like(ids, RUNNING),
            "iterations": iterations,
            "evaluations": torch.zeros_like(ids),
            "x": x,
            "loss": unknown,
            "gradient": torch.full_like(x, math.nan),
            "trial": x,
            "first_loss": unknown,
            "least_loss": torch.full_like(unknown, math.inf),
            "first_size": x.abs().amax(dim=1).clamp(min=1),
            "reach": x.abs(),
            "dwindled": torch.full_like(x[:, :1], self.eps**0.5),
            "stride": torch.zeros_like(unknown),
            "marching": torch.zeros_like(ids),
            "first_gain": torch.zeros_like(unknown),
            "last_gain": torch.zeros_like(unknown),
        }

    def commit(
        self, state: S, stack: Stack, accepted: Tensor, finite: Tensor, loss: Tensor, gradient: Tensor
    ) -> None:
        """Move to the trials that are accepted. A first evaluation must be, if it is finite."""
        first = state.evaluations == 0
        moved = accepted & ~first
        outwards = state.trial.abs() - state.reach
        minor = (outwards < NOTABLE * state.reach) | stack.bounded_outwards(state.trial)
        stride = outwards.masked_fill(minor, 0).amax(dim=1)
        marching = torch.where(stride > UNDIMINISHED * state.stride, state.marching + 1, 0)
        state.marching = choose(moved, marching, state.marching)
        state.stride = choose(moved, stride, state.stride)

        state.evaluations = state.evaluations + 1
        state.iterations = state.iterations + moved
        state.x = choose(accepted, state.trial, state.x)
        state.loss = choose(accepted | first, loss, state.loss)
        state.gradient = choose(accepted | first, gradient, state.gradient)
        state.first_loss = choose(first, loss, state.first_loss)
        state.least_loss = state.least_loss.minimum(state.loss)
        state.reach = state.reach.maximum(state.x.abs())
        if stack.peaks is not None:
            state.end((accepted | first) & is_out_of_range(stack.peaks), AGAIN)
            if not stack.function.careful:
                state.end(loss.isfinite() & ~finite, AGAIN)
        state.end(first & ~finite, Status.NON_FINITE)

    def test_limits(self, state: S, stack: Stack, steepest: Tensor, gain: Tensor, noise: Tensor) -> None:
        """End the runs that have met the user's tolerance, and those that have no minimum.

        ``steepest`` is the gradient, less what the bounds block, and ``gain`` is what the model promises.
        """
        if self.tolerance is not None:
            state.end(stack.reported(steepest).abs().amax(dim=1) <= self.tolerance, Status.CONVERGED)
        far = state.x.abs().amax(dim=1) * self.eps**2 > state.first_size
        floor = -(torch.finfo(state.loss.dtype).max ** 0.5) * state.first_loss.abs().clamp(min=1)
        state.end(far | (state.loss < floor), Status.UNBOUNDED)

        # Near a minimum the steps shrink with the gain. Towards an asymptote they do not.
        state.marching = state.marching.masked_fill(gain > state.last_gain, 0)
        state.first_gain = torch.where(state.marching <= 1, gain, state.first_gain)
        state.last_gain = gain
        vanished = state.loss.abs() <= (self.eps**3 * state.first_loss).clamp(max=self.eps**2)
        levelled = (gain <= noise) & (gain <= LEVELLED * state.first_gain)
        # A sum of squares cannot fall for ever, so there it is as low as it can be.
        ending = Status.PRECISION_LIMIT if stack.function.squares else Status.UNBOUNDED
        state.end((vanished | levelled) & (state.marching >= MARCHING_STEPS), ending)

    def has_run_off(self, state: S) -> Tensor:
        """Whether a run that fails is so far out that it has more likely met an overflow than a kink."""
        return state.x.abs().amax(dim=1) * self.eps > state.first_size

    def is_negligible(self, state: S, step: Tensor, units: Tensor) -> Tensor:
        """Whether ``step`` would change nothing that matters. ``units`` makes the unknowns comparable."""
        if self.tolerance is not None:
            return (step == 0).all(dim=1)
        return norm(step * units) <= self.accuracy * norm(state.x * units)

    def try_zero(self, state: S, stack: Stack, step: Tensor) -> None:
        """A minimum at zero is approached for ever, by steps that stay large beside the unknowns.

        So is a tiny one for a while. A trial at zero tells them apart.
        """
        small = state.x.abs() <= self.eps**0.25 * state.reach
        fading = small & (step / state.x < -NOTABLE)
        due = (step.abs() <= state.dwindled * state.reach).all(dim=1) & fading.any(dim=1)
        state.trial = choose(due, stack.project(state.x.masked_fill(small, 0)), state.trial)
        state.dwindled = choose(due, self.eps**0.25 * state.dwindled, state.dwindled)
