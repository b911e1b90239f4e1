"""A quantile regression as a linear programme, and its vertices."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ...design.matrix import DenseDesign
from ...losses.rows import Pinball
from ...losses.standardised import Standardised

# Rows looked at for each unknown. Tied rows add no rank, so some are passed over.
CANDIDATES = 50
# A row adds rank if the earlier ones leave this share of its length.
INDEPENDENT = 1e-7


@dataclass(frozen=True)
class QuantileProblem:
    """``sum(rows(Z theta)) + sum(ridge * theta^2) / 2``."""

    Z: Standardised | DenseDesign
    rows: Pinball
    ridge: Tensor
    has_ridge: bool

    def value_and_gradient(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        values, slopes = self.rows.value_and_slope(self.Z.times(theta))
        pull = self.ridge * theta
        return values.sum() + pull.dot(theta) / 2, self.Z.transposed_times(slopes) + pull


def nearest_vertex(loss: QuantileProblem, theta: Tensor) -> tuple[Tensor, bool] | None:
    """The fit through the nearest independent rows, and whether its duals prove it optimal."""
    Z, rows = loss.Z, loss.rows
    if not len(theta) or loss.has_ridge:  # a ridge's optimum is no vertex
        return None
    weights = rows.weigh(torch.ones_like(rows.y))
    distances = (rows.y - Z.times(theta)).abs().masked_fill(weights == 0, torch.inf)
    nearest = distances.topk(
        min(CANDIDATES * len(theta), int(weights.count_nonzero())), largest=False
    ).indices
    candidates = Z.dense_rows(nearest)
    chosen = _independent_rows(candidates)
    if chosen is None:
        return None
    basis, through = candidates[chosen], nearest[chosen]
    vertex = torch.linalg.solve(basis, rows.y[through])
    slopes = rows.value_and_slope(Z.times(vertex))[1].index_fill_(0, through, 0.0)
    duals = torch.linalg.solve(basis.T, Z.transposed_times(slopes)) / weights[through]
    return vertex, bool(((duals >= rows.quantile - 1) & (duals <= rows.quantile)).all())


def _independent_rows(matrix: Tensor) -> list[int] | None:
    """The first rows that together have full rank, by Gram-Schmidt."""
    unknowns = matrix.shape[1]
    for count in (2 * unknowns, len(matrix)):
        left, lengths = matrix[:count].clone(), matrix[:count].norm(dim=1)
        chosen: list[int] = []
        while len(chosen) < unknowns and len(fresh := (left.norm(dim=1) > INDEPENDENT * lengths).nonzero()):
            chosen.append(int(fresh[0]))
            unit = left[chosen[-1]] / left[chosen[-1]].norm()
            left -= left.mv(unit)[:, None] * unit
        if len(chosen) == unknowns:
            return chosen
    return None
