"""One pass over the data: the summed loss, and its gradient in the coefficients and intercept.

``data_pass`` is the whole interface. ``plain`` does it with torch operators, for any loss and
device. ``fused`` is its twin for large logistic models on a CPU, and needs Numba.
"""

from __future__ import annotations

import functools
import importlib
import warnings
from types import ModuleType

from torch import Tensor

from ...design.matrix import DenseDesign, Design
from ...design.sparse import SparseDesign
from ..rows import Binomial, RowLoss
from . import plain

# Entries from which a fit repays the half second that Numba takes to load.
FUSED_DENSE = 10**7
FUSED_SPARSE = 10**6

_failures: list[Exception] = []  # after one, the process does without Numba


def data_pass(
    design: Design, rows: RowLoss, coef: Tensor, intercept: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """All three results are float64."""
    fused = _fused() if is_fused(design, rows) else None
    if fused is not None:
        try:
            return fused.data_pass(design, rows, coef, intercept)
        except Exception as error:  # Numba reads and writes its cache at the first call
            _failures.append(error)
            warnings.warn(
                f"Numba's kernel could not be loaded ({error!r}), so torch's is used. "
                "Delete its cache, or set NUMBA_CACHE_DIR to a folder that can be written.",
                RuntimeWarning,
                stacklevel=2,
            )
    return plain.data_pass(design, rows, coef, intercept)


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
    return large and not _failures and _fused() is not None


@functools.cache
def _fused() -> ModuleType | None:
    try:
        return importlib.import_module(".fused", __name__)
    except ImportError:
        return None
