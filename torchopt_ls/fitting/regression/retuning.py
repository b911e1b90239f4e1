"""A loss with a setting that depends on the fit, as Huber's ``delta="auto"``. Fits and settings alternate."""

from __future__ import annotations

import math
from dataclasses import replace

from ..monitor import Monitor
from ..solver.minimise import Stage
from ..solver.outcome import Outcome, Reason
from ..solver.retries import is_exact_fit
from ..solver.state import State, carried_over
from .problem import Regression
from .working_set import minimise_on_working_sets

# Each fit is this many times more exact than the last change of the setting. The first
# change is mostly the start's error, and later ones shrink quickly.
FIRST_MARGIN, MARGIN = 30, 3000


def minimise_and_retune(
    problem: Regression, state: State, stage: Stage, monitor: Monitor
) -> Outcome[Regression]:
    """Alternate until the setting no longer changes. A loss without one is minimised once."""
    tuner = problem.data.rows.tuner(problem.data.eps**0.6 if stage.is_last else math.sqrt(stage.tolerance))
    if tuner is None:
        return minimise_on_working_sets(problem, state, stage, monitor)
    change = 1.0
    earlier = None  # the setting before, and its fit
    while True:
        rough = (change / (FIRST_MARGIN if earlier is None else MARGIN)) ** 2
        exact = rough <= stage.tolerance
        outcome = minimise_on_working_sets(problem, state, stage if exact else stage.earlier(rough), monitor)
        if outcome.reason in (Reason.MAX_ITER, Reason.CALLBACK, Reason.OVERFLOW):
            return outcome
        if outcome.reason is Reason.STALLED and is_exact_fit(outcome.state.point):
            return replace(outcome, reason=Reason.LOSS_AT_ROUNDING)  # the setting would follow the noise
        earlier = earlier if outcome.problem.units is problem.units else None
        problem, state = outcome.problem, outcome.state
        theta, ((name, setting),) = state.point.theta, problem.data.all_rows.tuned.items()
        following = tuner.following(setting, problem.data.rows, problem.data.eta(theta)) or setting
        if tuner.warning and stage.is_last:
            return replace(outcome, reason=Reason.SETTING_AT_ROUNDING, warnings=(tuner.warning,))
        change = min(abs(following - setting) / setting, 1.0)
        if not change and exact:
            return outcome
        if not change:
            continue

        start = theta
        if (
            earlier is not None and following < setting / 4 and setting < earlier[0]
        ):  # theta is then linear in it
            start = theta + (following - setting) / (earlier[0] - setting) * (earlier[1] - theta)
        earlier = setting, theta
        problem = problem.retuned({name: following})
        state = carried_over(problem, state, monitor, start)
