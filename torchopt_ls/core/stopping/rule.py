"""After each iterate: has the run converged, stalled at the rounding floor, or run away?"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from ..criteria import Criterion, compare
from ..evaluation.problem import Problem
from ..points import Point, Step
from ..records import Status, Stop
from ..state import entries_of
from ..vector import length, read_scalars
from .newton_step import FEW
from .verdict import Check

# Iterations with a flat loss over which the gradient is tested for noise.
WINDOW = 5
# The fewest iterations for which a loss must stay negligible before it is said to have vanished.
PATIENCE = 25
# Near a regular minimum of zero, each fall of the loss by this factor takes 1/16 of the last path.
FALL = 256.0
# A path is long, and a gain is worth a restart, above this share of the parameters or the loss.
NOTABLE = 1e-3
# The share by which the parameters are enlarged, to test that a loss has no minimum.
FURTHER = 0.02

NO_STEP = Stop(Status.PRECISION_LIMIT, "No step improves on this point", tentative=True)


@dataclass
class FlatStretch:
    """Iterations over which the loss has not changed."""

    x: Tensor  # at their start
    gradient: Tensor
    best: float  # the smallest gradient norm at the start of such a stretch
    steps: int = 0
    change: float = 0.0  # the integral of the gradient along them


@dataclass
class StoppingState:
    """What ``StoppingRule`` keeps from one step to the next. Nothing else writes it."""

    claim: list[str] | None = None  # a status and message that are still to be checked
    check: Check | None = None  # of that claim
    ending: list[str] | None = None  # the status and message with which the run ended at this point
    failure: list[Any] | None = None  # if it failed: the gradient, and the method's settings
    no_escape: bool = False  # whether the method has found no way off this point
    restarts: list[float] = field(default_factory=list)  # the loss at the last claims that fell
    flat: FlatStretch | None = None
    vanished_at: int | None = None  # the step at which the loss became negligible
    milestone: float = math.inf  # the loss when it last completed a fall by FALL
    paths: tuple[float, float, float] = (0.0, 0.0, 0.0)  # the distance over the last two falls, and since

    @classmethod
    def of(cls, stored: dict[str, Any]) -> StoppingState:
        state = cls(**stored)
        state.check = Check.of(stored["check"]) if stored.get("check") else None
        state.flat = FlatStretch(**stored["flat"]) if stored.get("flat") else None
        return state

    def entries(self) -> dict[str, Any]:
        return entries_of(self) | {"check": entries_of(self.check), "flat": entries_of(self.flat)}


class StoppingRule:
    """The user's criterion if there is one, else the default test; and the limits on both."""

    def __init__(
        self,
        problem: Problem,
        criterion: Criterion | None,
        stored: dict[str, Any],
        settings: Callable[[], str],
    ) -> None:
        self.problem = problem
        self.scales = problem.scales
        self.criterion = criterion
        self.state = StoppingState.of(stored)
        self.settings = settings
        self.verdict = "no step taken"  # the user's criterion's
        self.distance: float | None = None  # the default test's

    @property
    def standing(self) -> str:
        """The latest measured value beside its threshold."""
        if self.distance is None:
            return self.verdict
        return compare("estimated relative distance to the optimum", self.distance, self.scales.tolerance)[1]

    def check(self, point: Point, step: Step | None) -> Stop | None:
        if step is not None and (runaway := self._runaway(point)):
            return self.end(point, runaway)
        if self.criterion is not None:
            met, self.verdict = self.criterion.test(
                self.problem, self.problem.reported(point), step and self.problem.reported_step(step)
            )
            if met:
                return Stop(Status.CONVERGED, _sentence(self.standing))
        if point.grad_norm == 0 and (step is None or step.remaining is None):
            return Stop(Status.CONVERGED, "The gradient norm is exactly 0.", self._may_be_saddle(point, step))
        if step is None:
            return self._remembered(point) or self.at_floor(point)
        if self.criterion is None and self._close_enough(step):
            return Stop(Status.CONVERGED, _sentence(self.standing), tentative=True)
        if step.remaining is not None:
            return None
        self._note_path(step)
        zero = (self.at_floor(point) or self._vanished(point)) if self.criterion is None else None
        return zero or self._stalled(step)

    def hold(self, point: Point, claim: Stop) -> Check:
        """Keep a claim until it is judged. Returns its check, as far as that has come."""
        state = self.state
        state.claim = [claim.status.value, claim.message]
        if state.check is None:
            little = NOTABLE * min(abs(point.loss), self.scales.history.first - point.loss)
            state.check = Check(strict=len(state.restarts) == 2 and state.restarts[0] - point.loss < little)
        return state.check

    def rule_out_escape(self) -> None:
        self.state.no_escape = True

    def end(self, point: Point, stop: Stop) -> Stop:
        """Keep an ending, so that further steps at this point cost one call."""
        self.forget_point()
        self.state.ending = [stop.status.value, stop.message]
        self.state.failure = None if stop.status.converged else [point.gradient, self.settings()]
        self.state.no_escape = True
        return replace(stop, tentative=False)

    def restart(self, point: Point) -> None:
        """Convergence was disproved, and the run goes on."""
        self.state.restarts = [*self.state.restarts[-1:], point.loss]
        self.forget_path()

    def forget(self) -> None:
        self.state = StoppingState()

    def forget_path(self) -> None:
        restarts = self.state.restarts
        self.forget()
        self.state.restarts = restarts

    def forget_point(self) -> None:
        state = self.state
        state.claim = state.ending = state.failure = None
        state.no_escape = False
        state.check = None

    def _may_be_saddle(self, point: Point, step: Step | None) -> bool:
        """Whether a point with no slope at all is worth a check. Symmetry gives that, as a minimum does."""
        objective = self.problem.objective
        settled = step is None and not self.scales.fresh and self.state.claim is None  # by an earlier call
        if self.criterion is not None or settled or (objective is not None and objective.convex):
            return False
        return point.loss != 0 and len(point.x) <= FEW

    def _remembered(self, point: Point) -> Stop | None:
        state = self.state
        if state.failure is not None:  # the user may have mended the gradient or the settings
            gradient, settings = state.failure
            change, size = read_scalars((point.gradient - gradient).abs().max(), gradient.abs().max())
            if change > size / 16 or settings != self.settings():
                self.forget()
                return None
        stored = state.ending or state.claim
        if stored is None or (self.criterion is not None and Status(stored[0]) is Status.CONVERGED):
            return None
        return Stop(Status(stored[0]), stored[1], tentative=state.ending is None)

    def _close_enough(self, step: Step) -> bool:
        """Estimate the distance to the optimum from the flattest curvature met, and from the last step."""
        if step.remaining is not None:
            remaining = max(step.remaining, step.length)
        else:
            gradient = step.end.grad_norm * math.sqrt(self.problem.vector.size)
            rate = step.end.grad_norm / (step.start.grad_norm or step.end.grad_norm)
            next_step = min(max(rate, 1 / FALL), 1.0) * step.length
            remaining = max(gradient * (self.scales.history.flattest or math.inf), next_step)
        self.distance = remaining / self.scales.size(step.end)
        return self.distance <= self.scales.tolerance

    def _note_path(self, step: Step) -> None:
        earlier, later, since = self.state.paths
        self.state.paths = earlier, later, since + step.length
        if 0 < FALL * step.end.loss <= self.state.milestone:
            whole = self.state.milestone < math.inf
            self.state.paths = later, since + step.length if whole else 0.0, 0.0
            self.state.milestone = step.end.loss

    def at_floor(self, point: Point) -> Stop | None:
        """Cross-entropy on fitted data nears zero as the parameters grow, on paths that get no shorter."""
        scales, reach = self.scales, self.scales.history.reach
        earlier, later, since = self.state.paths
        receding = 0 < earlier < 4 * later and later > NOTABLE * reach and point.x_norm > 0.99 * reach
        if self.criterion is not None or not receding or not 0 <= point.loss <= scales.floor(point):
            return None
        if self.problem.exhausted:  # the next step tests it at entry
            return None
        if point.loss and not self._stays_low_further_out(point):
            self.state.paths = 0.0, later, since  # the test is made again after the next fall
            return None
        message = (
            f"The loss has fallen from {scales.peak:.3g} to {point.loss:.3g}, which is zero beside that."
        )
        return self.end(point, Stop(Status.PRECISION_LIMIT, message))

    def _stays_low_further_out(self, point: Point) -> bool:
        """An ill-conditioned sum of squares has long paths too, but it rises if all the parameters grow."""
        further = self.problem.evaluate(point.x * (1 + FURTHER), gradient=False)
        moved = length(further.x - point.x).item() / point.x_norm / FURTHER  # bounds may make it under 1
        return further.finite and further.loss - point.loss < moved**2 * point.loss

    def _vanished(self, point: Point) -> Stop | None:
        """At a singular minimum of zero the loss falls ever more slowly, and rounding never ends it."""
        state, steps, negligible = self.state, self.scales.history.steps, self.scales.negligible
        state.vanished_at = (state.vanished_at or steps) if abs(point.loss) <= negligible else None
        if state.vanished_at is None or steps - state.vanished_at < max(state.vanished_at, PATIENCE):
            return None
        message = f"The loss has stayed under {negligible:.3g} for {steps - state.vanished_at} iterations."
        return Stop(Status.CONVERGED, message, tentative=True)

    def _runaway(self, point: Point) -> Stop | None:
        lowest = -(self.problem.vector.largest**0.75)
        if point.x_norm < self.scales.horizon and point.loss > lowest:
            return None
        if point.loss >= self.scales.peak > 0:
            return Stop(
                Status.NON_FINITE,
                f"The run diverged: the parameter norm is {point.x_norm:.3g} and the loss is the "
                "worst so far. Lower lr, or use a line search.",
            )
        return Stop(
            Status.UNBOUNDED,
            f"The loss looks unbounded: it still improves at a parameter norm of {point.x_norm:.3g} "
            f"(limit {self.scales.horizon:.3g}). Check its sign, or add a penalty or bounds.",
        )

    def _stalled(self, step: Step) -> Stop | None:
        """Watch a run whose loss no longer changes, a window of iterations at a time."""
        state, end = self.state, step.end
        if abs(step.decrease) > max(self.scales.noise(end), self.scales.negligible):
            state.flat = None
            return None
        best = end.grad_norm
        if (flat := state.flat) is not None:
            flat.steps += 1
            flat.change += (step.start_slope + step.end_slope) / 2
            if flat.steps < WINDOW:
                return None
            if self._is_fruitless(flat, end):
                state.flat = None
                return NO_STEP
            best = min(best, flat.best)
        state.flat = FlatStretch(end.x, end.gradient, best)
        return None

    def _is_fruitless(self, flat: FlatStretch, end: Point) -> bool:
        scales, chord = self.scales, end.x - flat.x
        direct, distance = read_scalars((end.gradient + flat.gradient).dot(chord) / 2, length(chord))
        if end.grad_norm < flat.best / 2:  # slopes lead to more digits, unless the loss only levels off
            far = self.criterion is None and distance > scales.eps**0.25 * scales.history.reach
            return far and abs(flat.change) <= scales.loss_rounding * (scales.history.first - end.loss)
        if abs(flat.change) <= scales.eps**2 * scales.peak and distance <= scales.near_zero:
            return True  # a singular optimum at zero, where rounding never sets in
        if (end.gradient - flat.gradient).abs().max() <= scales.eps**0.5 * end.grad_norm:
            return True  # the run creeps, as it does against a jump
        # Sound gradients integrate to the same change along the path and along its chord.
        nearby = distance <= scales.eps**0.25 * scales.size(end)
        return nearby and abs(flat.change - direct) >= abs(flat.change) / 2


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."
