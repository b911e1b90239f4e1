"""A preconditioner for many classes: each row's curvature is taken as a multiple of one matrix."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch

from ...design import algebra
from ...design.algebra import Array, Cholesky, SingularError, namespace, placed, product, with_diagonal
from . import sampling
from .base import Candidate, Preconditioner

if TYPE_CHECKING:
    from ..regression.problem import Regression

# About the share of the gap that an iteration leaves, since rows differ in which classes they confuse.
ERROR = 0.1
# Eigenvalues within this ratio share a factor, if that makes no more than so many factors.
ALIKE, MOST_FACTORS = 3.0, 4
# An eigendecomposition costs about as much as this many Cholesky factors.
EIGEN_FACTORS = 15


@dataclass(frozen=True)
class Classes:
    """The curvature between the classes, without the shift that is common to them all.

    Attributes:
        values: its eigenvalues, ascending, on the host.
        vectors: a row for each.
    """

    values: np.ndarray
    vectors: Array

    @classmethod
    def of(cls, between: Array, dtype: torch.dtype) -> Classes:
        # The added constant moves the common shift to the end, where it is dropped.
        values, vectors = torch.linalg.eigh(algebra.as_tensor(between + between.trace()))
        spectrum = algebra.on_host(values)[:-1]
        return cls(
            np.maximum(spectrum, 1e-9 * spectrum[-1]), placed(vectors.T[:-1].to(dtype).contiguous(), between)
        )

    def groups(self) -> list[slice]:
        """Runs of eigenvalues that are alike."""
        logs = np.log(self.values / self.values[0])
        width = max(math.log(ALIKE), 1.001 * logs[-1] / MOST_FACTORS)
        starts = np.unique(logs // width, return_index=True)[1].tolist()
        return [slice(*ends) for ends in zip(starts, [*starts[1:], len(logs)], strict=True)]


@dataclass(frozen=True, eq=False, kw_only=True)
class KroneckerPreconditioner(Preconditioner):
    """For ``classes (x) covariance + l2 I`` in the slopes, and ``classes`` in the intercepts.

    Along each eigenvector of ``classes`` that is ``eigenvalue covariance + l2 I``. A few Cholesky
    factors serve them all, for a tenth of the cost of the covariance's own eigenvectors.

    Attributes:
        factors: each with the eigenvectors that share it.
        scales: corrects each eigenvector's row for that sharing, and whitens its intercept.
    """

    classes: Classes
    covariance: Array
    l2: float
    factors: list[tuple[slice, Cholesky]]
    scales: Array

    @classmethod
    def of(
        cls,
        base: Preconditioner,
        center: Array,
        classes: Classes,
        l2: float,
        covariance: Array,
        least_pivot: float,
    ) -> KroneckerPreconditioner:
        (variance,) = algebra.read(covariance.diagonal().mean())
        sizes = classes.values * variance + l2
        corrections = np.ones_like(sizes)
        factors = []
        for group in classes.groups():
            value = float(classes.values[group].mean())
            matrix = with_diagonal(value * covariance, value * covariance.diagonal() + l2)
            factors.append((group, Cholesky(matrix, least_pivot)))
            corrections[group] = sizes[group].mean() / sizes[group]
        ends = placed(np.sqrt(np.column_stack([corrections, 1 / classes.values])), center)
        scales = algebra.zeros((len(sizes), center.shape[-1]), center) + ends[:, :1]
        scales[:, -1] = ends[:, 1]
        return cls(
            diagonal=base.diagonal,
            center=center,
            sum_zero=base.sum_zero,
            classes=classes,
            covariance=covariance,
            l2=l2,
            factors=factors,
            scales=scales,
        )

    def transposed_root(self, gradient: Array) -> Array:
        vectors = self.classes.vectors
        table = self.scales * product(vectors, algebra.astype(gradient, algebra.dtype_of(vectors)))
        for group, cholesky in self.factors:
            table[group, :-1] = cholesky.forward(table[group, :-1])
        return table

    def root(self, vector: Array) -> Array:
        vectors = self.classes.vectors
        table = self.scales * vector.reshape(self.scales.shape)
        for group, cholesky in self.factors:
            table[group, :-1] = cholesky.backward(table[group, :-1])
        return algebra.astype(
            product(vectors.T, algebra.astype(table, algebra.dtype_of(vectors))), torch.float64
        )

    def with_ridge(self, base: Preconditioner, more: float) -> Preconditioner:
        try:
            kept = self.of(
                base, self.center, self.classes, self.l2 + more, self.covariance, sampling.REUSED_PIVOT
            )
        except SingularError:
            return base
        return replace(kept, precise=self.precise)


def candidates(problem: Regression, entries: np.ndarray, precise: bool) -> Iterator[Candidate]:
    costs = problem.costs
    *outputs, width = costs.shape
    if not outputs or problem.l1 or not 1 < width <= sampling.LARGEST_MATRIX:
        return
    dtype = sampling.dtype_for(problem, precise)
    eigenvectors = EIGEN_FACTORS * (costs.of_factor(outputs[0], torch.float64) - costs.prices.call)
    factors = 2 * costs.of_factor(width, dtype) + eigenvectors + 2 * costs.prices.call
    for share, error, cost in sampling.samples(problem, width, dtype):
        yield Candidate(cost + factors, ERROR + error, partial(_build, problem, share, dtype))


def _build(problem: Regression, share: float, dtype: torch.dtype, theta: Array) -> Preconditioner:
    xp = namespace(theta)
    curvature = problem.data.curvature(theta)
    center = sampling.weighted_means(problem, curvature.sums.sum(axis=0))
    # The rows that a class competes for lie to its own side, so each class gets its own centre.
    own_centers = sampling.weighted_means(problem, curvature.sums)
    (total,) = algebra.read(curvature.between.trace())
    columns = np.arange(len(center) - 1)
    typical = problem.base.diagonal.sum(axis=0)[:-1] / total
    free = placed(problem.free[:-1], theta)

    def covariance(share: float, dtype: torch.dtype) -> Array:
        matrix = curvature.gram(columns, center, share, dtype, False) / total
        if problem.free[:-1].all():
            return matrix
        # A column that is held at 0 has no gradient, so it stays there if it is tied to no other.
        matrix = xp.where(free & free[:, None], matrix, 0.0)
        return with_diagonal(matrix, xp.where(free, matrix.diagonal(), matrix.diagonal().mean()))

    classes = Classes.of(curvature.between, dtype)
    factor = partial(KroneckerPreconditioner.of, problem.base, own_centers, classes, problem.l2)
    return sampling.factor_soundly(problem, covariance, factor, share, dtype, typical)
