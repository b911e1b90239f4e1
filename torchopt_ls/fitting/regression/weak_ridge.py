"""Coefficients for a classifier that has no finite optimum.

Any run towards infinity can be stopped at coefficients that fit the rows, but most such coefficients
predict badly. Those under an ever weaker ridge head for the widest margin, and the ones that do have a
limit reach it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..monitor import Monitor
from ..solver.minimise import minimise
from ..solver.outcome import Outcome, Reason
from ..solver.state import evaluate, start_at
from .problem import Regression

# Each ridge, as a share of the curvature of one of the smaller columns. Its fit's tolerance is so much less.
SHARES = (1e-1, 1e-3, 1e-5, 1e-7, 1e-9)
TOLERANCE_SHARE = 1e-3
# A ridge that takes more iterations than this is the last.
MOST_ITERATIONS = 100


def follow_weak_ridges(problem: Regression, monitor: Monitor) -> Outcome[Regression]:
    """The outcome's reason is ``ROWS_SEPARATED`` if they are. Its loss has no penalty."""
    columns = problem.columns
    squares = columns.squares[:-1][columns.free[:-1]]
    curvature = columns.mass.mean() * np.quantile(squares, 0.1) if len(squares) else 1.0
    problem = replace(problem, least_scale=0.0)
    theta = problem.null_theta()
    for share in SHARES:
        ridged = replace(problem, l2=float(share * curvature), separated_below=0.0)
        state = start_at(ridged, evaluate(ridged, theta, monitor))
        gap = TOLERANCE_SHARE * share
        outcome = minimise(
            ridged, state, tolerance=gap, monitor=monitor, final_tolerance=gap, max_iter=MOST_ITERATIONS
        )
        theta = outcome.state.point.theta
        state = start_at(problem, evaluate(problem, theta, monitor))
        if outcome.reason is Reason.CALLBACK:
            break
        if state.point.loss < problem.separated_below:
            return Outcome(problem, state, Reason.ROWS_SEPARATED)
        if not outcome.reason.converged:
            break
    return Outcome(problem, state, outcome.reason)
