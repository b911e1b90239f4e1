"""A whole Hessian as the preconditioner, which makes the first step Newton's."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch

from ...core.spectrum import extreme_eigenvalues
from ...design.host import Array, Cholesky, product
from .diagonal import REUSED_PIVOT, Preconditioner

# Up to this many entries, a new factor costs little more than its call.
FEW = 100


class HessianPreconditioner(Preconditioner):
    """``matrix`` in some ``entries`` of the flattened table, and the diagonal of ``base`` in the rest."""

    def __init__(
        self, base: Preconditioner, center: Array, entries: Array, matrix: Array, least_pivot: float
    ) -> None:
        super().__init__(base.diagonal, center, base.sum_zero)
        self.entries, self.matrix, self.cholesky = entries, matrix, Cholesky(matrix, least_pivot)
        self.least_pivot = self.cholesky.least_pivot
        self.sound = least_pivot > 0  # and not merely damped until it could be factored
        self.face = np.ones(len(entries), bool)
        self.solve_face: Callable[[Array], Array] = self.cholesky.solve

    def with_ridge(self, base: Preconditioner, more: float) -> Preconditioner:
        width = self.diagonal.shape[-1]
        self.matrix.flat[:: len(self.matrix) + 1] += more * (self.entries % width < width - 1)
        return HessianPreconditioner(base, self.center, self.entries, self.matrix, REUSED_PIVOT)

    def transposed_root(self, gradient: Array) -> Array:
        if len(self.entries) == gradient.size:
            return self.cholesky.forward(gradient.ravel())
        u = super().transposed_root(gradient).ravel()
        u[self.entries] = self.cholesky.forward(gradient.ravel()[self.entries])
        return u

    def root(self, u: Array) -> Array:
        if len(self.entries) == u.size:
            return self.cholesky.backward(u).reshape(self.diagonal.shape)
        step = super().root(u)
        step.ravel()[self.entries] = self.cholesky.backward(u[self.entries])
        return step

    def solve_within(self, free: Array, rows: Array) -> Array:
        """Solve with the ``free`` part of the matrix for each of ``rows``. The other entries are 0."""
        if (free != self.face).any():
            self.face, self.solve_face = free.copy(), self._face_solver(free)
        return self.solve_face(rows * free) * free

    @cached_property
    def spectrum(self) -> dict[str, float]:
        """Its ends, for a log, in the units of the diagonal."""
        units = self.units.ravel()[self.entries]
        return extreme_eigenvalues(torch.from_numpy(self.matrix * units * units[:, None]))

    @cached_property
    def inverse(self) -> Array:
        return self.cholesky.solve(np.eye(len(self.matrix)))

    def _face_solver(self, free: Array) -> Callable[[Array], Array]:
        inside, held = free.nonzero()[0], (~free).nonzero()[0]
        if self.sound and len(inside) > max(2 * len(held), FEW):
            # Holding a few entries at 0 needs a factor of only that size, from the inverse.
            with contextlib.suppress(np.linalg.LinAlgError):
                edge = self.inverse[held]
                corner = Cholesky(edge.take(held, axis=1))
                return lambda rows: (
                    (whole := product(rows, self.inverse)) - product(corner.solve(whole[:, held]), edge)
                )
        cholesky = Cholesky(self.matrix.take(inside, axis=0).take(inside, axis=1))

        def solve(rows: Array) -> Array:
            rows[:, inside] = cholesky.solve(rows.take(inside, axis=1))
            return rows

        return solve
