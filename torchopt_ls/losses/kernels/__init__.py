"""One pass over the data: the summed loss, and its gradient in the coefficients and intercept.

``data_pass`` is the whole interface. ``plain`` does it with torch operators, for any loss and
device. ``fused`` is its twin for large logistic models on a CPU, and needs Numba.
"""

from __future__ import annotations

import functools
import importlib
from types import ModuleType

from torch import Tensor

from ...design.matrix import DenseDesign, Design
from ...design.sparse import SparseDesign
from ..rows import Binomial, RowLoss
from . import plain

# Entries from which a fit repays the half second that Numba takes to load.
FUSED_DENSE = 10**7
FUSED_SPARSE = 10**6


def data_pass(
    design: Design, rows: RowLoss, coef: Tensor, intercept: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """All three results are float64."""
    kernel = _fused() if is_fused(design, rows) else plain
    assert kernel is not None
    return kernel.data_pass(design, rows, coef, intercept)


def is_fused(design: Design, rows: RowLoss) -> bool:
    if design.device.type != "cpu" or not isinstance(rows, Binomial):
        return False
    if isinstance(design, DenseDesign):
        large = (
            design.rows * design.columns >= FUSED_DENSE
            and 1 in design.matrix.stride()
            and design.shift is None
        )
    else:
        large = isinstance(design, SparseDesign) and len(design.values) >= FUSED_SPARSE
    return large and _fused() is not None


@functools.cache
def _fused() -> ModuleType | None:
    try:
        return importlib.import_module(".fused", __name__)
    except ImportError:
        return None
