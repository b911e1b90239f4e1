"""One iteration: a line search along the model's proposal, and an update of the model."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

from ...core.records import SearchRecord
from ...design.algebra import dot, read
from ...search.line import Line, Trial
from ...search.wolfe import StrongWolfe
from ..monitor import Iterate, Monitor, angle
from .lbfgs import ProposedStep
from .outcome import Reason
from .problem import TableProblem
from .state import State, evaluate

SEARCH = StrongWolfe()


class Ray(Line):
    """The loss along a proposal. An l1 penalty is replaced by its chord, which lies above it."""

    def __init__(
        self, problem: TableProblem, start: Iterate, proposal: ProposedStep, monitor: Monitor
    ) -> None:
        super().__init__(start.loss, proposal.slope, problem.noise(start), proposal.longest)
        self.problem = problem
        self.start = start
        self.proposal = proposal
        self.monitor = monitor
        self.trials: list[Trial] = []
        # Where the gain is negligible, further trials would only measure rounding.
        negligible = -proposal.slope <= problem.data.eps / 100 * problem.scale(start)
        self.most_trials = 3 if negligible else math.inf

    def at(self, step: float, *, slope: bool = True) -> Trial:
        direction = self.proposal.direction
        theta = self.start.theta + (direction if step == 1 else step * direction)
        point = evaluate(self.problem, theta, self.monitor, direction)
        value = point.loss
        if (weights := self.problem.lasso_weights) is not None and step < 1:
            (change,) = read(dot(weights, abs(theta) - abs(self.start.theta)))
            value += step * self.proposal.penalty_change - change
        derivative = point.slope + self.proposal.penalty_change
        value = value if math.isfinite(derivative) else math.nan
        self.trials.append(Trial(step, value, derivative))
        return Trial(step, value, derivative, point)

    def can_try(self, distance: float) -> bool:
        last = self.trials[-1].step if self.trials else 0.0
        # After one huge loss, interpolation may ask for a step that is shorter than any bracket should be.
        return (len(self.trials) < 2 or distance > 1e-14 * last) and len(self.trials) < self.most_trials


def take_step(problem: TableProblem, state: State, monitor: Monitor) -> tuple[State, Reason | None]:
    """Also returns a reason to stop, if the search failed or a callback asked."""
    line = Ray(problem, state.point, state.model.proposal, monitor)
    products = state.model.products
    monitor.evaluations += products
    trial = SEARCH(line, 1.0) if line.origin.slope < 0 else None
    if trial is None:
        return state, why_stalled(problem, state)
    point = trial.point
    model = state.model.after(trial.step, point)
    record = state.record
    record = replace(
        record,
        age=record.age + (products or 1),
        residuals=(*record.residuals, min(record.residuals[-1], model.residual)),
        skipped=record.skipped + int(not products and model.pairs is state.model.pairs),
    )
    after = State(point, model, record)
    wants_stop = monitor.count_step(
        state.point, point, problem.estimate, partial(_details, state, after, line, trial)
    )
    return after, Reason.CALLBACK if wants_stop else None


def why_stalled(problem: TableProblem, state: State) -> Reason:
    """No step helps. Is there anything left that the precision could show?"""
    eps = problem.data.eps
    at_rounding = state.model.residual <= state.point.rounding
    if state.gap(problem) <= max(eps / 100, 1e-13) or (at_rounding and eps < 1e-9):
        return Reason.GRADIENT_AT_ROUNDING if at_rounding else Reason.LOSS_AT_ROUNDING
    return Reason.STALLED


def _details(before: State, after: State, line: Ray, trial: Trial) -> dict[str, Any]:
    """Return more fields of the record that callbacks get."""
    extras = {
        "curvature": trial.step * (trial.slope - line.origin.slope),
        "skipped_updates": after.record.skipped,
        "resets": after.record.builds,
        **after.preconditioner.figures,
    }
    search = SearchRecord(line.origin, tuple(line.trials), SEARCH.c1, trial.step)
    return {
        "step_size": trial.step,
        "angle": angle(before.model.cosine()),
        "extras": extras,
        "search": search,
    }
