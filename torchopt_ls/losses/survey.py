"""A first look at a regression's data, over all ranks, for much less than a fit costs."""

from __future__ import annotations

import math

import numpy as np
import torch

from ..core.ranks import Ranks
from ..core.vector import moved, to_host, widest_dtype
from ..design.matrix import StoredDesign, spans
from ..design.moments import column_moments
from .rows import RowLoss

# Values that estimate the curvature of the model with no columns, and rows that are summed at once.
CURVATURE_VALUES, SUMMED_ROWS = 4096, 2**19


class Survey:
    """Every rank gets the same figures.

    Attributes:
        rows: how many there are.
        weight: their total weight.
        work: as in ``Design``.
        entries: those that are stored.
        center: each column's mean, then 0. Without an intercept, and for a constant column, it is 0.
        squares: each column's mean square about that, then 1 for the intercept; 0 if it adds nothing.
        level: the best linear predictor with no columns.
        curvature: about what a unit of weight has there, for each output.
        null_loss: about the loss there.
        present: for a classifier, which classes have weight.
        lacks_a_class: whether a classifier's intercept has no finite optimum, or it has one class.
    """

    def __init__(self, design: StoredDesign, rows: RowLoss, intercept: bool, ranks: Ranks) -> None:
        own = sum(to_host(rows.select(span).totals()) for span in spans(design.rows, SUMMED_ROWS))
        sizes = [design.rows, _weight(rows, design.rows), design.work, design.entries]
        *totals, self.rows, self.weight, self.work, self.entries = ranks.sum_array(
            np.append(own, sizes)
        ).tolist()
        means, variances = column_moments(design, rows.weights, ranks)
        self.center = np.append(means * (variances > 0) * intercept, 0.0)
        self.squares = np.append(variances if intercept else variances + means**2, intercept)
        self.present = np.array(totals) > 0
        self.lacks_a_class = rows.classifies and (len(totals) < 2 or (intercept and not all(totals)))
        self.level = np.zeros(rows.output_shape)
        if intercept and not self.lacks_a_class:
            self.level = rows.null_predictor(torch.from_numpy(np.array(totals))).numpy()
        self._with_no_columns(design, rows, ranks)

    def _with_no_columns(self, design: StoredDesign, rows: RowLoss, ranks: Ranks) -> None:
        stride = math.ceil(design.rows * self.level.size / CURVATURE_VALUES)
        count = math.ceil(design.rows / stride)
        rows = rows if stride == 1 else rows.select(slice(None, None, stride))
        level = moved(torch.from_numpy(self.level), design.device, design.dtype)
        eta = level.expand(count, *level.shape)
        own = torch.cat(
            [rows.typical_curvature(eta).reshape(count, -1), rows.value_and_slope(eta)[0][:, None]], 1
        )
        sums = ranks.sum_array(
            np.append(to_host(own.sum(dim=0, dtype=widest_dtype(design.device))), _weight(rows, count))
        )
        means = sums / (sums[-1] or 1.0)
        self.curvature = np.where(means[:-2] > 0, means[:-2], 1.0).reshape(self.level.shape)
        self.null_loss = means[-2] * self.weight


def _weight(rows: RowLoss, count: int) -> float:
    return count if rows.weights is None else rows.weights.sum().item()
