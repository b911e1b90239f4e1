"""A regression as its solvers see it: the data of all ranks, and the way back to the model."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..core.evaluation.regions import L1Penalty
from ..core.ranks import Ranks
from ..design.features import Features
from ..design.matrix import DenseDesign, Design
from ..design.sparse import SparseDesign
from ..design.standardise import original, penalty_weights, whole_center
from ..losses.rows import Huber, RowLoss, Softmax
from ..losses.summed import LinearLoss
from ..objectives.huber import HuberRegression, ScaleSearch
from ..objectives.linear_model import LinearModel
from .inner import Inner

# Rows that estimate the mean curvature of the model with no columns.
CURVATURE_ROWS = 4096
# With a trace of curvature in the outliers, a Newton step exists however few rows are inliers.
OUTLIER_SHARE = 1e-8


class Setting:
    def __init__(self, model: LinearModel, ranks: Ranks) -> None:
        self.model, self.ranks = model, ranks
        self.design, self.intercept = model.design(), model.has_intercept
        self.l1, self.l2, self.eps = model.l1, model.l2, torch.finfo(self.design.dtype).eps
        self.rows, self.scale_search = model.row_loss(), None
        if not self.design.rows:  # an empty shard takes part as one row of no weight
            self.design, self.rows = _blank_row(self.design, self.rows)
        if isinstance(self.rows, Softmax):
            self.rows = replace(self.rows, reduced=True)
        if isinstance(model, HuberRegression) and model.estimates_delta:
            self.rows = replace(model.row_loss(), delta=model.first_delta())
            self.scale_search = ScaleSearch(self.eps**0.6)
        if isinstance(self.rows, Huber):
            self.rows = replace(self.rows, outlier_share=OUTLIER_SHARE)
        totals = self.rows.totals()
        weight = (
            self.design.rows
            if self.rows.weights is None
            else self.rows.weights.sum(dtype=torch.float64).item()
        )
        self.totals, sizes = ranks.sum_all(totals, totals.new_tensor([self.design.rows, weight]))
        self.count, self.total_weight = sizes.tolist()

    @property
    def can_diverge(self) -> bool:
        return self.rows.saturates and not self.l1 and not self.l2

    def loss(self, features: Features, rows: RowLoss | None = None) -> LinearLoss:
        rows = rows or self.rows.to(features.design.dtype)
        features = replace(features, outputs=rows.output_shape)
        assert features.multiplier is not None
        if not self.l2 and features.multiplier.all():
            return LinearLoss(features, rows)
        # A column that is held out gets a curvature of its own, so that no Hessian is singular.
        held_out = penalty_weights(
            replace(features, multiplier=(features.multiplier == 0).double()), self.total_weight, 1
        )
        return LinearLoss(features, rows, penalty_weights(features, self.l2, 2) + held_out)

    def lasso(self, features: Features) -> Tensor | None:
        return penalty_weights(features, self.l1, 1) if self.l1 else None

    def null_level(self) -> Tensor:
        level = self.rows.null_predictor(self.totals)
        return level if self.intercept else torch.zeros_like(level)

    def null_theta(self, features: Features) -> Tensor:
        """The best fit with no columns."""
        level = self.null_level()
        return features.join(level.new_zeros((*level.shape, self.design.columns)), level)

    def null_curvature(self) -> float:
        """About how much curvature a unit of weight has there."""
        level = self.null_level()
        if isinstance(self.rows, Softmax):
            return replace(self.rows, weights=None).curvature(level[None])[0].diagonal().mean().item()
        stride = max(self.design.rows // CURVATURE_ROWS, 1)
        rows = self.rows.select(slice(None, None, stride)).to(torch.float64)
        ones = level.new_ones(len(range(0, self.design.rows, stride)))
        eta = level * ones
        bend, weight = self.ranks.sum(
            torch.stack([rows.curvature(eta).abs().sum(), rows.weigh(ones).sum()])
        ).tolist()
        return bend / weight if bend > 0 else 1.0

    def adopt_scale(self, rows: RowLoss) -> None:
        """Carry a re-estimated Huber threshold on to the next phase."""
        if isinstance(rows, Huber) and isinstance(self.rows, Huber):
            self.rows = replace(self.rows, delta=rows.delta)

    @torch.no_grad()
    def publish(self, inner: Inner) -> Tensor:
        """Write the inner solution into the model. Returns the (sub)gradient in the model's units."""
        features, rows, model = inner.loss.features, inner.loss.rows, self.model
        theta, gradient = inner.theta(), inner.theta_gradient()
        if inner.lasso is not None:
            gradient = L1Penalty(inner.lasso).steepest(theta, gradient)
        coef, intercept = original(features, theta)
        by_slopes, by_level = features.split(gradient)
        assert features.multiplier is not None
        by_coef = by_slopes / features.multiplier + by_level[..., None] * whole_center(features)
        by_coef = by_coef.masked_fill(features.multiplier == 0, 0)
        if isinstance(rows, Softmax):
            basis = rows.basis(coef).T
            coef, intercept, by_coef, by_level = (
                basis @ part for part in (coef, intercept, by_coef, by_level)
            )
        model.assign(coef, intercept)
        for parameter, part in zip(model.parameters(), (by_coef, by_level), strict=False):
            parameter.grad = part.to(parameter.dtype)
        if isinstance(rows, Huber) and isinstance(model, HuberRegression):
            model.delta.fill_(rows.delta)
        return features.join(by_coef, by_level)


def _blank_row(design: Design, rows: RowLoss) -> tuple[Design, RowLoss]:
    rows = rows.blank(torch.zeros(1, dtype=design.dtype, device=design.device))
    if isinstance(design, SparseDesign):
        return replace(design, starts=design.starts.new_zeros(2)), rows
    return DenseDesign(torch.zeros((1, design.columns), dtype=design.dtype, device=design.device)), rows
