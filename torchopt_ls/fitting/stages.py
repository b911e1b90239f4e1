"""A regression's fit from start to end: the same solver, on ever more exact views of the data."""

from __future__ import annotations

import math

import numpy as np
import torch

from ..core.records import Result, Status, Stop
from ..design.host import Array
from ..losses.data import View
from ..losses.separation import one_class_message
from ..objectives.huber import COLLAPSED, HuberRegression
from .carry import SHARING_FITS, Carry
from .collinearity import hold_collinear_columns
from .progress import Progress
from .regression import Regression
from .separation import minimise_unless_separated, with_culprits
from .solver import Solver, default_tolerance
from .threshold import COLLAPSE, settle_threshold
from .working_set import descend_on_working_sets

# A sample has this share of the rows, and this many for each unknown. It is fitted first if a pass
# over it is this many times cheaper, for at most so many iterations.
SAMPLE_SHARE, SAMPLE_ROWS, SAMPLE_SAVING, SAMPLE_ITERATIONS = 1 / 16, 30, 4, 40
# The gap down to which float32 arithmetic is sound, and down to which it can follow separation.
FLOAT32_GAP, DIVERGING_GAP = 100 * torch.finfo(torch.float32).eps ** 2, 1e-8
# Dense passes over many classes are bound by arithmetic, so their float32 copy may be this large.
LARGEST_COPY = 2**28
# A Hessian with a smaller pivot than this leaves the coefficients under seven digits.
WEAK_PIVOT = 1e-10


class RegressionFit:
    """Runs on the first rank.

    Attributes:
        notes: warnings for the user.
        goal: the tolerance that purchases look ahead to.
        exact: whether the fit starts with the Gram matrix of all rows.
    """

    def __init__(
        self, problem: Regression, progress: Progress, tolerance: float | None, carry: Carry | None = None
    ) -> None:
        self.carry = carry
        self.problem, self.data, model, rows = problem, problem.data, problem.model, problem.data.rows
        self.notes, self.gram = ([], None) if model.l1 or model.l2 else hold_collinear_columns(problem)
        tall = model.columns <= problem.survey.rows
        self.exact = self.gram is not None or (rows.quadratic and tall and problem.can_afford_gram())
        self.can_diverge = rows.saturates and not model.l1 and not model.l2
        problem.separated_below = self.data.least_mistake() if self.can_diverge else 0.0
        if tolerance is None:
            tolerance = default_tolerance(problem.survey.work * math.prod(rows.output_shape))
            tolerance = max(tolerance, FLOAT32_GAP) if problem.whole.dtype == torch.float32 else tolerance
        self.solver, self.goal = Solver(problem, progress), tolerance
        if carry is not None:
            self.solver.buyer.fits = SHARING_FITS

    def run(self, warm_start: bool) -> tuple[Result, list[str]]:
        problem, progress = self.problem, self.solver.progress
        if problem.survey.lacks_a_class:
            self.solver.start(problem.one_class_theta() if progress.max_iter else problem.present_theta())
            stop = Stop(Status.CONVERGED, "")
        else:
            stop = self._approach(warm_start) or self._solve(self.goal, final=True)
        if self._ridge_is_too_weak(stop):
            stop = self._solve_recombined() or stop
        while stop.status.converged and not self.data.rows.convex and self._leave_saddle():
            stop = self._solve(self.goal, final=True)
        if self.carry is not None:
            self.carry.take(self.solver, problem)
        estimate = problem.estimate(self.solver.point)
        if stop.status is Status.UNBOUNDED:
            stop = with_culprits(stop, problem, estimate, problem.spreads)
        if problem.present is not None and (stop.status.converged or stop.status is Status.UNBOUNDED):
            absent = problem.model.absent_classes(problem.present.tolist())
            message = one_class_message(absent, not problem.survey.lacks_a_class)
            stop = Stop(Status.UNBOUNDED, message if stop.status.converged else f"{stop.message} {message}")
        return progress.finish(stop, self.solver.point, estimate), self.notes

    def _ridge_is_too_weak(self, stop: Stop) -> bool:
        """Whether the columns are nearly collinear in spite of it. With no penalty that is tested first."""
        problem, ended = self.problem, stop.status in (Status.STOPPED, Status.NON_FINITE, Status.UNBOUNDED)
        weak = problem.singular or self.solver.preconditioner.least_pivot < WEAK_PIVOT
        suspect = (weak and self.goal < FLOAT32_GAP) or stop.status is Status.LINE_SEARCH_FAILED
        ridged = problem.model.l2 > 0 and problem.l1 is None and not problem.recombined
        return (
            ridged and suspect and not ended and not self.solver.progress.spent and problem.can_afford_gram()
        )

    def _solve_recombined(self) -> Stop | None:
        problem, theta = self.problem, self.problem.user_theta(self.solver.point.theta)
        problem.orthogonalise()
        if not problem.recombined:
            return None
        self.solver = Solver(problem, self.solver.progress)
        self.solver.start(problem.own_theta(theta))
        self.solver.refresh(exact=True)
        return self._solve(self.goal, final=True)

    def _approach(self, warm_start: bool) -> Stop | None:
        """Get near the optimum on a cheaper view, and end on the whole data. Returns a callback's stop."""
        solver, problem, moving = self.solver, self.problem, not self.solver.progress.spent
        if moving and not (self.exact or warm_start) and (sample := self._sample()):
            self._start_on(sample)
            return None
        copy = self._float32_copy()
        solver.look_at(copy or problem.whole, problem.present_theta() if warm_start else problem.null_theta())
        if moving and warm_start and not solver.point.loss <= 2 * problem.survey.null_loss:
            solver.start(problem.null_theta())  # far out, a loss can be too flat to follow
        if self.carry is not None:
            self.carry.give(solver, problem)
        if self.exact and solver.preconditioner is problem.base:
            self._use_gram()
        if copy is None:
            return None
        stop = self._solve(max(self.goal, DIVERGING_GAP if self.can_diverge else FLOAT32_GAP), final=False)
        if self.carry and stop.status.converged and self.goal > DIVERGING_GAP and not self.can_diverge:
            return stop  # a fit that is only scored needs no more digits than float32 has
        solver.look_at(problem.whole)
        return stop if stop.status is Status.STOPPED else None

    def _sample(self) -> View | None:
        problem = self.problem
        view = View(torch.float32, max(SAMPLE_SHARE, SAMPLE_ROWS * problem.free.size / problem.survey.rows))
        cheap = SAMPLE_SAVING * problem.costs.of_pass(view) < problem.costs.of_pass(problem.whole)
        return view if cheap and problem.narrow and problem.bytes_of(view) <= problem.spare_bytes else None

    def _start_on(self, sample: View) -> None:
        """Its optimum is a start, and its curvature a preconditioner, for all the rows."""
        solver, problem = self.solver, self.problem
        gap = problem.free.size / (sample.share * problem.survey.rows)  # about what that optimum leaves
        seen, goal = solver.progress, self.goal
        solver.progress, self.goal = Progress(SAMPLE_ITERATIONS), gap / 30
        solver.look_at(sample, problem.null_theta())
        null_loss, stop = solver.point.loss, self._solve(self.goal, final=False)
        solver.progress, self.goal = seen, goal
        if stop.status.converged:
            pass_cost = problem.costs.of_pass(problem.whole)
            if offer := solver.buyer.best(solver.offers(), gap, goal, solver.drift, pass_cost)[1]:
                solver.buy(offer)
            solver.look_at(problem.whole)
            if solver.point.loss < null_loss:
                return
        solver.use(problem.base)  # the sample is separable, or missed rows that matter
        solver.look_at(problem.whole, problem.null_theta())

    def _float32_copy(self) -> View | None:
        problem, view, several = self.problem, View(torch.float32), self.problem.free.ndim > 1
        if self.exact or problem.l1 is not None or self.data.compiled or not problem.narrow:
            return None
        if problem.stored.sparse and not several:  # its indices set the pace
            return None
        room = max(problem.spare_bytes, LARGEST_COPY * (several and not problem.stored.sparse))
        saves = problem.costs.of_pass(view) < 0.85 * problem.costs.of_pass(problem.whole)
        return view if saves and problem.bytes_of(view) <= room else None

    def _use_gram(self) -> None:
        """As the Hessian with no columns, which for least squares is the Hessian everywhere."""
        problem, center = self.problem, self.problem.base.center
        if problem.free.ndim > 1:
            if offers := [offer for offer in self.solver.offers() if not offer.newton]:
                self.solver.buy(offers[0])
            return

        def hessian(share: float, dtype: torch.dtype) -> Array:
            self.data.weigh_evenly()
            columns, ones = np.flatnonzero(problem.free[:-1]), problem.model.has_intercept
            gram = self.data.gram(columns, center, share, dtype, ones) if self.gram is None else self.gram
            return problem.survey.curvature * gram

        problem.curvature.dtype = problem.whole.dtype if self.gram is None else torch.float64
        self.solver.use(problem.curvature.from_gram(np.flatnonzero(problem.free), center, hessian, 1.0), 0.0)

    def _solve(self, tolerance: float, final: bool) -> Stop:
        model = self.problem.model
        if not (isinstance(model, HuberRegression) and model.estimates_delta):
            return self._solve_fixed_loss(tolerance, final)
        stop = settle_threshold(self.solver, self._solve_fixed_loss, model.spread(), tolerance, final)
        if stop is COLLAPSE:
            self.notes.append(COLLAPSED)
        return stop

    def _solve_fixed_loss(self, tolerance: float, final: bool) -> Stop:
        solver = self.solver
        selects = self.problem.l1 is not None and not self.exact
        if selects and (stop := descend_on_working_sets(solver, self.problem, tolerance, final)):
            return stop
        if not final:
            return solver.descend(tolerance, self.goal)
        return (
            minimise_unless_separated(solver, tolerance) if self.can_diverge else solver.minimise(tolerance)
        )

    def _leave_saddle(self) -> bool:
        """Step along the most negative curvature, if there is any and it lowers the loss."""
        problem, point = self.problem, self.solver.point
        if not problem.can_afford_gram():
            return False
        entries, base = np.flatnonzero(problem.free), problem.base
        self.data.weigh_rows(point.theta, signed=True)
        columns, units = entries[entries < problem.model.columns], base.units[entries]
        gram = self.data.gram(columns, base.center, 1.0, self.data.view.dtype, problem.model.has_intercept)
        hessian = (gram + np.diag(problem.ridge_weights[entries])) * units * units[:, None]
        values, vectors = torch.linalg.eigh(torch.from_numpy(hessian))
        if not len(values) or values[0] > -math.sqrt(problem.eps):
            return False
        u = np.zeros_like(point.theta)
        u[entries] = vectors[:, 0].numpy() * math.sqrt(point.loss)
        for size in 0.25 ** np.arange(8):
            self.solver.start(point.theta + size * base.unwhiten(u))
            if self.solver.point.loss < point.loss * (1 - 100 * problem.eps):
                return True
        self.solver.start(point.theta)
        return False
