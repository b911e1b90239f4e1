"""Finding the coefficients whose robust errors are far too small.

A sandwich measures spread from residuals. A row of leverage ``h`` pulls the fit towards itself, and
its residual shows only ``1 - h`` of its variance. A cluster does the same.
"""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from ..design.algebra import solve_semidefinite
from ..design.matrix import Part
from ..inputs.labels import listing
from ..losses.standardised import Standardised
from .sandwich import Observations
from .scores import cluster_sums

# The share of a variance past which its loss is reported. A level of two rows loses half.
MOST_MISSED = 0.4


def missed_variance(
    columns: Standardised, curvature: Tensor, units: Tensor, observations: Observations
) -> Tensor:
    """For each coefficient, the share of its variance that a sandwich is expected to miss.

    ``curvature`` is each row's, and ``units`` turns parameters of ``columns`` into the coefficients.
    For clusters the result is a lower bound.
    """
    data = columns.data
    inverse = solve_semidefinite(columns.gram(curvature) + torch.diag(columns.ridge))
    influence = inverse @ units.T

    def standardised_blocks(index: Tensor | None) -> Iterator[tuple[slice, Tensor]]:
        roots = (curvature if index is None else curvature[index]).sqrt()
        for span, block in data.design.dense_blocks(Part(index), spare=3 * len(units)):
            yield span, columns.rows_of(block) * roots[span, None]

    def contributions(index: Tensor) -> Iterator[tuple[slice, Tensor]]:
        return ((span, (block @ influence).square()) for span, block in standardised_blocks(index))

    variance = units.new_zeros(len(units))
    missed = torch.zeros_like(variance)
    for span, block in standardised_blocks(None):
        leverage = (block @ inverse * block).sum(dim=1)
        if observations.copies is not None and observations.clusters is None:
            leverage = leverage / observations.copies[span].clamp(min=1)
        parts = (block @ influence).square()
        variance += parts.sum(dim=0)
        missed += leverage @ parts
    missed, variance = data.ranks.sum(torch.stack([missed, variance]))
    if observations.clusters is None:
        return missed / variance
    # A cluster's leverage on a coefficient is at least its share of that coefficient's variance.
    squares = torch.zeros_like(variance)
    for sums in cluster_sums(contributions, len(variance), observations.clusters, data):
        squares += (sums / variance).square().sum(dim=0)
    return squares.maximum(missed / variance)


def leverage_notes(names: list[str], missed: Tensor, observations: Observations) -> list[str]:
    doubtful = [name for name, share in zip(names, missed.tolist(), strict=True) if share > MOST_MISSED]
    if not doubtful:
        return []
    what = "clusters" if observations.clusters else "rows"
    return [
        f"The errors of {listing(doubtful)} are too small to trust: they rest on a few {what} of high "
        "leverage, which leave little residual to measure spread by."
    ]
