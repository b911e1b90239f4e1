"""Between the solver's table and the model's own coefficients."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...design.algebra import Array, as_tensor, astype, placed, product, zeros
from ...design.matrix import Design
from ...design.recombined import RecombinedDesign
from ..monitor import Estimate

# The intercept of a class that never occurs, whose probability is then under rounding.
NEVER = -40.0


@dataclass(frozen=True, eq=False)
class SolverUnits:
    """How the solver's table differs from the model's.

    Attributes:
        design: the columns that are fitted. They may be shifted, or recombined if nearly collinear.
        means: of the user's own columns, then 0.
        dtype: of the model's coefficients.
        present: if some of several classes have no weight, which have. The solver fits those alone.
    """

    design: Design
    means: np.ndarray
    dtype: torch.dtype
    present: np.ndarray | None
    template: Array

    @property
    def recombined(self) -> bool:
        return isinstance(self.design, RecombinedDesign)

    def from_model(self, table: Tensor) -> Array:
        theta = astype(placed(table, self.template), torch.float64)
        return self.from_user(theta if self.present is None else theta[self._present_classes])

    def from_user(self, theta: Array) -> Array:
        return self._converted(self.design.from_user, theta)

    def to_user(self, theta: Array) -> Array:
        return self._converted(self.design.to_user, theta)

    def gradient_to_user(self, gradient: Array) -> Array:
        return self._converted(self.design.gradient_to_user, gradient)

    def estimate(self, theta: Array, gradient: Array, intercept: bool) -> Estimate:
        """Split tables for the user's columns into the model's parameters and their gradients."""
        coef, level = theta[..., :-1], theta[..., -1]
        if self.dtype == torch.float32:  # the intercept makes up for the rounding of the slopes
            rounded = astype(astype(coef, self.dtype), torch.float64)
            level = level + product(coef - rounded, self._placed_means)
        if theta.ndim > 1:
            level = level - level.mean()
        values = {"coef": self._for_all_classes(coef, 0.0)}
        gradients = {"coef": self._for_all_classes(gradient[..., :-1], 0.0)}
        if intercept:
            values["intercept"] = self._for_all_classes(level, NEVER)
            gradients["intercept"] = self._for_all_classes(gradient[..., -1], 0.0)
        return Estimate(values, gradients)

    @cached_property
    def _placed_means(self) -> Array:
        return placed(self.means[:-1], self.template)

    @cached_property
    def _present_classes(self) -> Array:
        assert self.present is not None
        return placed(np.flatnonzero(self.present), self.template)

    def _for_all_classes(self, values: Array, absent: float) -> Array:
        if self.present is None:
            return values
        table = zeros((len(self.present), *values.shape[1:]), values) + absent
        table[self._present_classes] = values
        return table

    def _converted(self, convert: Callable[[Tensor], Tensor], table: Array) -> Array:
        return placed(convert(as_tensor(table)), table)
