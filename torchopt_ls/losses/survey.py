"""A first look at a regression's targets, over all ranks, for much less than a fit costs."""

from __future__ import annotations

import math

import numpy as np
import torch

from ..core.vector import moved, to_host, widest_dtype
from ..design.matrix import spans
from .data import Data
from .row_loss import RowLoss

# Values that estimate the curvature of the model with no columns, and rows that are summed at once.
CURVATURE_VALUES, SUMMED_ROWS = 4096, 2**19
# Beside an offset, the best intercept is found by at most so many Newton steps, of at most this length.
LEVEL_STEPS, LONGEST_STEP = 30, 2.0


class Survey:
    """Every rank gets the same figures.

    Attributes:
        rows: how many there are.
        weight: their total weight.
        work: as in ``Design``.
        entries: those that are stored.
        level: the best intercept with no columns. It is not finite where there is none.
        curvature: about what a unit of weight has there, for each output.
        null_loss: about the loss there.
        present: for a classifier, which classes have weight.
        lacks_a_class: whether the intercept has no finite optimum, or a classifier has one class.
    """

    def __init__(self, data: Data, intercept: bool) -> None:
        design, rows = data.design, data.all_rows
        own = sum(to_host(rows.select(span).totals()) for span in spans(design.rows, SUMMED_ROWS))
        sizes = [design.rows, _weight(rows, design.rows), design.work, design.entries]
        sums = data.ranks.sum_array(np.append(own, sizes))
        *totals, self.rows, self.weight, self.work, self.entries = sums.tolist()
        self.present = np.array(totals) > 0
        self.level = np.zeros(rows.output_shape)
        if intercept:
            self.level = rows.null_predictor(torch.from_numpy(np.array(totals))).numpy()
        self.lacks_a_class = rows.saturates and (len(totals) < 2 or not np.isfinite(self.level).all())
        if intercept and data.all_offsets is not None and not self.lacks_a_class:
            self.level = np.array(self._level_beside_offset(data.in_float64()))
        self._with_no_columns(data)

    @property
    def mass(self) -> np.ndarray:
        """For each output, about the total curvature of the rows at ``level``."""
        return np.asarray(self.weight * self.curvature)

    def _level_beside_offset(self, data: Data) -> float:
        rows, offset = data.rows, data.offset
        assert offset is not None
        level = float(self.level) - data.ranks.sum(rows.weigh(offset).sum()).item() / self.weight
        for _ in range(LEVEL_STEPS):
            eta = offset + level
            sums = rows.value_and_slope(eta)[1].sum(), rows.typical_curvature(eta).sum()
            slope, curvature = data.ranks.sum(torch.stack(sums))
            step = (slope / curvature).nan_to_num(LONGEST_STEP).clamp(-LONGEST_STEP, LONGEST_STEP).item()
            level -= step
            if abs(step) < 0.2:
                break
        return level

    def _with_no_columns(self, data: Data) -> None:
        design, offset = data.design, data.all_offsets
        # Exposures may differ so widely that a sample would miss the rows that matter.
        stride = math.ceil(design.rows * self.level.size / CURVATURE_VALUES) if offset is None else 1
        count = math.ceil(design.rows / stride)
        rows = data.all_rows if stride == 1 else data.all_rows.select(slice(None, None, stride))
        level = moved(torch.from_numpy(self.level), design.device, design.dtype)
        eta = level.expand(count, *level.shape) if offset is None else level + offset
        each = torch.column_stack([rows.typical_curvature(eta), rows.value_and_slope(eta)[0]])
        own = to_host(each.sum(dim=0, dtype=widest_dtype(design.device)))
        sums = data.ranks.sum_array(np.append(own, _weight(rows, count)))
        means = sums / (sums[-1] or 1.0)
        self.curvature = np.where(means[:-2] > 0, means[:-2], 1.0).reshape(self.level.shape)
        self.null_loss = means[-2] * self.weight


def _weight(rows: RowLoss, count: int) -> float:
    return count if rows.weights is None else rows.weights.sum().item()
