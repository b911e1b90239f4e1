"""The two estimates of the Hessian that the solver knows: a diagonal, and a whole matrix."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...core.spectrum import extreme_eigenvalues
from ...design import algebra
from ...design.algebra import Array, Cholesky, copy, placed, product, take


@dataclass(frozen=True, eq=False, kw_only=True)
class Preconditioner:
    """``P``, with ``P P'`` near the inverse Hessian. This one takes the Hessian to be diagonal.

    Parameters are a table with a row for each output, and the intercept in the last column.
    A subclass replaces ``root`` and ``transposed_root``.

    Attributes:
        diagonal: of the Hessian for the centred columns.
        center: the centre of each column, then 0; or such a row for each output. Centring parts the
            slopes from the intercept.
        sum_zero: whether a step must sum to zero over the outputs.
        worst_ratio: how many times flatter than this estimate the loss might be, in some direction.
        least_pivot: of its factor, as a share of the diagonal.
        precise: whether its matrix had to be summed in float64.
        singular: whether that matrix could not be factored as it was.
    """

    diagonal: Array
    center: Array
    sum_zero: bool = False
    worst_ratio: float = 2.0  # allows for a sample, and for rows whose curvature has since changed
    least_pivot: float = 1.0
    precise: bool = False
    singular: bool = False
    rounded: dict[torch.dtype, tuple[Tensor, Tensor]] = field(default_factory=dict)  # a cache

    @cached_property
    def units(self) -> Array:
        return self.diagonal**-0.5

    @property
    def figures(self) -> dict[str, float]:
        """Figures that describe it in a log."""
        return {}

    def transposed_root(self, gradient: Array) -> Array:
        """``P' gradient``, for the centred columns."""
        return gradient * self.units

    def root(self, vector: Array) -> Array:
        """``P vector`` as a table, for the centred columns."""
        return vector.reshape(self.diagonal.shape) * self.units

    def solve(self, gradient: Tensor) -> Tensor:
        """``P P' gradient`` for a tensor, in its own dtype."""
        if type(self) is not Preconditioner:
            table = algebra.astype(placed(gradient, self.center), torch.float64)
            return algebra.for_data(self.unwhiten(self.whiten(table)), gradient.device, gradient.dtype)
        if gradient.dtype not in self.rounded:
            parts = (
                algebra.for_data(part, gradient.device, gradient.dtype)
                for part in (self.center, 1 / self.diagonal)
            )
            self.rounded[gradient.dtype] = next(parts), torch.empty_like(gradient).copy_(next(parts))
        center, inverse = self.rounded[gradient.dtype]
        step = torch.addcmul(gradient, gradient[:, -1:], center, value=-1).mul_(inverse)
        step[:, -1] -= step.mv(center)
        return step.sub_(step.mean(dim=0))

    def whiten(self, gradient: Array) -> Array:
        return self.transposed_root(self.centred_gradient(gradient)).ravel()

    def unwhiten(self, vector: Array) -> Array:
        step = self.uncentred_step(self.root(vector))
        return step - step.mean(axis=0) if self.sum_zero else step

    def centred_gradient(self, gradient: Array) -> Array:
        return gradient - gradient[..., -1:] * self.center

    def uncentred_step(self, step: Array) -> Array:
        """A step for the centred columns, as one for the columns themselves."""
        step = copy(step)
        step[..., -1] -= (
            product(step, self.center) if self.center.ndim == 1 else (step * self.center).sum(axis=1)
        )
        return step


@dataclass(frozen=True, eq=False, kw_only=True)
class HessianPreconditioner(Preconditioner):
    """``matrix`` in some ``entries`` of the flattened table, and the diagonal in the rest."""

    entries: Array
    matrix: Array
    cholesky: Cholesky

    @classmethod
    def of(
        cls, base: Preconditioner, center: Array, entries: Array, matrix: Array, least_pivot: float
    ) -> HessianPreconditioner:
        cholesky = Cholesky(matrix, least_pivot)
        return cls(
            diagonal=base.diagonal,
            center=center,
            sum_zero=base.sum_zero,
            least_pivot=cholesky.least_pivot,
            entries=entries,
            matrix=matrix,
            cholesky=cholesky,
        )

    def transposed_root(self, gradient: Array) -> Array:
        if self._covers_all:
            return self.cholesky.forward(gradient.ravel())
        vector = super().transposed_root(gradient).ravel()
        vector[self.entries] = self.cholesky.forward(take(gradient.ravel(), self.entries))
        return vector

    def root(self, vector: Array) -> Array:
        if self._covers_all:
            return self.cholesky.backward(vector).reshape(self.diagonal.shape)
        step = vector * self.units.ravel()
        step[self.entries] = self.cholesky.backward(take(vector, self.entries))
        return step.reshape(self.diagonal.shape)

    def solve_within(self, free: Array, rows: Array) -> Array:
        """Solve with the ``free`` part of the matrix for each of ``rows``. The other entries are 0."""
        mask = algebra.on_host(free)
        if mask.all():
            return self.cholesky.solve(rows)
        inside = placed(np.flatnonzero(mask), rows)
        cholesky = Cholesky(take(take(self.matrix, inside, 0), inside))
        solved = algebra.zeros(rows.shape, rows)
        solved[:, inside] = cholesky.solve(take(rows, inside))
        return solved

    @cached_property
    def figures(self) -> dict[str, float]:
        """The ends of its spectrum, in the units of the diagonal."""
        units = take(self.units.ravel(), self.entries)
        return extreme_eigenvalues(algebra.as_tensor(self.matrix * units * units[:, None]))

    @property
    def _covers_all(self) -> bool:
        return len(self.entries) == math.prod(self.diagonal.shape)


@dataclass(frozen=True)
class Candidate:
    """A preconditioner that could be built.

    Attributes:
        cost: of building it, in the units of ``Costs``.
        error: the share of the gap that each iteration with it should leave, while it is fresh.
        build: makes it at some ``theta``.
        is_hessian: whether it estimates the whole Hessian, so that its first step is Newton's.
    """

    cost: float
    error: float
    build: Callable[[Array], Preconditioner]
    is_hessian: bool = False
