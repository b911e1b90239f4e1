"""The data pass in torch operators, a block of rows at a time."""

from __future__ import annotations

from torch import Tensor

from ...core.vector import widest_dtype
from ...design.matrix import Design
from ..row_loss import RowLoss


def data_pass(
    design: Design, rows: RowLoss, coef: Tensor, intercept: Tensor, offset: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    coef = design.laid_out(coef)
    wide, totals = widest_dtype(design.device), None
    for span, block in design.blocks(intercept.numel()):
        eta = block.affine(coef, intercept)
        values, slopes = rows.select(span).value_and_slope(eta if offset is None else eta.add_(offset[span]))
        parts = values.sum(dtype=wide), block.transposed_times(slopes), slopes.sum(dim=0)
        if totals is None:
            totals = parts if design.dtype == wide else (parts[0], parts[1].to(wide), parts[2].to(wide))
        else:
            for total, part in zip(totals, parts, strict=True):
                total += part
    assert totals is not None
    return totals
