"""The curvature that a regression can buy: the Hessian of a sample or of all rows, or a Kronecker factor."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch

from ..design.host import Array
from . import costs
from .preconditioners.diagonal import Preconditioner
from .preconditioners.hessian import HessianPreconditioner
from .preconditioners.kronecker import KroneckerPreconditioner
from .problem import LARGEST_MATRIX, Offer, SmoothProblem

# The least pivot of a matrix that each dtype's sums resolve.
LEAST_PIVOT = {torch.float32: 2e-5, torch.float64: 1e-14}
# With a Hessian from m rows, an iteration leaves about this times unknowns / m of the gap. The
# second figure is the worst that is offered.
SAMPLING_ERROR, LARGEST_ERROR = 1.5, 0.4
# About what a Kronecker factor leaves, since rows differ in which classes they confuse.
KRONECKER_ERROR = 0.1
# Under l1 a matrix is factored again whenever the active set changes, about this often.
LASSO_FACTORS = 8
# An l1 penalty does change with a shift common to all classes, so steps along it must stay long.
LASSO_SHIFT = 1e-4
# Shares of the diagonal that are added to a singular matrix. Under l1 the gradient does not vanish
# along its flat directions, so it needs more.
DAMPINGS, LASSO_DAMPINGS = (1e-13, 1e-9, 1e-5), (1e-3,)

Factorise = Callable[[Array, float], Preconditioner]  # from a matrix and its least pivot


class RegressionCurvature:
    def __init__(self, problem: SmoothProblem, l2: float, dtype: torch.dtype, sparse: bool) -> None:
        self.problem, self.data, self.l2, self.sparse = problem, problem.data, l2, sparse
        self.dtype = dtype  # the narrowest that has not proved too coarse
        self.width = problem.free.shape[-1]

    def offers(self, mask: Array) -> list[Offer]:
        problem, entries, offers = self.problem, np.flatnonzero(mask), []
        several = problem.free.ndim > 1
        weighing = problem.pass_cost() + costs.CALL * (1 + 2 * several + 2 * self.sparse)
        if 0 < len(entries) <= LARGEST_MATRIX:
            fixed = weighing + costs.of_factors(len(entries), 1 if problem.l1 is None else LASSO_FACTORS)
            for share, cost, error in self._samples(len(entries)):
                offers.append(Offer(fixed + cost, error, partial(self._hessian, entries, share), newton=True))
        if several and problem.l1 is None and 1 < self.width <= LARGEST_MATRIX:
            fixed = weighing + costs.of_factors(self.width, 2)
            for share, cost, error in self._samples(self.width):
                offers.append(Offer(fixed + cost, KRONECKER_ERROR + error, partial(self._kronecker, share)))
        return offers

    def from_gram(
        self, entries: Array, center: Array, gram: Callable[[float, torch.dtype], Array], share: float
    ) -> Preconditioner:
        """A Hessian in ``entries``, from a function of the share of the rows and the dtype."""
        base, several = self.problem.base, self.problem.free.ndim > 1
        columns = entries % self.width

        def penalised(share: float, dtype: torch.dtype) -> Array:
            matrix = gram(share, dtype)
            matrix.flat[:: len(matrix) + 1] += self.l2 * (columns < self.width - 1)
            if several:  # a shift common to all classes changes nothing, so any curvature will do for it
                classes, counts = len(base.diagonal), np.bincount(columns)
                sizes = np.bincount(columns, matrix.diagonal()) / classes**2
                sizes[: self.width - 1] *= 1.0 if base.sum_zero else LASSO_SHIFT
                for column in np.flatnonzero(counts == classes):
                    alike = np.flatnonzero(columns == column)
                    matrix[alike[:, None], alike] += sizes[column]
            return matrix

        factorise = partial(HessianPreconditioner, base, center, entries)
        return self._soundly(penalised, factorise, share, base.diagonal.ravel()[entries])

    def _samples(self, size: int) -> Iterator[tuple[float, float, float]]:
        """Shares of the rows in view, with the cost and error of their Gram matrix."""
        whole, share = self.problem.costs.rows, 1.0
        while True:
            rows = share * self.data.view.share * whole
            error = SAMPLING_ERROR * size / rows * (1 - rows / whole)
            if share < 1 and error > LARGEST_ERROR:
                return
            yield share, costs.of_gram(rows, size, self.dtype), error
            share /= 2

    def _means(self, sums: Array) -> Array:
        """Of the columns, from sums that end with the weight. Without an intercept nothing is centred."""
        free = self.problem.free.reshape(-1, self.width)[0]
        means = sums / np.maximum(sums[..., -1:], np.finfo(float).tiny) * (free & free[-1])
        means[..., -1] = 0.0
        return means

    def _hessian(self, entries: Array, share: float, theta: Array) -> Preconditioner:
        sums, classes = self.data.weigh_rows(theta)
        center = self._means(sums if theta.ndim == 1 else sums.sum(axis=0))
        if theta.ndim > 1:
            return self.from_gram(entries, center, partial(self.data.hessian, theta, entries, center), share)
        columns = entries[entries < self.width - 1]

        def gram(share: float, dtype: torch.dtype) -> Array:
            """About their weighted means, the columns are orthogonal to the intercept."""
            matrix = np.zeros((len(entries),) * 2)
            matrix[-1, -1] = classes.item()
            matrix[: len(columns), : len(columns)] = self.data.gram(columns, center, share, dtype, False)
            return matrix

        return self.from_gram(entries, center, gram, share)

    def _kronecker(self, share: float, theta: Array) -> Preconditioner:
        (sums, classes), base = self.data.weigh_rows(theta), self.problem.base
        # The rows that a class competes for lie to its own side, so each class gets its own centre.
        center, own = self._means(sums.sum(axis=0)), self._means(sums)
        columns, total = np.flatnonzero(self.problem.free[0, :-1]), classes.trace()

        def factorise(gram: Array, least_pivot: float) -> Preconditioner:
            return KroneckerPreconditioner(base, own, columns, classes, gram / total, self.l2, least_pivot)

        gram = partial(self.data.gram, columns, center, ones=False)
        return self._soundly(gram, factorise, share, base.diagonal.sum(axis=0)[columns])

    def _soundly(
        self, gram: Callable[[float, torch.dtype], Array], factorise: Factorise, share: float, typical: Array
    ) -> Preconditioner:
        """A matrix that is nearly singular is made again: in float64, then from more rows, then damped."""
        dtype, self.problem.singular = self.dtype, False
        while True:
            matrix = gram(share, dtype)
            with contextlib.suppress(np.linalg.LinAlgError):
                preconditioner, self.dtype = factorise(matrix, LEAST_PIVOT[dtype]), dtype
                return preconditioner
            if dtype == torch.float64 and share == 1:
                break
            dtype, share = torch.float64, min(8 * share, 1.0) if dtype == torch.float64 else share
        self.problem.singular, self.dtype, diagonal = True, dtype, matrix.diagonal().copy()
        for damping in DAMPINGS if self.problem.l1 is None else LASSO_DAMPINGS:
            matrix.flat[:: len(matrix) + 1] = np.where(diagonal > 0, diagonal * (1 + damping), typical)
            with contextlib.suppress(np.linalg.LinAlgError):
                return factorise(matrix, 0.0)
        return self.problem.base
