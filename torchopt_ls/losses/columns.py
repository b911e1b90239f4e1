"""The columns of a regression: their centres and sizes, and which of them add nothing."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from ..core.vector import float64_device, moved, to_host
from ..design.algebra import Array, on_host, placed
from ..design.dependence import find_dependent
from ..design.moments import column_moments
from ..design.recombined import RecombinedDesign
from ..inputs.labels import listing, quoted
from .data import Data

# Past this many deviations from 0, a column is centred in the data itself, since algebra would lose digits.
FAR_FROM_ZERO = {torch.float32: 30.0, torch.float64: 1e3}

# Each column that repeats others, with those that give it.
Dependent = dict[int, list[int]]


@dataclass(frozen=True, eq=False)
class Columns:
    """Each array is on the host, and ends with an entry for the intercept. Every rank has the same.

    Attributes:
        center: each column's mean, then 0. Without an intercept, and for a constant column, it is 0.
        squares: its mean square about that, then 1 for the intercept; 0 if it adds nothing.
        free: whether it is fitted.
        scales: a penalty applies to each coefficient times this. It is 0 for the intercept.
        template: of the solver's arrays.
        coarse: the columns that count as constant because float32 barely shows how they vary.
    """

    center: np.ndarray
    squares: np.ndarray
    free: np.ndarray
    scales: np.ndarray
    template: Array
    coarse: tuple[int, ...] = ()

    @classmethod
    def of(cls, data: Data, intercept: bool, scales: np.ndarray | None = None) -> Columns:
        means, variances, coarse = column_moments(data.design, data.all_rows.weights, data.ranks)
        center = np.append(means * (variances > 0) * intercept, 0.0)
        squares = np.append(variances if intercept else variances + means**2, intercept)
        scales = np.append(np.ones(len(means)) if scales is None else scales, 0.0)
        return cls(center, squares, squares > 0, scales, data.template, coarse if intercept else ())

    @property
    def constant(self) -> Dependent:
        return {int(column): [] for column in np.flatnonzero(self.squares[:-1] == 0)}

    @property
    def penalised(self) -> np.ndarray:
        """A mask, without the intercept, of the columns that are fitted and that a penalty reaches."""
        return (self.free & (self.scales > 0))[:-1]

    @property
    def penalised_squares(self) -> np.ndarray:
        """Theirs, in the units in which the penalty is the same for all."""
        return self.squares[:-1][self.penalised] / self.scales[:-1][self.penalised] ** 2

    def coarse_warnings(self, names: Callable[[], list[str]]) -> tuple[str, ...]:
        if not self.coarse:
            return ()
        every = names()
        return (
            "X has columns that count as constant, since they vary by only a few roundings of float32: "
            f"{listing([every[column] for column in self.coarse])}. Centre them first, or give X in float64.",
        )

    def only(self, columns: np.ndarray) -> Columns:
        kept = np.append(columns, -1)
        return Columns(
            self.center[kept], self.squares[kept], self.free[kept], self.scales[kept], self.template
        )

    def holding(self, columns: list[int]) -> Columns:
        """Return a copy in which those columns are held at 0."""
        free = self.free.copy()
        free[columns] = False
        return replace(self, free=free, center=np.where(free, self.center, 0.0))

    @cached_property
    def placed_center(self) -> Array:
        return placed(self.center, self.template)

    @cached_property
    def placed_squares(self) -> Array:
        """The mean squares, with 1 for a column that adds nothing."""
        return placed(np.where(self.squares > 0, self.squares, 1.0), self.template)

    @cached_property
    def placed_free(self) -> Array:
        return placed(self.free, self.template)

    @cached_property
    def placed_scales(self) -> Array:
        return placed(self.scales, self.template)


def near_zero(data: Data, columns: Columns) -> tuple[Data, Columns]:
    """Centre, in the data itself, the columns that lie far from 0."""
    stored = data.design
    far = (columns.center**2 > FAR_FROM_ZERO.get(stored.dtype, np.inf) ** 2 * columns.squares)[:-1]
    if far.any():
        far &= to_host(data.ranks.sum((~stored.full_columns()).int())) == 0
    if not far.any():
        return data, columns
    shift = moved(torch.from_numpy(columns.center[:-1] * far), stored.device, stored.dtype)
    center = columns.center - np.append(on_host(shift), 0.0)
    return replace(data, design=stored.shifted(shift)), replace(columns, center=center)


def orthogonalised(data: Data, columns: Columns, l2: float) -> tuple[Data, Columns, Dependent]:
    """Recombine nearly collinear columns, and hold dependent ones at 0. Under a ridge none is dependent."""
    shift, intercept = data.design.shift, bool(columns.free[-1])
    means = columns.center[:-1] + (0 if shift is None else on_host(shift)) if intercept else None
    # A constant column may have no penalty. The factorisation needs a trace of one.
    scales = np.where(
        columns.scales > 0, columns.scales, np.sqrt(columns.squares * 1e-16) + (columns.squares == 0)
    )[:-1]
    dependent, transform = data.apply(_dependence, means, l2 * scales**2 if l2 else None)
    if transform is not None:
        data = data.apply(_recombined, means, transform)
        recombined = data.apply(Columns.of, intercept, np.linalg.norm(scales[:, None] * transform, axis=0))
        columns = replace(recombined, coarse=columns.coarse)
    return data, columns.holding(list(dependent)), dependent


def _dependence(
    data: Data, means: np.ndarray | None, ridge: np.ndarray | None
) -> tuple[Dependent, np.ndarray | None]:
    return find_dependent(
        data.stored, data.all_rows.weights, _exact(means, data), _exact(ridge, data), data.ranks
    )


def _recombined(data: Data, means: np.ndarray | None, transform: np.ndarray) -> Data:
    exact = data.stored.in_float64()
    return replace(
        data,
        design=RecombinedDesign(exact, _exact(means, data), torch.from_numpy(transform).to(exact.device)),
    )


def _exact(values: np.ndarray | None, data: Data) -> torch.Tensor | None:
    return None if values is None else torch.from_numpy(values).to(float64_device(data.stored.device))


def collinearity_message(dependent: Dependent, names: list[str]) -> str:
    clauses = []
    for column, sources in sorted(dependent.items())[:20]:
        others = [names[source] for source in sources]
        relation = f"is a linear function of {listing(others)}" if others else "is constant"
        clauses.append(f"{quoted(names[column])} {relation}")
    if len(dependent) > 20:
        clauses.append(f"and {len(dependent) - 20:,} more")
    return (
        f"X has collinear columns: {'; '.join(clauses)}. Each such coefficient is held at 0, "
        "which leaves the fitted values as they are. Drop these columns, or add l2."
    )
