"""From near a quantile regression's optimum to the exact fit through as many rows as unknowns."""

from __future__ import annotations

import torch
from torch import Tensor

from .problem import QuantileProblem

# Rows looked at for each unknown. Tied rows add no rank, so some are passed over.
CANDIDATES = 50
# A row adds rank if the earlier ones leave this share of its length.
INDEPENDENT = 1e-7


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
    candidates = Z.rows_at(nearest)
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
