"""After each iterate: has the run converged, stalled at the rounding floor, or run away?"""

from __future__ import annotations

import math
from typing import Any

from ..criteria import Criterion, compare
from ..evaluation.problem import Problem
from ..points import Point, Step
from ..records import Status, Stop
from ..vector import length, read_scalars
from .state import FlatStretch, StoppingState

# Iterations with a flat loss over which the gradient is tested for noise.
WINDOW = 5
# The fewest iterations for which a loss must stay negligible before it is said to have vanished.
PATIENCE = 25

NO_STEP = Stop(Status.PRECISION_LIMIT, "No step improves on this point", tentative=True)


class StoppingRule:
    """The user's criterion if there is one, else the default test; and the limits on both."""

    def __init__(self, problem: Problem, criterion: Criterion | None, stored: dict[str, Any]) -> None:
        self.problem, self.criterion = problem, criterion
        self.scales = problem.scales
        self.state = StoppingState.within(stored)
        self.verdict = "no step taken"  # the user's criterion's
        self.distance: float | None = None  # the default test's

    @property
    def standing(self) -> str:
        """The latest measured value beside its threshold."""
        if self.distance is None:
            return self.verdict
        return compare("estimated relative distance to the optimum", self.distance, self.scales.tolerance)[1]

    def forget(self) -> None:
        """The loss is a new one."""
        self.state.reset()

    def forget_path(self) -> None:
        self.state.flat.clear()

    def forget_point(self) -> None:
        self.state.claim = self.state.ending = None

    def check(self, point: Point, step: Step | None) -> Stop | None:
        if step is not None and (runaway := self._runaway(point)):
            return runaway
        if self.criterion is not None:
            met, self.verdict = self.criterion.test(
                self.problem, self.problem.reported(point), step and self.problem.reported_step(step)
            )
            if met:
                return Stop(Status.CONVERGED, _sentence(self.standing))
        if point.grad_norm == 0 and (step is None or step.remaining is None):
            return Stop(Status.CONVERGED, "The gradient norm is exactly 0.")
        if step is None:
            return self._remembered()
        if self.criterion is None and self._close_enough(step):
            return Stop(Status.CONVERGED, _sentence(self.standing), tentative=True)
        return (self._vanished(step) or self._stalled(step)) if step.remaining is None else None

    def _vanished(self, step: Step) -> Stop | None:
        """At a singular minimum of zero the loss falls ever more slowly, and rounding never ends it."""
        state, steps, negligible = self.state, self.scales.history.steps, self.scales.negligible
        if abs(step.end.loss) > negligible:
            state.vanished_at = None
            return None
        since = state.vanished_at = state.vanished_at or steps
        if self.criterion is not None or steps - since < max(since, PATIENCE):
            return None
        state.vanished_at = None
        message = f"The loss has stayed under {negligible:.3g} for {steps - since} iterations."
        return Stop(Status.CONVERGED, message, tentative=True)

    def hold(self, claim: Stop) -> None:
        """Keep a claim until it is judged, which a small ``max_eval`` spreads over several steps."""
        if claim.tentative:
            self.state.claim = [claim.status.value, claim.message]

    def remember(self, stop: Stop) -> None:
        """Keep a verdict that took work, so that further steps at this point cost one call."""
        if stop.status.converged:
            self.state.ending = [stop.status.value, stop.message]

    def _remembered(self) -> Stop | None:
        stored = self.state.ending or self.state.claim
        if stored is None:
            return None
        status = Status(stored[0])
        superseded = self.criterion is not None and status is Status.CONVERGED
        return None if superseded else Stop(status, stored[1], tentative=self.state.ending is None)

    def _close_enough(self, step: Step) -> bool:
        """Estimate the distance to the optimum from the flattest curvature met so far."""
        remaining = step.remaining
        if remaining is None:
            gradient = step.end.grad_norm * math.sqrt(self.problem.vector.size)
            remaining = gradient * (self.scales.history.flattest or math.inf)
        self.distance = max(remaining, step.length) / self.scales.size(step.end)
        return self.distance <= self.scales.tolerance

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
        end, negligible = step.end, self.scales.eps**2 * self.scales.peak
        if abs(step.decrease) > max(self.scales.noise(end), negligible):
            self.state.flat.clear()
            return None
        flat = FlatStretch.within(self.state.flat)
        if end.grad_norm >= flat.best / 2:
            flat.steps += 1
            flat.path += (step.start_slope + step.end_slope) / 2
            if flat.steps < WINDOW:
                return None
            if self._is_noise(flat, end, negligible):
                flat.reset()
                return NO_STEP
        self.state.flat = vars(FlatStretch(end.x, end.gradient, min(end.grad_norm, flat.best)))
        return None

    def _is_noise(self, flat: FlatStretch, end: Point, negligible: float) -> bool:
        """Sound gradients integrate to the same change along the path and along its chord."""
        assert flat.x is not None and flat.gradient is not None
        scales, chord = self.scales, end.x - flat.x
        direct, distance = read_scalars((end.gradient + flat.gradient).dot(chord) / 2, length(chord))
        if abs(flat.path) <= negligible and distance <= scales.near_zero:
            return True  # a singular optimum at zero, where rounding never sets in
        nearby = distance <= scales.eps**0.25 * scales.size(end)
        return nearby and abs(flat.path - direct) >= abs(flat.path) / 2


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."
