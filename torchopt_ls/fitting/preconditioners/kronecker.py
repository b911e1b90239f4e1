"""A preconditioner for many classes: each row's curvature is taken as a multiple of one matrix."""

from __future__ import annotations

import numpy as np
import torch

from ...design.host import Array, Cholesky, product
from .diagonal import REUSED_PIVOT, Preconditioner

# Eigenvalues within this ratio share a factor, if that makes no more than so many factors.
ALIKE, MOST_FACTORS = 3.0, 4


class KroneckerPreconditioner(Preconditioner):
    """For ``classes (x) covariance + l2 I`` in the slopes of ``columns``, and ``classes`` in the intercepts.

    Along each eigenvector of ``classes`` that is ``eigenvalue covariance + l2 I``. A few Cholesky
    factors serve them all, for a twentieth of the cost of the covariance's own eigenvectors.
    """

    def __init__(
        self,
        base: Preconditioner,
        center: Array,
        columns: Array,
        classes: Array,
        covariance: Array,
        l2: float,
        least_pivot: float,
    ) -> None:
        super().__init__(base.diagonal, center, base.sum_zero)
        self.classes, self.covariance, self.l2 = classes, covariance, l2
        # The added constant moves the shift common to all classes to the end, where it is dropped.
        values, vectors = torch.linalg.eigh(torch.from_numpy(classes + classes.trace()))
        spread, self.rotation = values.numpy()[:-1], vectors.numpy().T[:-1].copy()
        spread, self.columns = np.maximum(spread, 1e-9 * spread[-1]), columns
        sizes = spread * covariance.diagonal().mean() + l2
        logs = np.log(spread / spread[0])
        groups = logs // max(np.log(ALIKE), 1.001 * logs[-1] / MOST_FACTORS)
        self.scales = np.ones((len(spread), center.shape[-1]))
        self.scales[:, -1], self.factors = spread**-0.5, []
        for rows in (np.flatnonzero(groups == group) for group in np.unique(groups)):
            matrix = spread[rows].mean() * covariance
            matrix.flat[:: len(matrix) + 1] += l2
            self.factors.append((slice(rows[0], rows[-1] + 1), Cholesky(matrix, least_pivot)))
            self.scales[rows, :-1] = np.sqrt(sizes[rows].mean() / sizes[rows, None])

    def with_ridge(self, base: Preconditioner, more: float) -> Preconditioner:
        self.factors.clear()
        return KroneckerPreconditioner(
            base, self.center, self.columns, self.classes, self.covariance, self.l2 + more, REUSED_PIVOT
        )

    def transposed_root(self, gradient: Array) -> Array:
        u = product(self.rotation, gradient) * self.scales
        for rows, cholesky in self.factors:
            u[rows, self.columns] = cholesky.forward(u[rows].take(self.columns, axis=1))
        return u

    def root(self, u: Array) -> Array:
        step = u.reshape(self.scales.shape) * self.scales
        for rows, cholesky in self.factors:
            step[rows, self.columns] = cholesky.backward(step[rows].take(self.columns, axis=1))
        return product(self.rotation.T, step)
