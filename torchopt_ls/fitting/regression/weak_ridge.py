"""Coefficients for a model that has no finite optimum.

Any run towards infinity can be stopped at coefficients that fit the rows, but most such coefficients
predict badly. Those under an ever weaker ridge head for the widest margin, and the ones that do have a
limit reach it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..monitor import Monitor
from ..solver.minimise import Stage, minimise
from ..solver.outcome import Outcome, Reason
from ..solver.state import evaluate, start_at
from .problem import Regression

# Each ridge, as a share of the curvature of one of the smaller columns. Its fit's tolerance is so much less.
SHARES = (1e-1, 1e-3, 1e-5, 1e-7, 1e-9)
TOLERANCE_SHARE = 1e-3
# A ridge that takes more iterations than this is the last.
MOST_ITERATIONS = 100


def follow_weak_ridges(problem: Regression, monitor: Monitor) -> Outcome[Regression]:
    """The outcome's loss has no penalty. The last ridge is the first that puts every row on its own side."""
    squares = problem.columns.penalised_squares
    problem = replace(problem, mass=problem.survey.mass)
    curvature = problem.mass.mean() * np.quantile(squares, 0.1) if len(squares) else 1.0
    theta = problem.null_theta()
    for share in SHARES:
        ridged = replace(problem, l2=float(share * curvature), separated_below=0.0)
        gap = TOLERANCE_SHARE * share
        start = start_at(ridged, evaluate(ridged, theta, monitor))
        outcome = minimise(ridged, start, Stage(gap, gap), monitor, MOST_ITERATIONS)
        theta = outcome.state.point.theta
        state = start_at(problem, evaluate(problem, theta, monitor))
        if not outcome.reason.converged or state.point.loss < problem.separated_below:
            break
    return Outcome(problem, state, Reason.CALLBACK if outcome.reason is Reason.CALLBACK else Reason.UNBOUNDED)
