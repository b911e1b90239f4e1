"""The cheapest estimate of the Hessian, and what the dearer ones share."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from ...design.host import Array, product

# The least pivot of a matrix that is kept under a new ridge. It may have been summed in float32.
REUSED_PIVOT = 1e-7


@dataclass
class Preconditioner:
    """``P``, with ``P P'`` near the inverse Hessian. This one takes the Hessian to be diagonal.

    Parameters are a table with a row for each output, and the intercept in the last column.

    Attributes:
        diagonal: of the Hessian for the centred columns.
        center: the centre of each column, then 0; or such a row for each output. Centring parts the
            slopes from the intercept.
        sum_zero: whether a step must sum to zero over the outputs.
        doubt: how many times flatter than this estimate the loss might be, in some direction.
    """

    diagonal: Array
    center: Array
    sum_zero: bool = False
    doubt: float = 1.0
    least_pivot = 1.0  # of its factor, as a share of the diagonal

    @cached_property
    def units(self) -> Array:
        return self.diagonal**-0.5

    def with_ridge(self, base: Preconditioner, more: float) -> Preconditioner:
        """The same estimate under an l2 penalty that is ``more`` larger, for which ``base`` was made."""
        return base

    def whiten(self, gradient: Array) -> Array:
        """``P' gradient``, as a vector."""
        return self.transposed_root(self.centred_gradient(gradient)).ravel()

    def unwhiten(self, u: Array) -> Array:
        """``P u``."""
        step = self.centred_step(self.root(u), -1)
        return step - step.mean(axis=0) if self.sum_zero else step

    def centred_gradient(self, gradient: Array) -> Array:
        return gradient - gradient[..., -1:] * self.center

    def centred_step(self, step: Array, sign: int = 1) -> Array:
        """Turn a step, in place, into one for the centred columns. With a ``sign`` of -1, turn it back."""
        step[..., -1] += sign * (
            product(step, self.center) if self.center.ndim == 1 else (step * self.center).sum(axis=1)
        )
        return step

    def transposed_root(self, gradient: Array) -> Array:
        return gradient * self.units

    def root(self, u: Array) -> Array:
        return u.reshape(self.diagonal.shape) * self.units
