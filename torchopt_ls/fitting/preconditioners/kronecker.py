"""A preconditioner for many classes: each row's curvature is taken as a multiple of one matrix."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from ...design import algebra
from ...design.algebra import (
    Array,
    Cholesky,
    astype,
    dtype_of,
    namespace,
    placed,
    product,
    with_diagonal,
)
from ..regression.problem import Regression
from ..solver.preconditioner import Candidate, Preconditioner
from . import sampling

# About the share of the gap that an iteration leaves, since rows differ in which classes they confuse.
ERROR = 0.1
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


@dataclass(frozen=True, eq=False, kw_only=True)
class KroneckerPreconditioner(Preconditioner):
    """For ``classes (x) covariance + l2 I`` in the slopes, and ``classes`` in the intercepts.

    Along each eigenvector of ``classes`` that is ``eigenvalue covariance + l2 I``. The Cholesky factor for
    the mean eigenvalue serves them all, for a tenth of the cost of the covariance's own eigenvectors.

    Attributes:
        scales: corrects each eigenvector's row for sharing the factor, and whitens its intercept.
    """

    classes: Classes
    cholesky: Cholesky
    scales: Array

    @classmethod
    def of(
        cls,
        base: Preconditioner,
        center: Array,
        classes: Classes,
        ridge: Array,
        covariance: Array,
        least_pivot: float,
    ) -> KroneckerPreconditioner:
        """``covariance`` has a last row and column of zeros, for the intercept."""
        matrix = float(classes.values.mean()) * covariance
        diagonal = matrix.diagonal() + ridge
        diagonal[-1] = 1.0
        variance, l2 = algebra.read(covariance.diagonal()[:-1].mean(), ridge[:-1].mean())
        sizes = classes.values * variance + l2
        ends = placed(np.sqrt(np.column_stack([sizes.mean() / sizes, 1 / classes.values])), center)
        scales = algebra.zeros((len(sizes), len(covariance)), center) + ends[:, :1]
        scales[:, -1] = ends[:, 1]
        return cls(
            diagonal=base.diagonal,
            center=center,
            sum_zero=base.sum_zero,
            classes=classes,
            cholesky=Cholesky(with_diagonal(matrix, diagonal), least_pivot),
            scales=astype(scales, dtype_of(covariance)),
        )

    def transposed_root(self, gradient: Array) -> Array:
        vectors = self.classes.vectors
        turned = astype(product(vectors, astype(gradient, dtype_of(vectors))), self.cholesky.dtype)
        return astype(self.cholesky.forward(self.scales * turned), torch.float64)

    def root(self, vector: Array) -> Array:
        vectors = self.classes.vectors
        table = astype(vector.reshape(self.scales.shape), self.cholesky.dtype)
        turned = astype(self.scales * self.cholesky.backward(table), dtype_of(vectors))
        return astype(product(vectors.T, turned), torch.float64)


def candidates(problem: Regression, entries: np.ndarray, precise: bool) -> Iterator[Candidate]:
    costs = problem.costs
    *outputs, width = costs.shape
    if not outputs or problem.l1 or not 1 < width <= sampling.LARGEST_MATRIX:
        return
    dtype = sampling.dtype_for(problem, precise)
    eigenvectors = EIGEN_FACTORS * (costs.of_factor(outputs[0], torch.float64) - costs.prices.call)
    factors = costs.of_factor(width, dtype) + eigenvectors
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
    typical = problem.base.diagonal.sum(axis=0) / total

    def covariance(share: float, dtype: torch.dtype) -> Array:
        gram = curvature.gram(columns, center, share, dtype)
        matrix = algebra.zeros((len(center), len(center)), gram)
        matrix[:-1, :-1] = gram / total
        if problem.free[:-1].all():
            return matrix
        # A column that is held at 0 has no gradient, so it stays there if it is tied to no other.
        free = placed(problem.free, theta)
        matrix = xp.where(free & free[:, None], matrix, 0.0)
        return with_diagonal(matrix, xp.where(free, matrix.diagonal(), matrix.diagonal().mean()))

    classes = Classes.of(curvature.between, dtype)
    factor = partial(KroneckerPreconditioner.of, problem.base, own_centers, classes, problem.ridge_weights)
    return sampling.factor_soundly(problem, covariance, factor, share, dtype, typical)
