"""A regression as the solver sees it. A sample, a penalty or a working set is another such problem."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from ...design.algebra import Array, placed, take, zeros
from ...losses.rows import Huber
from ...losses.survey import Survey
from ...objectives.linear_model import LinearModel
from .. import preconditioners
from ..costs import Costs, prices_for
from ..monitor import Estimate, Iterate
from ..preconditioners.base import Candidate, Preconditioner
from ..solver.lasso import subgradient
from ..solver.problem import TableProblem
from .columns import Columns
from .units import SolverUnits

# The most by which a diagonal is suspected of overstating the curvature.
WORST_RATIO = 1e6
# An iteration makes this many times the usual calls with several outputs, and again under l1.
MORE_CALLS = 2.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Regression(TableProblem):
    """Every rank builds the first one, and the first rank derives the others and solves them.

    Attributes:
        model: for its names and settings. It is not changed.
        survey: of all the rows and columns.
        worst_ratio: as in ``Preconditioner``, for the diagonal without a penalty.
        share: of those rows that ``data`` has.
        work_share: the same for the work of a pass.
        within: for a working set, the whole problem and the columns of it that this one has.
    """

    model: LinearModel
    survey: Survey
    columns: Columns
    units: SolverUnits
    l1: float
    l2: float
    worst_ratio: float = WORST_RATIO
    share: float = 1.0
    work_share: float = 1.0
    within: tuple[Regression, Array] | None = None

    @cached_property
    def costs(self) -> Costs:
        design, outputs = self.data.design, self.data.rows.output_shape
        return Costs(
            prices_for(design.device),
            rows=self.share * self.survey.rows,
            work=self.work_share * self.survey.work,
            shape=(*outputs, len(self.free)),
            dtype=design.dtype,
            reads=1 if self.data.reads_once else 2,
            calls=(MORE_CALLS if outputs else 1) * (MORE_CALLS if self.l1 else 1),
            pair_work=design.pair_work(),
        )

    @property
    def free(self) -> np.ndarray:
        return self.columns.free

    @cached_property
    def base(self) -> Preconditioner:
        columns, l2 = self.columns, self.l2
        least_square = 0.0
        if l2 and not self.l1 and len(self.free) > self.survey.rows + 1:
            # The optimum lies in the span of the rows, and one common scale keeps the iterates there.
            place = -int(self.survey.rows // 2) - 1
            least_square = float(np.partition(columns.squares[:-1], place)[place])
        stiffest = columns.mass.max() * columns.squares[:-1].max(initial=0.0)
        return Preconditioner(
            diagonal=columns.curvatures(least_square) + self._ridge_weights,
            center=columns.placed_center,
            sum_zero=columns.mass.ndim > 0 and not self.l1,
            worst_ratio=min(1 + stiffest / l2, self.worst_ratio) if l2 else self.worst_ratio,
        )

    @property
    def stiffness(self) -> Array:
        return self.columns.stiffness

    @cached_property
    def lasso_weights(self) -> Array | None:
        if not self.l1:
            return None
        return zeros(self.costs.shape, self.data.template) + self.l1 * self.columns.slopes

    @property
    def ordinary_loss(self) -> float:
        return self.survey.weight * self.data.rows.ordinary_loss

    @property
    def can_diverge(self) -> bool:
        """Whether the loss may have no finite optimum."""
        return self.data.rows.saturates and not self.l1 and not self.l2

    @property
    def delta(self) -> float | None:
        """Huber's threshold."""
        rows = self.data.all_rows
        return rows.delta if isinstance(rows, Huber) else None

    def ridge(self, theta: Array) -> Array:
        return self._ridge_weights * theta

    def candidates(self, entries: np.ndarray, precise: bool) -> list[Candidate]:
        return [each for kind in preconditioners.FOR_REGRESSIONS for each in kind(self, entries, precise)]

    def estimate(self, point: Iterate) -> Estimate:
        if self.within is not None:
            whole = self.within[0]
            return whole.estimate(
                replace(point, theta=self.in_whole(point.theta), gradient=self.in_whole(point.gradient))
            )
        theta = self.units.to_user(point.theta)
        gradient = self.units.gradient_to_user(point.gradient)
        if self.lasso_weights is not None:
            gradient = subgradient(theta, gradient, self.lasso_weights)
        estimate = self.units.estimate(theta, self.held_at_zero(gradient), self.model.has_intercept)
        if self.delta is None:
            return estimate
        return replace(estimate, values={**estimate.values, "delta": np.array(self.delta)})

    def null_theta(self) -> Array:
        """The best fit with no columns."""
        theta = zeros(self.costs.shape, self.data.template)
        theta[..., -1] = placed(self.survey.level, theta)
        return theta

    def allowed(self, theta: Array) -> Array:
        """The nearest table that a run could reach."""
        theta = self.held_at_zero(theta)
        return theta - theta.mean(axis=0) if self.base.sum_zero else theta

    def copy_bytes(self, dtype: torch.dtype) -> float:
        """What a copy of all the data would take."""
        return self.survey.entries * self.data.stored.entry_bytes(dtype)

    def with_penalty(self, l1: float, l2: float) -> Regression:
        return replace(self, l1=l1, l2=l2)

    def with_delta(self, delta: float) -> Regression:
        return replace(self, data=self.data.with_delta(delta))

    def with_loss_of(self, other: Regression) -> Regression:
        """With the Huber threshold that ``other`` has come to."""
        if other.delta is None or other.delta == self.delta:
            return self
        return self.with_delta(other.delta)

    def in_float64(self) -> Regression:
        return self if self.data.design.dtype == torch.float64 else replace(self, data=self.data.in_float64())

    def on_sample(self, share: float) -> Regression:
        return replace(self, data=self.data.sample(share), share=share, work_share=share)

    def on_columns(self, columns: np.ndarray) -> Regression:
        """A working set. The other coefficients are 0."""
        data = self.data.with_columns(columns)
        return replace(
            self,
            data=data,
            columns=self.columns.only(columns),
            work_share=self.work_share * (data.design.work + 1) / (self.data.design.work + 1),
            within=(self, placed(np.append(columns, len(self.free) - 1), data.template)),
        )

    def in_part(self, table: Array) -> Array:
        """A table of the whole problem, for this working set."""
        assert self.within is not None
        return take(table, self.within[1])

    def in_whole(self, table: Array) -> Array:
        assert self.within is not None
        whole, index = self.within
        widened = zeros(whole.costs.shape, table)
        widened[..., index] = table
        return widened

    @cached_property
    def _ridge_weights(self) -> Array:
        return self.l2 * self.columns.slopes
