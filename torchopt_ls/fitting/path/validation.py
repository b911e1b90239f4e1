"""Rows that score a fit: a fold, or a validation set that is read as the model read its own rows."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...core.ranks import Ranks, world_size
from ...core.vector import widest_dtype
from ...design.matrix import StoredDesign
from ...inputs import arrays, labels
from ...inputs.row_order import RowOrder
from ...losses.rows import Binomial, Huber, ResidualLoss, RowLoss, Softmax
from ...objectives.linear_model import LinearModel


@dataclass(frozen=True)
class HeldOut:
    design: StoredDesign
    rows: RowLoss

    @classmethod
    def within(cls, model: LinearModel, factors: Tensor) -> HeldOut:
        """The model's own rows, with their weights multiplied."""
        return cls(model.design(), model.row_loss().reweighted(factors))

    def mean_loss(self, model: LinearModel, delta: float | None, ranks: Ranks) -> float:
        """At the model's coefficients and, for Huber's loss, at ``delta`` if that is given."""
        like = model.intercept
        rows = self.rows.to(like.dtype, like.device)
        if isinstance(rows, Huber) and delta:
            rows = replace(rows, delta=delta)
        wide = widest_dtype(like.device)
        totals = torch.zeros(2, dtype=wide, device=like.device)
        if self.design.rows:
            losses = model.map_predictor(
                self.design, lambda eta, span: rows.select(span).value_and_slope(eta)[0]
            )
            totals = torch.stack([losses, rows.weigh(torch.ones_like(losses))]).sum(dim=1, dtype=wide)
        loss, weight = ranks.sum(totals).tolist()
        return loss / weight if weight else math.nan


def read_validation(model: LinearModel, data: Any) -> HeldOut:
    if not isinstance(data, tuple | list) or len(data) not in (2, 3):
        raise ValueError(f"validation must be (X, y) or (X, y, weights), got {type(data).__name__}")
    order = RowOrder()
    X, y, weights = map(order.check, ("X", "y", "weights"), (*data, None))
    try:
        design = model.schema.read(X)
        if not design.rows and world_size() == 1:
            raise ValueError("X has no rows")
        weights = arrays.as_amounts(
            "weights", weights, design.rows, design.device, widest_dtype(design.device)
        )
        return HeldOut(design, _loss_of(model, design, y, weights))
    except ValueError as error:
        raise ValueError(f"In validation, {error}") from error


def _loss_of(model: LinearModel, design: StoredDesign, y: Any, weights: Tensor | None) -> RowLoss:
    own, classes = model.row_loss(), getattr(model, "classes", None)
    if classes is not None:
        y = labels.as_labels("y", y, design.rows)
        counts = getattr(model, "shares", False) or getattr(model, "trials", None) is not None
        shares = (classes == [0, 1] or counts) and y.dtype.kind == "f" and not isinstance(own, Softmax)
        y = y if shares else labels.codes_in("y", y, classes)
    if isinstance(own, Softmax):
        return Softmax(weights, torch.from_numpy(y.copy()).to(design.device), own.classes)
    y = arrays.as_column("y", y, design.rows, design.device, widest_dtype(design.device))
    if isinstance(own, Binomial):
        arrays.refuse_rows("y", (y < 0) | (y > 1), "is neither a label nor a share from 0 to 1")
        return Binomial(weights, y if weights is None else y * weights)
    if not isinstance(own, ResidualLoss):
        raise ValueError(f"the targets of a {type(model).__name__} cannot be read: use folds")
    return replace(own, weights=weights, y=y)
