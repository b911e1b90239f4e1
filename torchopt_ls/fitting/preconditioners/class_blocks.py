"""A preconditioner for many classes under a weak penalty: each class's own block of the Hessian.

Most rows are then fitted with certainty, and a few give a class nearly all its curvature. Its block is a
diagonal plus their outer products, which Woodbury's identity inverts. Only truncated Newton steps use it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...design.algebra import Array, for_data
from ...design.matrix import block_bytes, spans
from ...design.products import product
from ...losses.data import Data
from ..regression.problem import Regression
from ..solver.preconditioner import Candidate, Preconditioner
from . import kronecker

# The rows that each class keeps.
KEPT = 128
# If they have under this share of the curvature, a Kronecker factor is built instead,
# unless building or using it costs so many times more.
LEAST_KEPT, RIVAL_COST = 0.65, 5
# The diagonal has this share of the other rows' curvature, which is least where the kept rows are flat.
REST_SHARE = 0.15
# The diagonal is raised until the kept rows are at most so many times stiffer, which the dtype can undo.
MOST_STIFFNESS = {torch.float32: 1e5, torch.float64: 1e12}
# About the share of the gap that a step's product leaves, on the scale of the other candidates.
ERROR = 0.05


@dataclass(frozen=True, eq=False, kw_only=True)
class ClassBlocks(Preconditioner):
    """For each class, ``D + A'A``, where ``A`` has its kept rows, centred and weighted by root curvature.

    Attributes:
        centers: a row for each class, which ends with 0.
        inverse_diagonal: of ``D``, in which the intercept has the class's whole curvature.
        kept: a row of indices for each class.
        factors: for each class, ``F`` such that ``F'F`` is ``(I + A D^-1 A')^-1`` between those roots.
            In float32 that product itself would lose the stiff directions to rounding.
    """

    data: Data
    centers: Tensor
    inverse_diagonal: Tensor
    kept: Tensor
    factors: Tensor

    def solve(self, gradient: Tensor) -> Tensor:
        step = self._by_diagonal(gradient)
        slopes = step.clone()
        slopes[:, -1] = -(step * self.centers).sum(dim=1)
        effects = self.data.times(slopes).T
        whitened = product(effects.gather(1, self.kept)[:, None], self.factors.mT)
        pulls = product(whitened, self.factors)[:, 0]
        spread = torch.zeros_like(effects).scatter_(1, self.kept, pulls)
        correction = self._by_diagonal(self.data.transposed_times(spread.T, wide=False))
        step[:, :-1] -= correction[:, :-1]
        step[:, -1] -= (step * self.centers).sum(dim=1)
        return step.sub_(step.mean(dim=0))

    def _by_diagonal(self, gradient: Tensor) -> Tensor:
        return torch.addcmul(gradient, gradient[:, -1:], self.centers, value=-1).mul_(self.inverse_diagonal)


def candidates(problem: Regression, entries: np.ndarray, precise: bool) -> Iterator[Candidate]:
    if (data := problem.for_newton) is None:
        return
    costs, (classes, width) = problem.costs, problem.costs.shape
    gram = costs.of_gram(min(width, KEPT * costs.work / costs.rows), KEPT, data.design.dtype)
    cost = 3 * costs.of_pass + classes * (
        gram + 2 * (costs.of_factor(KEPT, torch.float64) - costs.prices.call)
    )
    rivals = [
        each for each in kronecker.candidates(problem, entries, precise) if each.cost < RIVAL_COST * cost
    ]
    if width**2 > RIVAL_COST * costs.work:  # as for sparse data: each use would cost many passes
        rivals = []
    yield Candidate(cost, ERROR, partial(_build, problem, data, rivals))


def _build(problem: Regression, data: Data, rivals: list[Candidate], theta: Array) -> Preconditioner:
    design = data.design
    placed = partial(for_data, device=design.device, dtype=design.dtype)
    curvature = data.rows.curvature(data.eta(theta))
    sizes, kept = _merged(data, curvature, placed(problem.columns.placed_squares)).T.topk(
        min(KEPT, design.rows), dim=1
    )
    if rivals and sizes.sum() < LEAST_KEPT * curvature.sum():
        return rivals[0].build(theta)
    sums = data.transposed_times(curvature, wide=False)
    mass = sums[:, -1:].clamp(min=torch.finfo(sums.dtype).eps * sums[:, -1].max())
    free = placed(problem.columns.placed_free)
    centers = sums / mass * free * free[-1]
    centers[:, -1] = 0

    most = MOST_STIFFNESS[design.dtype]
    rest = (mass - sizes.sum(dim=1, keepdim=True)).clamp(min=mass / most)
    squares = problem.columns.placed_squares
    if problem.is_wide:  # as for the diagonal, one common scale keeps the steps in the span of the rows
        squares = problem.columns.penalised_squares.mean() * problem.columns.placed_scales**2
    inverse = (free / (REST_SHARE * rest * placed(squares) + placed(problem.ridge_weights))).nan_to_num_(
        0.0, 0.0
    )
    factors = []
    for classes in spans(len(kept), block_bytes(design.device) // (8 * KEPT * design.columns)):
        gram = design.row_grams(kept[classes], centers[classes, :-1], inverse[classes, :-1])
        roots = sizes[classes].sqrt()[:, None]
        gram *= roots.mT * roots
        excess = (gram.diagonal(dim1=1, dim2=2).sum(dim=1) / most).clamp(min=1)[:, None]
        inverse[classes] /= excess
        gram /= excess[:, :, None]
        gram.diagonal(dim1=1, dim2=2).add_(1)
        factors.append(torch.linalg.inv_ex(torch.linalg.cholesky_ex(gram).L).inverse * roots)
    inverse[:, -1:] = free[-1] / mass
    base = problem.base
    return ClassBlocks(
        diagonal=base.diagonal,
        center=base.center,
        data=data,
        centers=design.laid_out(centers),
        inverse_diagonal=design.laid_out(inverse),
        kept=kept,
        factors=torch.cat(factors),
    )


def _merged(data: Data, curvature: Tensor, squares: Tensor) -> Tensor:
    """Copies of a row, which are common in real text, give all their curvature to one of them."""
    patternless = (1e3 * torch.ones_like(squares).cumsum(0).sqrt()).sin()
    marks, order = data.times(patternless * squares.rsqrt()).sort()
    starts = torch.searchsorted(marks, marks)
    return torch.zeros_like(curvature).index_add_(0, order[starts], curvature[order])
