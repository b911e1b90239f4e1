"""One pass over the data: the summed loss, and its gradient in the coefficients and intercept.

``data_pass`` is the whole interface. ``plain`` does it with torch operators, for any loss and
device. ``fused`` is its twin for large logistic models on a CPU, and needs Numba.
"""

from __future__ import annotations

import functools
import importlib
import sys
import warnings
from types import ModuleType

import torch
from torch import Tensor

from ...design.matrix import DenseDesign, Design
from ...design.sparse import SparseDesign
from ..rows import Binomial, RowLoss
from . import plain

# Work is counted in entries of a dense matrix, as in ``Design.work``.
# Under this much in a pass, starting threads costs more than the compiled loops save.
LEAST_WORK = 2**20
# Over this much work they save the time that Numba takes to load, and to compile if it has no cache.
LOAD_WORK, COMPILE_WORK = 8e8, 4e9
# About the passes that a general optimiser makes.
MANY_PASSES = 100

_failures: list[Exception] = []  # after one, the process does without Numba
_work_done = 0.0  # by passes that the compiled loops could have made


def data_pass(
    design: Design, rows: RowLoss, coef: Tensor, intercept: Tensor, compiled: bool | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """All three results have the device's widest dtype.

    Left out, ``compiled`` depends on the size alone, so that a run repeats bit for bit.
    """
    global _work_done
    if not has_compiled_loop(design, rows):
        return plain.data_pass(design, rows, coef, intercept)
    _work_done += design.work
    compiled = MANY_PASSES * design.work >= LOAD_WORK if compiled is None else compiled
    if compiled and not _failures and (fused := _fused()) is not None:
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


def has_compiled_loop(design: Design, rows: RowLoss) -> bool:
    if design.work < LEAST_WORK or design.device.type != "cpu" or type(rows) is not Binomial:
        return False
    if isinstance(design, DenseDesign):
        matrix = design.matrix
        # The loops work in float64, so in float32 torch is as quick unless the rows are long.
        gains = design.dtype == torch.float64 or (matrix.stride(1) == 1 and design.columns >= 64)
        return gains and matrix.is_cpu and 1 in matrix.stride() and design.shift is None
    return isinstance(design, SparseDesign) and design.values.is_cpu


def compiling_pays(design: Design, rows: RowLoss, passes: int) -> bool:
    """Whether a fit of about so many passes should use the compiled loops.

    A first fit loads Numba only if it repays even the compiling. After that it is loaded once
    the fits of this process would, together, have repaid the loading.
    """
    if not has_compiled_loop(design, rows):
        return False
    ahead = passes * design.work
    repaid = ahead >= COMPILE_WORK or (_work_done + ahead >= LOAD_WORK and 2 * _work_done >= ahead)
    return (repaid or f"{__name__}.fused" in sys.modules) and not _failures and _fused() is not None


@functools.cache
def _fused() -> ModuleType | None:
    try:
        return importlib.import_module(".fused", __name__)
    except ImportError:
        return None
