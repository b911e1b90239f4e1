"""One pass over the data: the summed loss, and its gradient in the coefficients and intercept.

``plain`` does it with torch operators, for any loss and device. ``compiled`` is its twin in C.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ...design.matrix import Design
from ..rows import RowLoss
from . import plain
from .compiled import compiled_pass

# With fewer entries, one compiled pass does not repay setting it up.
LEAST_WORK = 2**16


def data_pass(
    design: Design, rows: RowLoss, coef: Tensor, intercept: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """A single pass, by the faster of the two. All three results have the device's widest dtype."""
    compiled = compiled_pass(design, rows) if design.work >= LEAST_WORK else None
    if compiled is None:
        return plain.data_pass(design, rows, coef, intercept)
    value, sums = compiled(torch.cat([coef, intercept[None]]).numpy(force=True))
    gradient = torch.from_numpy(sums)
    return gradient.new_tensor(value), gradient[:-1], gradient[-1]
