"""Huber's ``delta="auto"``: fits and new thresholds alternate until the threshold stands."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from ...objectives.huber import ScaleSearch
from ..monitor import Monitor
from ..solver.outcome import Outcome, Reason
from ..solver.state import State, carried_over
from .problem import Regression

# Each fit is this many times more exact than the last change of the threshold. The first
# change is mostly the start's error, and later ones shrink quickly.
FIRST_MARGIN, MARGIN = 30, 3000
# From a problem, a state, a tolerance and a final one, as in `minimise`.
Solve = Callable[[Regression, State, float, float | None], Outcome[Regression]]


def settle_threshold(
    problem: Regression,
    state: State,
    solve: Solve,
    spread: float,
    tolerance: float,
    final_tolerance: float | None,
    monitor: Monitor,
) -> Outcome[Regression]:
    """``solve`` fits at one threshold. ``spread`` is that of ``y``."""
    is_last = final_tolerance is None
    search = ScaleSearch(problem.data.eps**0.6 if is_last else math.sqrt(tolerance), spread)
    change = 1.0
    earlier = None  # the threshold before, and its fit
    while True:
        rough = max((change / (FIRST_MARGIN if earlier is None else MARGIN)) ** 2, tolerance)
        outcome = solve(
            problem, state, rough, final_tolerance if rough == tolerance else final_tolerance or tolerance
        )
        if outcome.reason in (Reason.MAX_ITER, Reason.CALLBACK, Reason.OVERFLOW):
            return outcome
        problem, state = outcome.problem, outcome.state
        theta, delta = state.point.theta, problem.delta
        assert delta is not None
        following = problem.data.next_delta(theta, search.next_delta) or delta
        if search.collapsed and is_last:
            return replace(outcome, reason=Reason.SCALE_COLLAPSED)
        change = min(abs(following - delta) / delta, 1.0)
        if not change and rough == tolerance:
            return outcome
        if not change:
            continue
        start = theta
        if earlier is not None and following < delta / 4 and delta < earlier[0]:  # then theta is linear in it
            start = theta + (following - delta) / (earlier[0] - delta) * (earlier[1] - theta)
        earlier = delta, theta
        problem = problem.with_delta(following)
        state = carried_over(problem, state, monitor, start)
