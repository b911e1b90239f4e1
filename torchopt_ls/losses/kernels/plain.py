"""The data pass in torch operators. Each block is used twice while it is in cache."""

from __future__ import annotations

import torch
from torch import Tensor

from ...design.matrix import Design
from ..rows import RowLoss


def data_pass(
    design: Design, rows: RowLoss, coef: Tensor, intercept: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    if design.dtype != coef.dtype:
        coef, intercept = coef.to(design.dtype), intercept.to(design.dtype)
    totals = None
    for span, block in design.blocks():
        values, slopes = rows.select(span).value_and_slope(block.times(coef).add_(intercept))
        by_coef = block.transposed_times(slopes).double()
        parts = values.sum(dtype=torch.float64), by_coef, slopes.sum(dim=0, dtype=torch.float64)
        totals = (
            parts if totals is None else (totals[0] + parts[0], totals[1] + parts[1], totals[2] + parts[2])
        )
    assert totals is not None
    return totals
