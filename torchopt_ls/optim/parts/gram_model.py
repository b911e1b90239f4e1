"""The linear model of a network's residuals, by a Cholesky factor of ``J'J`` or ``J J'``."""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor

from ...core.ranks import Ranks
from ...core.vector import widest_dtype

# A Gram matrix is symmetric, so it is formed in strips of about this many rows, up to the diagonal.
STRIP = 128
# float32 serves while the damping is this many times the rounding error of the Gram matrix's trace.
NARROW_DAMPING = 10.0
# A constant keeps its own units if its column is between this share of the network's longest and all of it.
SHORTEST_COLUMN = 1e-2


class GramModel:
    """``|r + J s|^2 + damping |s / units|^2``. A network's weights have like sizes, so their units are 1.

    With fewer residuals than unknowns, it uses ``(J'J + damping I)^-1 J' = J' (J J' + damping I)^-1``.
    """

    corrections = 8

    def __init__(self, jacobian: Tensor, ranks: Ranks, damping: float, units: Tensor | None = None) -> None:
        """``damping`` is about the one that will be used, and decides the precision. ``J`` is overwritten."""
        self.ranks, self.dtype = ranks, jacobian.dtype
        self.units = 1.0 if units is None else units
        if units is not None:
            jacobian.mul_(units)
        self.scale = ranks.mean(torch.linalg.vector_norm(jacobian).square()).item()
        if damping < NARROW_DAMPING * torch.finfo(self.dtype).eps * self.scale:
            jacobian = jacobian.to(widest_dtype(jacobian.device))
        self.jacobian = jacobian
        self.longest = max(ranks.gather(len(jacobian)))  # the most residuals on one rank
        self.is_wide = self.longest * ranks.size < jacobian.shape[1]
        if self.is_wide:
            self.joined = self._join(jacobian)
            self.gram = _lower_gram(self.joined)
        else:
            self.gram = ranks.mean(_lower_gram(jacobian.T))
        self.diagonal = self.gram.diagonal().clone()

    def damp(self, damping: float) -> float:
        precision = torch.finfo(self.gram.dtype)
        damping = max(damping, precision.eps**1.25 * self.scale, precision.tiny)
        while True:
            self.gram.diagonal().copy_(self.diagonal + damping)
            self.factor, failure = torch.linalg.cholesky_ex(self.gram)
            if not failure or not damping < self.scale < math.inf:
                return damping
            damping *= 10

    def solve(self, residuals: Tensor) -> Tensor:
        residuals = residuals.to(self.gram.dtype)
        if self.is_wide:
            step = self._inverse_times(self._join(residuals)) @ self.joined
        else:
            step = self._inverse_times(self.ranks.mean(residuals @ self.jacobian))
        return -step.to(self.dtype) * self.units

    def times(self, step: Tensor) -> Tensor:
        return self.jacobian.mv((step / self.units).to(self.gram.dtype)).to(self.dtype)

    def _inverse_times(self, vector: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self.factor, vector[:, None], upper=False)
        return torch.linalg.solve_triangular(self.factor.T, half, upper=True)[:, 0]

    def _join(self, rows: Tensor) -> Tensor:
        """The rows of all ranks, scaled so that their squares give the mean."""
        if self.ranks.size == 1:
            return rows
        padded = torch.cat([rows, rows.new_zeros((self.longest - len(rows), *rows.shape[1:]))])
        return self.ranks.stack(padded).flatten(0, 1) / self.ranks.size**0.5


def constants_units(lengths: Tensor, is_constant: Tensor) -> Tensor:
    """Units in which a physical constant's column is about as long as the network's longest."""
    longest = lengths.masked_fill(is_constant, 0).max()
    wanted = lengths.clamp(SHORTEST_COLUMN * longest, longest)
    return torch.where(is_constant & (lengths > 0) & (longest > 0), wanted / lengths, 1.0)


def _lower_gram(rows: Tensor) -> Tensor:
    """``rows @ rows.T`` on and below the diagonal, which is all that Cholesky's method reads."""
    gram = rows.new_zeros((len(rows), len(rows)))
    strips = min(max(len(rows) // STRIP, 1), 8)
    for start, end in itertools.pairwise(len(rows) * index // strips for index in range(strips + 1)):
        gram[start:end, :end] = rows[start:end] @ rows[:end].T
    return gram
