"""Where a fit starts: from nothing, from earlier coefficients, or from a cheaper copy of the data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...search.wolfe import StrongWolfe
from ..monitor import Iterate, Monitor
from ..solver.lbfgs import ProposedStep
from ..solver.minimise import Stage
from ..solver.rebuild import best_candidate, candidates, rebuilt
from ..solver.state import State, carried_over, evaluate, start_at
from ..solver.step import Ray
from .problem import Regression
from .retuning import minimise_and_retune

# A sample has this share of the rows, and this many for each unknown. It is fitted first if a pass
# over it is this many times cheaper, for at most so many iterations.
SAMPLE_SHARE, SAMPLE_ROWS, SAMPLE_SAVING, SAMPLE_ITERATIONS = 1 / 16, 30, 4, 40
# A copy is made if a pass over it costs under this share of one over the data.
COPY_SAVING = 0.85
# The trend has the right direction and an unknown length, so its search is fairly exact.
TREND_SEARCH = StrongWolfe(c2=0.2)


@dataclass(frozen=True)
class WarmStart:
    """Coefficients to start from, as tables of the model's.

    Attributes:
        earlier_table: those before them along a path of penalties, which show its trend.
    """

    table: Tensor
    earlier_table: Tensor | None = None


def first_state(problem: Regression, warm: WarmStart | None, monitor: Monitor) -> State:
    point = None if warm is None else _warm_point(problem, warm, monitor)
    return start_at(problem, point or evaluate(problem, problem.null_theta(), monitor))


def _warm_point(problem: Regression, warm: WarmStart, monitor: Monitor) -> Iterate | None:
    """``None`` if it is far worse than no columns at all: out there, a loss can be too flat to follow."""
    theta = problem.allowed(problem.units.from_model(warm.table))
    trend = None
    if warm.earlier_table is not None and not problem.l1:
        trend = theta - problem.allowed(problem.units.from_model(warm.earlier_table))
    point = evaluate(problem, theta, monitor, trend)
    if not monitor.exhausted and not point.loss <= 2 * problem.survey.null_loss:
        return None
    if not point.slope < -problem.noise(point):
        return point
    line = Ray(problem, point, ProposedStep(trend, point.slope), monitor)
    trial = TREND_SEARCH(line, 1.0)
    return point if trial is None else trial.point


def subsample(problem: Regression) -> Regression | None:
    """A sample of the rows, if fitting that first will pay."""
    costs = problem.costs
    share = max(SAMPLE_SHARE, SAMPLE_ROWS * len(problem.free_entries) / costs.rows)
    smaller = replace(costs, rows=share * costs.rows, work=share * costs.work, dtype=torch.float32)
    cheap = SAMPLE_SAVING * smaller.of_pass < costs.of_pass
    fits = share * problem.copy_bytes(torch.float32) <= problem.data.spare_bytes
    return (
        problem.on_sample(share) if cheap and fits and problem.narrow and problem.for_newton is None else None
    )


def from_sample(
    problem: Regression, sample: Regression, tolerance: float, monitor: Monitor
) -> tuple[Regression, State]:
    """The sample's optimum is a start, and its curvature a preconditioner, for all the rows."""
    gap = len(problem.free_entries) / sample.costs.rows  # about what that optimum leaves
    unseen = Monitor(SAMPLE_ITERATIONS)
    start = first_state(sample, None, unseen)
    outcome = minimise_and_retune(sample, start, Stage(gap / 30, gap / 30), unseen)
    if outcome.reason.converged:
        sample, state = outcome.problem, outcome.state
        if candidate := best_candidate(problem, state, candidates(sample, state), gap, tolerance)[1]:
            state = rebuilt(sample, state, candidate)
        whole = problem.retuned(sample.data.all_rows.tuned)
        state = carried_over(whole, state, monitor)
        if state.point.loss < start.point.loss:
            return whole, state
    return problem, first_state(problem, None, monitor)  # the sample is separable, or missed rows that matter


def rounded_copy(problem: Regression) -> Regression | None:
    """The problem on a float32 copy of its data, if passes over that are cheaper and there is room."""
    costs = problem.costs
    cheaper = replace(costs, dtype=torch.float32).of_pass < COPY_SAVING * costs.of_pass
    if problem.l1 or problem.for_newton or len(costs.shape) == 1 or not cheaper:
        return None
    data = problem.rounded_data()
    return None if data is None else replace(problem, data=data)
