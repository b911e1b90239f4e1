"""A regression as the solver sees it. A sample, a penalty or a working set is another such problem."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from ...design.algebra import Array, on_host, placed, take, zeros
from ...design.matrix import Part
from ...losses.columns import Columns, Dependent, orthogonalised
from ...losses.data import Data
from ...losses.survey import Survey
from ...objectives.linear_model import LinearModel
from ..costs import Costs, prices_for
from ..monitor import Estimate, Iterate
from ..solver.lasso import subgradient
from ..solver.preconditioner import Candidate, Preconditioner
from ..solver.problem import TableProblem
from .units import SolverUnits

# The most by which a diagonal is suspected of overstating the curvature.
WORST_RATIO = 1e6
# Once the loss has fallen by this factor the curvature is measured again, and it counts if it has changed so.
GREAT_CHANGE = 100.0
# Truncated Newton steps are for at least so many unknowns. They keep so many numbers for each row and class.
MANY_UNKNOWNS, NEWTON_TABLES = 1500, 4
# With more dense rows than this for each class, L-BFGS with a Kronecker factor is as quick.
FEW_ROWS = 400
# So is L-BFGS with a Hessian, if that costs under so many passes.
CHEAP_HESSIAN = 500
# Dense passes over many classes are bound by arithmetic, so their float32 copy may be this large.
LARGEST_COPY = 2**28
# An iteration makes this many times the usual calls with several outputs, and again under l1.
MORE_CALLS = 2.0

# A kind of preconditioner. It gives its candidates, for the arguments of `TableProblem.candidates`.
Kind = Callable[["Regression", np.ndarray, bool], Iterable[Candidate]]


@dataclass(frozen=True, kw_only=True, eq=False)
class Regression(TableProblem):
    """Every rank builds the first one, and the first rank derives the others and solves them.

    Attributes:
        model: for its names and settings. It is not changed.
        survey: of all the rows.
        narrow: whether float32 can hold the sums, and is worth its conversions.
        mass: for each output, about the total curvature of the rows.
        worst_ratio: as in ``Preconditioner``, for the diagonal without a penalty.
        share: of those rows that ``data`` has.
        work_share: the same for the work of a pass.
        within: for a working set, the whole problem and the columns of it that this one has.
    """

    model: LinearModel
    survey: Survey
    columns: Columns
    units: SolverUnits
    kinds: list[Kind]
    narrow: bool
    mass: np.ndarray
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

    @property
    def is_wide(self) -> bool:
        """Whether only a ridge makes the optimum unique."""
        return bool(self.l2) and not self.l1 and len(self.free) > self.survey.rows + 1

    @cached_property
    def squares(self) -> Array:
        """The mean squares of the centred columns, as a diagonal preconditioner should take them."""
        columns = self.columns
        if not self.is_wide or self.model.standardize:
            return columns.placed_squares
        # The optimum lies in the span of the rows, and one common scale keeps the iterates there.
        place = -int(self.survey.rows // 2) - 1
        least = float(np.partition(columns.squares[:-1], place)[place])
        return columns.placed_squares.clip(min=least * columns.placed_scales)

    @cached_property
    def base(self) -> Preconditioner:
        columns, worst_ratio = self.columns, self.worst_ratio
        if self.l2:
            stiffest = columns.penalised_squares.max(initial=0.0)
            worst_ratio = min(1 + self.mass.max() * stiffest / self.l2, worst_ratio)
        return Preconditioner(
            diagonal=self._mass * self.squares + self.ridge_weights,
            center=columns.placed_center,
            sum_zero=self.survey.level.ndim > 0 and not self.l1,
            worst_ratio=worst_ratio,
        )

    @cached_property
    def stiffness(self) -> Array:
        return self._mass * (self.columns.placed_squares + self.columns.placed_center**2)

    @cached_property
    def ridge_weights(self) -> Array:
        return self.l2 * self.columns.placed_scales**2

    @cached_property
    def lasso_weights(self) -> Array | None:
        if not self.l1:
            return None
        return zeros(self.costs.shape, self.data.template) + self.l1 * self.columns.placed_scales

    def with_newton_steps(self) -> Regression:
        *outputs, width = self.costs.shape
        classes, rows, data = math.prod(outputs), self.survey.rows, self.data
        if self.for_newton or classes == 1 or classes * width < MANY_UNKNOWNS:
            return self
        if rows > FEW_ROWS * classes and not data.design.sparse:
            return self
        # The products need a smooth loss, and all the user's own rows at hand.
        if self.l1 or self.share < 1 or data.ranks.size > 1 or self.units.recombined:
            return self
        if 4 * NEWTON_TABLES * rows * classes > data.spare_bytes:
            return self
        exact = [each.cost for each in self.candidates(self.free_entries, False) if each.error == 0]
        if exact and min(exact) < CHEAP_HESSIAN * self.costs.of_pass:
            return self
        return replace(self, for_newton=self.rounded_data() or data)

    def rounded_data(self) -> Data | None:
        """A float32 copy of float64 data, if that is sound and there is room."""
        room = self.data.spare_bytes if self.data.stored.sparse else max(self.data.spare_bytes, LARGEST_COPY)
        if (
            not self.narrow
            or self.data.design.dtype == torch.float32
            or self.copy_bytes(torch.float32) > room
        ):
            return None
        return self.data.copy(Part(dtype=torch.float32))

    @property
    def ordinary_loss(self) -> float:
        return self.survey.weight * self.data.rows.ordinary_loss

    def candidates(self, entries: np.ndarray, precise: bool) -> list[Candidate]:
        return [each for kind in self.kinds for each in kind(self, entries, precise)]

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
        tuned = {name: np.array(value) for name, value in self.data.all_rows.tuned.items()}
        return replace(estimate, values=estimate.values | tuned)

    def null_theta(self) -> Array:
        """The best fit with no columns."""
        theta = zeros(self.costs.shape, self.data.template)
        theta[..., -1] = placed(self.survey.level, theta)
        return theta

    def copy_bytes(self, dtype: torch.dtype) -> float:
        """What a copy of all the data would take."""
        return self.survey.entries * self.data.stored.entry_bytes(dtype)

    def retuned(self, settings: dict[str, float]) -> Regression:
        same = settings == self.data.all_rows.tuned
        return self if same else replace(self, data=self.data.retuned(settings))

    def remeasured(self, point: Iterate) -> Regression:
        if self.data.rows.quadratic or point.loss > self.survey.null_loss / GREAT_CHANGE:
            return self
        mass = np.asarray(on_host(self.data.curvature(point.theta).sums[..., -1]))
        if 1 / GREAT_CHANGE < mass.sum() / self.mass.sum() < GREAT_CHANGE or not mass.sum() > 0:
            return self
        return replace(self, mass=np.asarray(mass.clip(min=mass.max() / WORST_RATIO)))

    def with_independent_columns(self) -> tuple[Regression, Dependent]:
        """Recombine nearly collinear columns, and hold dependent ones at 0. Also returns those."""
        data, columns, dependent = orthogonalised(self.data, self.columns, self.l2)
        if data is self.data:
            return replace(self, columns=columns), dependent
        units = replace(self.units, design=data.design)
        return replace(
            self, data=data, columns=columns, units=units, narrow=False, for_newton=None
        ), dependent

    def recombined(self, theta: Array) -> tuple[Regression, Array]:
        # With no penalty the columns were tested before the fit. An l1 penalty needs the user's own.
        if (
            not self.l2
            or self.l1
            or self.share < 1
            or self.units.recombined
            or not self.costs.can_afford_gram
        ):
            return self, theta
        problem = self.with_independent_columns()[0]
        if not problem.units.recombined:
            return self, theta
        return problem, problem.allowed(problem.units.from_user(self.units.to_user(theta)))

    def in_float64(self) -> Regression:
        if self.data.design.dtype != torch.float64:
            return replace(self, data=self.data.in_float64())
        return self if self.for_newton in (None, self.data) else replace(self, for_newton=self.data)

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
    def _mass(self) -> Array:
        return placed(self.mass[..., None], self.data.template)
