"""Rows that score a fit: a fold, or a validation set that is read as the model read its own rows."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ...core.ranks import Ranks, world_size
from ...core.vector import widest_dtype
from ...inputs import arrays
from ...inputs.row_order import RowOrder
from ...losses.data import Data
from ...objectives.linear_model import LinearModel
from ..structured import solver_modes


def held_out_rows(model: LinearModel, factors: Tensor) -> Data:
    """The model's own, with their weights multiplied."""
    return Data.of(model.design(), model.row_loss().reweighted(factors), model.row_offset, Ranks())


def mean_loss(data: Data, model: LinearModel, settings: dict[str, float], ranks: Ranks) -> float:
    """At the model's coefficients, and with those settings of the loss."""
    data = (data.in_float64() if model.intercept.dtype == torch.float64 else data).retuned(settings)
    totals = torch.zeros(2, dtype=widest_dtype(data.design.device), device=data.design.device)
    with solver_modes(data.design.device):
        for _, rows, eta in data.blocks(model.coefficient_table()) if data.design.rows else ():
            losses = rows.value_and_slope(eta)[0]
            totals = totals + torch.stack([losses, rows.weigh(torch.ones_like(losses))]).sum(
                dim=1, dtype=totals.dtype
            )
        loss, weight = ranks.sum(totals).tolist()
    return loss / weight if weight else math.nan


def read_validation(model: LinearModel, given: Any) -> Data:
    if not isinstance(given, tuple | list) or len(given) not in (2, 3, 4):
        raise ValueError(
            f"validation must be (X, y), and then any weights and offset, got {type(given).__name__}"
        )
    order = RowOrder()
    X, y, weights, offset = map(order.check, ("X", "y", "weights", "offset"), (*given, None, None))
    try:
        design = model.schema.read(X)
        if not design.rows and world_size() == 1:
            raise ValueError("X has no rows")
        weights = arrays.as_amounts(
            "weights", weights, design.rows, design.device, widest_dtype(design.device)
        )
        rows = model.row_loss().for_targets(model.read_targets(y, design), weights)
        offset = model.offset_for(X, offset, design.rows)
        return Data.of(design, rows, None if offset is None else offset.to(design.device), Ranks())
    except ValueError as error:
        raise ValueError(f"In validation, {error}") from error
