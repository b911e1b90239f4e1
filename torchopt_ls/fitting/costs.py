"""What each kind of work costs. It is counted and never timed, so that results repeat.

The unit is about a nanosecond on two cores, and only the ratios matter.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

from ..losses.data import View

CALL = 5e5  # the operator calls of one iteration, however small
BYTE = 0.13  # reading a byte of data
PRODUCT = 0.0075  # a multiplication in a large matrix product, for each byte of a number
ENTRY = 25.0  # the loss of one row and output, or the solver's algebra on one parameter


@dataclass
class Costs:
    """For data of so many ``rows`` and so much ``work``, and parameters of that ``shape``."""

    rows: float
    work: float
    shape: tuple[int, ...]
    calls: float = CALL
    compiled: bool = False  # a pass then reads the data once, and not twice

    def of_pass(self, view: View) -> float:
        outputs = math.prod(self.shape[:-1])
        reading = self.work * view.kept(self.shape[-1]) * view.dtype.itemsize * (BYTE + 4 * PRODUCT * outputs)
        reading /= 1 + self.compiled
        return (
            self.calls + view.share * (reading + ENTRY * self.rows * outputs) + ENTRY * math.prod(self.shape)
        )


def of_gram(rows: float, size: int, dtype: torch.dtype) -> float:
    return rows * size * dtype.itemsize * PRODUCT * (size + 130)  # the constant is for the copies


def of_factors(size: int, count: int = 1) -> float:
    """Cholesky's, with the copies made on the way."""
    return CALL + count * size * size * (4 * PRODUCT * size + ENTRY / 2)
