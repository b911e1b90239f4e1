"""Huber's ``delta="auto"``: fits and new thresholds alternate until the threshold stands."""

from __future__ import annotations

import math
from collections.abc import Callable

from ..core.records import Status, Stop
from ..objectives.huber import ScaleSearch
from .solver import Solver

COLLAPSE = Stop(Status.PRECISION_LIMIT, "delta is as small as rounding allows.")
# Each fit is this many times more exact than the last change of the threshold. The first
# change is mostly the start's error, and later ones shrink quickly.
FIRST_MARGIN, MARGIN = 30, 3000


def settle_threshold(
    solver: Solver, solve: Callable[[float, bool], Stop], spread: float, tolerance: float, final: bool
) -> Stop:
    """``solve(tolerance, final)`` fits at the threshold in force. ``spread`` is that of ``y``."""
    search = ScaleSearch(solver.problem.eps**0.6 if final else math.sqrt(tolerance), spread)
    change, earlier = 1.0, None
    while True:
        rough = max((change / (FIRST_MARGIN if earlier is None else MARGIN)) ** 2, tolerance)
        stop = solve(rough, final and rough == tolerance)
        if stop.status in (Status.MAX_ITER, Status.STOPPED, Status.NON_FINITE):
            return stop
        theta = start = solver.point.theta
        delta, following = solver.problem.data.retune(theta, search.next_delta)
        if search.collapsed and final:
            return COLLAPSE
        if change := min(abs(following - delta) / delta, 1.0):
            if earlier is not None and following < delta / 4 and delta < earlier[0]:
                start = theta + (following - delta) / (earlier[0] - delta) * (earlier[1] - theta)
            solver.start(start)
            earlier = delta, theta
        elif rough == tolerance:
            return stop
