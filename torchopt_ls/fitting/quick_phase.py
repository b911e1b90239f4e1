"""L-BFGS in coordinates where the Hessian is near the identity: one pass for each iteration."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from torch import Tensor

from ..core.criteria import Criterion, compare
from ..core.evaluation.problem import Problem
from ..core.points import Point, Step
from ..optim.lbfgs import LBFGS
from .inner import Inner

# With a sampled Hessian, the largest error left in a column's part of the linear predictor, as a
# multiple of the tolerance's square root,
COLUMN_ERROR = 10.0
# and the largest such change in the last step: a coefficient that runs away moves by about 1.
COLUMN_CHANGE = 1e-2
# Progress is slow if this many iterations do not cut the gap by this factor.
SLOW_ITERATIONS, SLOW_FACTOR = 4, 30.0


class WhitenedLBFGS(LBFGS):
    def steepest_trial(self, problem: Problem, point: Point) -> float:
        """In these coordinates the first step is Newton's."""
        return 1.0

    def rescalable(self) -> bool:
        return False


@dataclass
class GapTest(Criterion):
    """Holds when ``|g|^2 / 2``, the loss left to gain, is under ``tolerance`` of the loss.

    Given the ``reach`` of each column, it also bounds the error in each coefficient, and gives
    up with ``slow`` set if the Hessian estimate proves poor.
    """

    inner: Inner
    tolerance: float
    reach: Tensor | None = None
    slow: bool = False
    first_loss: float = math.nan
    flattest: float = 1.0
    gaps: list[float] = field(default_factory=list)

    def test(self, problem: Problem, point: Point, step: Step | None) -> tuple[bool, str]:
        if step is None:
            self.gaps.clear()
            self.first_loss = point.loss if math.isnan(self.first_loss) else self.first_loss
        # Where the loss proved flatter than the estimate, a gradient hides a larger gap.
        self.flattest = max(self.flattest, problem.scales.history["flattest"])
        gap = point.gradient.dot(point.gradient).item() / 2
        self.gaps.append(gap)
        size = point.loss + 1e-10 * self.first_loss  # an exact fit has no loss to compare with
        met, text = compare(
            "estimated relative gap to the optimum", gap * self.flattest / (size or 1.0), self.tolerance
        )
        if self.reach is None:
            return met, text
        met = met and self._moves_under(point.gradient, COLUMN_ERROR * self.tolerance**0.5)
        if met and (step is None or self._moves_under(step.s, COLUMN_CHANGE)):
            return True, text
        self.slow = len(self.gaps) > SLOW_ITERATIONS and gap * SLOW_FACTOR > self.gaps[-1 - SLOW_ITERATIONS]
        return self.slow, text

    def _moves_under(self, change: Tensor, limit: float) -> bool:
        assert self.inner.preconditioner is not None and self.reach is not None
        return (
            self.inner.preconditioner.times(change) * self.reach
        ).abs().max().item() <= limit * self.inner.loss.rows.unit


def quick_optimizer(test: GapTest, history_size: int = 30) -> LBFGS:
    return WhitenedLBFGS([test.inner.u], history_size=history_size, stop=test)


def gap_tolerance(work: float) -> float:
    """By the multiplications in a pass. Cheap problems go on to rounding. On large ones that would
    double the time, for digits a thousand times below the estimates' standard errors."""
    return 1e-19 if work < 1e7 else 1e-14 if work < 5e7 else 1e-10
