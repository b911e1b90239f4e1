"""After each iterate: has the run converged, stalled at the rounding floor, or run away?"""

from __future__ import annotations

import math

from ..criteria import Criterion, compare
from ..evaluation.problem import Problem
from ..points import Point, Step
from ..records import Status, Stop
from ..vector import length, read_scalars

# Iterations with a flat loss over which the gradient is tested for noise.
WINDOW = 5
# The fewest iterations for which a loss must stay negligible before it is said to have vanished.
PATIENCE = 25

NO_STEP = Stop(Status.PRECISION_LIMIT, "No step improves on this point", tentative=True)


class StoppingRule:
    """The user's criterion if there is one, else the default test; and the limits on both."""

    def __init__(self, problem: Problem, criterion: Criterion | None) -> None:
        self.problem, self.criterion = problem, criterion
        self.scales = problem.scales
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
        history, negligible = self.scales.history, self.scales.negligible
        if abs(step.end.loss) > negligible:
            history.pop("vanished", None)
            return None
        since = history.setdefault("vanished", history["steps"])
        if self.criterion is not None or history["steps"] - since < max(since, PATIENCE):
            return None
        del history["vanished"]
        message = f"The loss has stayed under {negligible:.3g} for {history['steps'] - since} iterations."
        return Stop(Status.CONVERGED, message, tentative=True)

    def hold(self, claim: Stop) -> None:
        """Keep a claim until it is judged, which a small ``max_eval`` spreads over several steps."""
        if claim.tentative:
            self.scales.history["claim"] = [claim.status.value, claim.message]

    def remember(self, stop: Stop) -> None:
        """Keep a verdict that took work, so that further steps at this point cost one call."""
        if stop.status.converged:
            self.scales.history["settled"] = [stop.status.value, stop.message]

    def _remembered(self) -> Stop | None:
        history = self.scales.history
        if "settled" not in history and "claim" not in history:
            return None
        value, message = history.get("settled") or history["claim"]
        superseded = self.criterion is not None and Status(value) is Status.CONVERGED
        return None if superseded else Stop(Status(value), message, tentative="settled" not in history)

    def _close_enough(self, step: Step) -> bool:
        """Estimate the distance to the optimum from the flattest curvature met so far."""
        remaining = step.remaining
        if remaining is None:
            gradient = step.end.grad_norm * math.sqrt(self.problem.vector.size)
            remaining = gradient * (self.scales.history["flattest"] or math.inf)
        self.distance = max(remaining, step.length) / self.scales.size(step.end)
        return self.distance <= self.scales.tolerance

    def _runaway(self, point: Point) -> Stop | None:
        lowest = -(self.problem.vector.largest**0.75)
        if point.x_norm < self.scales.horizon and point.loss > lowest:
            return None
        if point.loss >= self.scales.history["peak"] > 0:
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
        history, end = self.scales.history, step.end
        negligible = self.scales.eps**2 * history["peak"]
        if abs(step.decrease) > max(self.scales.noise(end), negligible):
            history.pop("window", None)
            return None
        window = history.get("window")
        if window is not None and end.grad_norm >= window["best"] / 2:
            window["steps"] += 1
            window["path"] += (step.start_slope + step.end_slope) / 2
            if window["steps"] < WINDOW:
                return None
            if self._window_is_noise(end, negligible):
                del history["window"]
                return NO_STEP
        best = end.grad_norm if window is None else min(end.grad_norm, window["best"])
        history["window"] = {"x": end.x, "gradient": end.gradient, "best": best, "steps": 0, "path": 0.0}
        return None

    def _window_is_noise(self, end: Point, negligible: float) -> bool:
        """Sound gradients integrate to the same change along the path and along its chord."""
        window, scales = self.scales.history["window"], self.scales
        chord = end.x - window["x"]
        direct, distance = read_scalars((end.gradient + window["gradient"]).dot(chord) / 2, length(chord))
        if abs(window["path"]) <= negligible and distance <= scales.near_zero:
            return True  # a singular optimum at zero, where rounding never sets in
        nearby = distance <= scales.eps**0.25 * scales.size(end)
        return nearby and abs(window["path"] - direct) >= abs(window["path"]) / 2


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."
