"""Fitting a quantile regression, with Portnoy and Koenker's reduction for many rows.

Rows far from the optimal plane matter only by their side of it. Those that a first fit puts
clearly above are merged into one row, and so are those below. The merged loss never exceeds the
true one, and equals it while they keep their sides: so if they do, its optimum is exact.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...core.evaluation.problem import Problem
from ...core.points import Point, Step
from ...core.records import Result, Status
from ...design.features import Features
from ...design.matrix import ALL, DenseDesign
from ...design.standardise import Columns, solve_semidefinite
from ...losses.rows import Pinball
from ...losses.summed import LinearLoss
from ..inner import Inner
from ..run import Run, solve_unseen
from ..sample import draw_rows
from ..setting import Setting
from .interior_point import FINAL_GAP, MAX_ITERATIONS, DualityGap, GapMethod, InteriorPoint

# The reduction is tried where its sample and its band are each under this share of the rows.
LARGEST_SHARE = 0.25
# The first fit need only place the band.
SAMPLE_GAP = 1e-3
# The band reaches this many of the first fit's standard errors to each side.
BAND_ERRORS = 3.0
MAX_ROUNDS = 6


class Reduction(GapMethod):
    """Each iteration solves the merged problem, and unmerges the rows that changed sides."""

    def __init__(self, inner: Inner, sides: Tensor) -> None:
        super().__init__(inner, DualityGap(FINAL_GAP))
        self.sides = sides  # +1 for a row merged above, -1 for one below, 0 for one that is kept

    def advance(self, problem: Problem, point: Point) -> Step | None:
        inner = Inner(self._merged(), point.x)
        solver = InteriorPoint(inner, DualityGap(FINAL_GAP))
        if not solve_unseen(solver, inner, MAX_ITERATIONS).converged:
            return None
        theta = inner.theta()
        crossed = self.rows.weigh(self.sides * (self.rows.y - self.loss.features.times(theta))) < 0
        self.sides = self.sides.masked_fill(crossed, 0)
        if not crossed.any():
            self.test.gap = solver.test.gap
        return self.step_to(point, problem.evaluate(theta))

    def _merged(self) -> LinearLoss:
        weights, kept = self.rows.weigh(torch.ones_like(self.sides)), (self.sides == 0).nonzero()[:, 0]
        groups = torch.stack([self.sides > 0, self.sides < 0], dim=1) * weights[:, None]
        masses = groups.sum(dim=0)
        shares = groups / masses.clamp(min=torch.finfo(masses.dtype).tiny)
        means = Features(self.loss.features.design, False, (2,)).transposed_times(shares).view(2, -1)
        rows = replace(
            self.rows,
            weights=torch.cat([weights[kept], masses]),
            y=torch.cat([self.rows.y[kept], self.rows.y @ shares]),
        )
        return _on_rows(self.loss, torch.cat([_rows_at(self.loss, kept), means]), rows)


def fit_quantile(setting: Setting, run: Run, columns: Columns) -> Result:
    loss = setting.loss(columns.features)
    assert isinstance(loss.rows, Pinball)
    gram = loss.with_ridge(columns.gram)
    right = loss.features.transposed_times(loss.rows.weigh(loss.rows.y))
    theta = solve_semidefinite(gram, right[:, None])[:, 0]
    # With m rows in the sample, the band holds about this share times sqrt(1 / m).
    width = 2 * BAND_ERRORS * math.sqrt(loss.rows.quantile * (1 - loss.rows.quantile) * len(theta))
    sample = max((width * setting.count) ** (2 / 3), 100 * len(theta), 2000)
    if sample < LARGEST_SHARE * setting.count:
        start = _fit_sample(loss, theta, sample / setting.count)
        inner = Inner(loss, start)
        sides = _sides(loss, start, gram, min(width / math.sqrt(sample), LARGEST_SHARE))
        result = run.solve(Reduction(inner, sides), inner, MAX_ROUNDS)
        if result.converged or result.status is Status.STOPPED:
            return result
    inner = Inner(loss, theta)
    return run.solve(InteriorPoint(inner, DualityGap(FINAL_GAP)), inner, MAX_ITERATIONS)


def _fit_sample(loss: LinearLoss, theta: Tensor, share: float) -> Tensor:
    index, factors = draw_rows(loss.rows, loss.features.design, share)
    assert isinstance(loss.rows, Pinball)
    inner = Inner(_on_rows(loss, _rows_at(loss, index), loss.rows.select(index).reweighted(factors)), theta)
    solve_unseen(InteriorPoint(inner, DualityGap(SAMPLE_GAP)), inner, MAX_ITERATIONS)
    return inner.theta()


def _sides(loss: LinearLoss, theta: Tensor, gram: Tensor, share: float) -> Tensor:
    """Keep the rows nearest the plane, in units of the fit's own error at each."""
    features = loss.features
    assert isinstance(loss.rows, Pinball)
    inverse = solve_semidefinite(gram, torch.diag(torch.ones_like(theta)))
    blocks = (features.rows_of(block.dense_rows(ALL)) for _, block in features.design.blocks())
    leverages = torch.cat([(block @ inverse).mul_(block).sum(dim=1) for block in blocks])
    scores = ((loss.rows.y - features.times(theta)) * leverages.rsqrt()).nan_to_num(0.0)
    edge = scores.abs().kthvalue(max(round(share * len(scores)), 1)).values
    return scores.sign() * (scores.abs() > edge)


def _rows_at(loss: LinearLoss, index: Tensor) -> Tensor:
    assert isinstance(loss.features.design, DenseDesign)
    return loss.features.design.rows_at(index)


def _on_rows(loss: LinearLoss, matrix: Tensor, rows: Pinball) -> LinearLoss:
    return replace(loss, features=replace(loss.features, design=DenseDesign(matrix)), rows=rows)
