"""A regression as the solver sees it: a summed row loss, its start and its cheapest preconditioner."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from ..core.leader import Leader
from ..core.vector import moved, to_host
from ..design.host import Array, product
from ..design.matrix import StoredDesign
from ..design.standardise import LARGE_OFFSET
from ..losses.data import Data, View
from ..losses.rows import Huber
from ..losses.survey import Survey
from ..objectives.huber import HuberRegression
from ..objectives.linear_model import LinearModel
from . import costs
from .curvature import RegressionCurvature
from .preconditioners.diagonal import Preconditioner
from .problem import Offer, SmoothProblem
from .progress import Estimate, Iterate
from .proximal import subgradient
from .sharding import rows_of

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


class Regression(SmoothProblem):
    """Every rank builds one, and the first solves it.

    Attributes:
        origin: ``theta`` is for the columns less this, which is 0 unless a column lies far from 0.
        whole: the view of all the data, on which the fit ends.
        narrow: whether float32 can hold the data, and is worth its conversions.
    """

    def __init__(self, model: LinearModel, leader: Leader, warm_start: bool) -> None:
        self.model, (design, rows) = model, rows_of(model)
        if isinstance(model, HuberRegression) and isinstance(rows, Huber):
            delta = model.first_delta() if model.estimates_delta and not warm_start else rows.delta
            rows = replace(rows, delta=delta, outlier_share=OUTLIER_SHARE)
        self.survey = survey = Survey(design, rows, model.has_intercept, leader.ranks, warm_start)
        self.free, self.stored = np.tile(survey.squares > 0, (*rows.output_shape, 1)), self._shifted(design)
        self.spare_bytes = max(SPARE_BYTES, SPARE_SHARE * self.bytes_of(View(design.dtype)))
        passes = 40 if design.sparse else 5  # sparse data has too many columns to sample
        data = leader.of(Data(self.stored, rows, leader.ranks, self.spare_bytes, passes))
        calls = costs.CALL * (2 if model.l1 else 1)
        super().__init__(data, costs.Costs(survey.rows, survey.work, self.free.shape, calls, data.compiled))
        self.staleness *= not rows.quadratic
        self._choose_dtypes()
        self._penalise()

    def _shifted(self, design: StoredDesign) -> StoredDesign:
        center, self.origin = self.survey.center, np.zeros(design.columns + 1)
        if (far := center**2 > LARGE_OFFSET[design.dtype] ** 2 * self.survey.squares).any():
            design = design.shifted(moved(torch.from_numpy(center * far)[:-1], design.device, design.dtype))
            self.origin[:-1] = 0.0 if design.shift is None else to_host(design.shift)
        return design

    def _choose_dtypes(self) -> None:
        """On a CPU, float64 costs nothing where the calls outweigh the arithmetic, or the passes are few."""
        squares = self.survey.squares[self.survey.squares > 0]
        in_range = squares.min(initial=1) > 1 / FLOAT32_RANGE and squares.max(initial=1) < FLOAT32_RANGE
        tiny = self.costs.of_pass(View(torch.float64)) < 1.5 * self.costs.calls
        in_range &= self.model.intercept.dtype == self.stored.dtype  # or else the target needs float64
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
        self.curvature = RegressionCurvature(self, l2, dtype, self.stored.sparse)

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

    def offers(self, entries: Array) -> list[Offer]:
        return self.curvature.offers(entries)

    def names(self) -> list[str]:
        return self.model.names()

    def hold_at_zero(self, columns: list[int]) -> None:
        self.free[..., columns], self.base.center[columns] = False, 0.0

    def null_theta(self) -> Array:
        """The best fit with no columns."""
        theta = np.zeros(self.free.shape)
        theta[..., -1] = self.survey.level
        return theta

    def present_theta(self) -> Array:
        theta = np.concatenate([to_host(self.model.coef), to_host(self.model.intercept)[..., None]], axis=-1)
        theta[..., -1] += product(theta, self.origin)
        theta *= self.free
        return theta - theta.mean(axis=0) if self.base.sum_zero else theta

    def estimate(self, point: Iterate) -> Estimate:
        theta, gradient = point.theta, point.gradient + point.gradient[..., -1:] * self.origin
        stored = theta.astype(np.float32).astype(np.float64) if self.stored.dtype == torch.float32 else theta
        # The intercept makes up for the rounding of the coefficients.
        intercept = theta[..., -1] - product(stored, self.origin) + product(theta - stored, self.base.center)
        intercept = intercept - intercept.mean() if intercept.ndim else intercept
        gradient = self.free * (gradient if self.l1 is None else subgradient(theta, gradient, self.l1))
        estimate = Estimate({"coef": stored[..., :-1]}, {"coef": gradient[..., :-1]})
        if self.model.has_intercept:
            estimate.values["intercept"], estimate.gradients["intercept"] = intercept, gradient[..., -1]
        if isinstance(self.model, HuberRegression) and isinstance(self.data.rows, Huber):
            estimate.values["delta"] = np.array(self.data.rows.delta)
        return estimate
