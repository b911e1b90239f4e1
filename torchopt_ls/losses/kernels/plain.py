"""The data pass in torch operators, a block of rows at a time."""

from __future__ import annotations

from torch import Tensor

from ...core.vector import widest_dtype
from ...design.matrix import Design
from ..rows import RowLoss


def data_pass(
    design: Design, rows: RowLoss, coef: Tensor, intercept: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    if design.dtype != coef.dtype:
        coef, intercept = coef.to(design.dtype), intercept.to(design.dtype)
    coef = design.laid_out(coef)
    wide, totals = widest_dtype(design.device), None
    for span, block in design.blocks(intercept.numel()):
        values, slopes = rows.select(span).value_and_slope(block.affine(coef, intercept))
        parts = values.sum(dtype=wide), block.transposed_times(slopes), slopes.sum(dim=0)
        if totals is None:
            totals = parts if design.dtype == wide else (parts[0], parts[1].to(wide), parts[2].to(wide))
        else:
            for total, part in zip(totals, parts, strict=True):
                total += part
    assert totals is not None
    return totals
