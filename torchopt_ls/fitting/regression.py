"""A regression as the solver sees it: a summed row loss, its start and its cheapest preconditioner."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..core.leader import Leader
from ..core.vector import float64_device, moved, to_host
from ..design.host import Array, dot, product
from ..design.matrix import Design
from ..design.standardise import LARGE_OFFSET
from ..losses.data import Data, View
from ..losses.rows import Huber, Softmax
from ..losses.survey import Survey
from ..objectives.huber import HuberRegression
from ..objectives.linear_model import LinearModel
from . import costs
from .curvature import RegressionCurvature
from .preconditioners.diagonal import Preconditioner
from .problem import Offer, SmoothProblem
from .progress import Estimate, Iterate
from .proximal import least_penalised_shift, penalty_change, subgradient

# With a trace of curvature in Huber's outliers, a Newton step exists however few rows are inliers.
OUTLIER_SHARE = 1e-8
# A copy of the data may take this many bytes, or this share of the data's own.
SPARE_BYTES, SPARE_SHARE = 40e6, 1 / 6
# The most by which a diagonal is suspected of overstating the curvature.
LARGEST_DOUBT = 1e6
# float32 cannot sum the squares of a column whose variance is past this, or under its inverse.
FLOAT32_RANGE = 1e22
# A Gram matrix of all rows is made up to this many columns, if it costs no more than so many passes.
MOST_COLUMNS, MOST_PASSES = 4096, 1000
# The intercept of a class that never occurs, whose probability is then under rounding.
NEVER = -40.0


class Regression(SmoothProblem):
    """Every rank builds one, and the first solves it.

    Attributes:
        origin: ``theta`` is for the columns less this, which is 0 unless a column lies far from 0.
        present: if a class has no weight, which have. ``theta`` is for those alone.
        recombined: whether it is for other columns, since the user's are nearly collinear.
        whole: the view of all the data, on which the fit ends.
        narrow: whether float32 can hold the data, and is worth its conversions.
    """

    recombined = False

    def __init__(
        self, model: LinearModel, leader: Leader, warm_start: bool, copies: list[Design] | None = None
    ) -> None:
        self.model, (design, rows) = model, model.rows_to_fit()
        if isinstance(model, HuberRegression) and isinstance(rows, Huber):
            delta = model.first_delta() if model.estimates_delta and not warm_start else rows.delta
            rows = replace(rows, delta=delta, outlier_share=OUTLIER_SHARE)
        survey = Survey(design, rows, model.has_intercept, leader.ranks, warm_start)
        self.present = survey.present if survey.lacks_a_class else None
        if isinstance(rows, Softmax) and survey.lacks_a_class and survey.present.sum() > 1:
            rows = rows.among(torch.from_numpy(survey.present))
            survey = Survey(design, rows, model.has_intercept, leader.ranks, warm_start)
        self.stored, self.survey = design, survey
        self.means, self.spreads = survey.center, np.sqrt(survey.squares[:-1])  # of the user's columns
        self.spare_bytes = max(SPARE_BYTES, SPARE_SHARE * self.bytes_of(View(design.dtype)))
        passes = 40 if design.sparse else 5  # sparse data has too many columns to sample
        self.data = leader.of(
            Data(design, rows, leader.ranks, self.spare_bytes, passes, self._far_means(), copies)
        )
        self.staleness *= not rows.quadratic
        self._describe(survey)

    def _far_means(self) -> Tensor | None:
        far = self.means**2 > LARGE_OFFSET[self.stored.dtype] ** 2 * self.survey.squares
        if not far.any():
            return None
        return moved(torch.from_numpy(self.means * far)[:-1], self.stored.device, self.stored.dtype)

    def _describe(self, survey: Survey) -> None:
        """Take stock of the columns that are fitted."""
        self.survey, shift = survey, self.data.whole.shift
        self.origin = np.zeros(len(self.means)) if shift is None else np.append(to_host(shift), 0.0)
        self.free = np.tile(survey.squares > 0, (*self.data.rows.output_shape, 1))
        calls = costs.CALL * (2 if self.model.l1 else 1)
        self.costs = costs.Costs(survey.rows, survey.work, self.free.shape, calls, self.data.compiled)
        self._choose_dtypes()
        self._penalise()

    def orthogonalise(self) -> dict[int, list[int]]:
        """By a QR factorisation: recombine nearly collinear columns, and hold the dependent ones at 0."""
        center = self.means[:-1] if self.model.has_intercept else None
        dependent, survey = self.data.orthogonalise(center, self.model.l2)
        if survey is not None:
            self.recombined = True
            self._describe(survey)
        self.free[..., list(dependent)], self.base.center[list(dependent)] = False, 0.0
        return dependent

    def _choose_dtypes(self) -> None:
        """On a CPU, float64 costs nothing where the calls outweigh the arithmetic, or the passes are few."""
        squares = self.survey.squares[self.survey.squares > 0]
        in_range = squares.min(initial=1) > 1 / FLOAT32_RANGE and squares.max(initial=1) < FLOAT32_RANGE
        tiny = self.costs.of_pass(View(torch.float64)) < 1.5 * self.costs.calls
        in_range &= self.model.intercept.dtype == self.stored.dtype and not self.recombined
        self.narrow = bool(in_range) and not (self.data.on_host and (tiny or self.data.rows.quadratic))
        self.whole = View(self.stored.dtype if self.narrow else torch.float64)

    def _penalise(self) -> None:
        survey, l1, l2 = self.survey, self.model.l1, self.model.l2
        slopes, center = np.arange(len(self.origin)) < self.model.columns, survey.center - self.origin
        self.ridge_weights, self.l1 = l2 * slopes, l1 * slopes * self.free if l1 else None
        squares, mass = (
            np.where(survey.squares > 0, survey.squares, 1.0),
            survey.weight * survey.curvature[..., None],
        )
        self.stiffness = mass * (squares + center**2)
        if l2 and not l1 and self.model.columns > survey.rows:
            # The optimum lies in the span of the rows, and one common scale keeps the iterates there.
            squares[:-1] = np.maximum(squares[:-1], np.sort(squares[:-1])[-int(survey.rows // 2) - 1])
        diagonal = mass * squares + self.ridge_weights
        doubt = min(diagonal[..., :-1].max(initial=l2) / l2, LARGEST_DOUBT) if l2 else LARGEST_DOUBT
        self.base = Preconditioner(diagonal, center, diagonal.ndim > 1 and not l1, doubt)
        dtype = torch.float32 if self.narrow else torch.float64
        self.curvature = RegressionCurvature(self, l2, dtype, self.stored.sparse and not self.recombined)

    @property
    def ordinary_loss(self) -> float:
        return self.survey.weight * self.data.rows.ordinary_loss

    def bytes_of(self, view: View) -> float:
        share = view.share * view.kept(self.model.columns)
        return self.survey.entries * share * self.stored.entry_bytes(view.dtype)

    def can_afford_gram(self) -> bool:
        cost = costs.of_gram(self.survey.rows, self.model.columns, torch.float64)
        return self.model.columns <= MOST_COLUMNS and cost <= MOST_PASSES * self.pass_cost()

    def ridge(self, theta: Array) -> Array:
        return self.ridge_weights * theta

    def improved(self, point: Iterate) -> Iterate:
        """A shift common to all classes changes only the penalty, so the best one has a closed form."""
        if self.l1 is None or point.theta.ndim == 1:
            return point
        shift = np.zeros(point.theta.shape[1])
        shift[:-1] = least_penalised_shift(point.theta[:, :-1], self.model.l1, self.model.l2)
        pull, step = self.ridge(shift), np.broadcast_to(shift, point.theta.shape)
        change = penalty_change(point.theta, step, self.l1) + dot(pull, (point.theta + shift / 2).sum(axis=0))
        return Iterate(point.theta + shift, point.loss + change, point.gradient + pull)

    def offers(self, entries: Array) -> list[Offer]:
        return self.curvature.offers(entries)

    def names(self) -> list[str]:
        return self.model.names()

    def null_theta(self) -> Array:
        """The best fit with no columns."""
        theta = np.zeros(self.free.shape)
        theta[..., -1] = self.survey.level
        return theta

    def present_theta(self) -> Array:
        theta = to_host(self.model.coefficient_table())
        return self.own_theta(theta if theta.shape == self.free.shape else theta[self.present])

    def own_theta(self, theta: Array) -> Array:
        """From a table for the user's columns."""
        theta = self._converted(self.data.whole.own_coefficients, theta) * self.free
        return theta - theta.mean(axis=0) if self.base.sum_zero else theta

    def user_theta(self, theta: Array) -> Array:
        return self._converted(self.data.whole.user_coefficients, theta)

    def _converted(self, convert: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]], table: Array) -> Array:
        if not (self.recombined or self.origin.any()):
            return table
        there = torch.from_numpy(table).to(float64_device(self.stored.device))
        slopes, level = convert(there[..., :-1], there[..., -1])
        return to_host(torch.cat([slopes, level[..., None]], dim=-1))

    def estimate(self, point: Iterate) -> Estimate:
        theta, columns = self.user_theta(point.theta), self.data.whole
        gradient = self._converted(
            lambda slopes, level: (columns.user_gradient(slopes, level), level), point.gradient
        )
        stored = theta.astype(np.float32).astype(np.float64) if self.stored.dtype == torch.float32 else theta
        intercept = theta[..., -1] + product(theta - stored, self.means)  # makes up for that rounding
        intercept = intercept - intercept.mean() if intercept.ndim else intercept
        gradient = self.free * (gradient if self.l1 is None else subgradient(theta, gradient, self.l1))
        if self.present is not None:
            stored, intercept, gradient = self._with_absent_classes(self.present, stored, intercept, gradient)
        estimate = Estimate({"coef": stored[..., :-1]}, {"coef": gradient[..., :-1]})
        if self.model.has_intercept:
            estimate.values["intercept"], estimate.gradients["intercept"] = intercept, gradient[..., -1]
        if isinstance(self.model, HuberRegression) and isinstance(self.data.rows, Huber):
            estimate.values["delta"] = np.array(self.data.rows.delta)
        return estimate

    def _with_absent_classes(self, present: Array, *fitted: Array) -> list[Array]:
        """The slopes, intercepts and gradient for all classes, from those for the fitted ones."""
        if len(fitted[0]) == len(present) or fitted[0].ndim == 1:
            return list(fitted)
        tables = [np.full((len(present), *part.shape[1:]), NEVER * (part.ndim == 1)) for part in fitted]
        for table, part in zip(tables, fitted, strict=True):
            table[present] = part
        return tables

    def one_class_theta(self) -> Array:
        """Where only one class occurs, the parameters that always predict it."""
        theta, present = np.zeros(self.free.shape), self.survey.present
        theta[..., -1] = NEVER * ~present if theta.ndim > 1 else NEVER * (-1 if present[0] else 1)
        return theta * self.free
