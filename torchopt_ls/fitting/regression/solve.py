"""The form of the solver that a regression's loss needs."""

from __future__ import annotations

from functools import partial

from ...objectives.huber import HuberRegression
from ..monitor import Monitor
from ..solver.minimise import minimise, minimise_with_retries
from ..solver.outcome import Outcome
from ..solver.separation import minimise_unless_separated
from ..solver.state import State
from .problem import Regression
from .threshold import settle_threshold
from .working_set import minimise_on_working_sets


def solve(
    problem: Regression,
    state: State,
    *,
    tolerance: float,
    monitor: Monitor,
    final_tolerance: float | None = None,
) -> Outcome[Regression]:
    """The arguments are those of ``minimise``."""
    model = problem.model
    if isinstance(model, HuberRegression) and model.estimates_delta:
        fixed = partial(_solve_fixed_loss, monitor=monitor)
        return settle_threshold(problem, state, fixed, model.spread(), tolerance, final_tolerance, monitor)
    return _solve_fixed_loss(problem, state, tolerance, final_tolerance, monitor)


def _solve_fixed_loss(
    problem: Regression, state: State, tolerance: float, final_tolerance: float | None, monitor: Monitor
) -> Outcome[Regression]:
    if problem.l1:
        state, outcome = minimise_on_working_sets(problem, state, tolerance, final_tolerance, monitor)
        if outcome is not None:
            return outcome
    if final_tolerance is not None:
        return minimise(problem, state, tolerance=tolerance, monitor=monitor, final_tolerance=final_tolerance)
    if problem.can_diverge:
        return minimise_unless_separated(problem, state, tolerance=tolerance, monitor=monitor)
    return minimise_with_retries(problem, state, tolerance=tolerance, monitor=monitor)
