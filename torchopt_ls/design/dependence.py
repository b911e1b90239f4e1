"""Columns that repeat others exactly, found from the Gram matrix and confirmed on the data.

Nested categories give such columns. On sparse data this costs a small share of a QR factorisation.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..core.ranks import Ranks
from ..core.vector import moved
from .matrix import Design, Part
from .qr import is_trusted, orthogonalise

# With this added to the diagonal, Cholesky's method passes over a dependent column and leaves it a pivot
# of about that size. Pivots under the second figure are suspect.
DAMPING, SUSPECT_PIVOT = 1e-11, 1e-7
# The share of a suspect's length that the other columns may leave, and that makes one of them its source.
EXACT, LEAST_LOADING = 1e-11, 1e-5


def find_dependent(
    stored: Design, weights: Tensor | None, center: Tensor | None, ridge: Tensor | None, ranks: Ranks
) -> tuple[dict[int, list[int]], np.ndarray | None]:
    """As ``orthogonalise``, which is left for the cases that the Gram matrix cannot settle."""
    if stored.sparse and ridge is None:
        dependent = _exactly_dependent(stored.in_float64(), weights, center, ranks)
        if dependent is not None:
            return dependent, None
    return orthogonalise(stored, weights, center, ridge, ranks)


def _exactly_dependent(
    design: Design, weights: Tensor | None, center: Tensor | None, ranks: Ranks
) -> dict[int, list[int]] | None:
    gram = ranks.sum(design.gram(weights, Part(center=center)))
    lengths = gram.diagonal().clamp(min=0).sqrt()
    suspects, loadings = ranks.first_object(_suspects(gram, lengths))
    if loadings is None:
        return None
    loadings = loadings.to(design.device)
    level = loadings.new_zeros(len(loadings)) if center is None else -loadings @ center
    squares = torch.zeros_like(level)
    for span, block in design.blocks(len(loadings)):
        left = block.affine(loadings, level).square_()
        squares += (
            left.sum(dim=0) if weights is None else moved(weights[span], left.device, left.dtype) @ left
        )
    if ranks.any(bool((ranks.sum(squares).sqrt() > EXACT * lengths[suspects]).any())):
        return None
    used = (loadings.abs() * lengths > LEAST_LOADING * lengths[suspects, None]).cpu()
    return {
        column: [source for source in row.nonzero()[:, 0].tolist() if source != column]
        for column, row in zip(suspects, used, strict=True)
    }


def _suspects(gram: Tensor, lengths: Tensor) -> tuple[list[int], Tensor | None]:
    """With, on the host, a combination of the columns that should vanish for each.

    ``None`` if there is no suspect, or the other columns are nearly collinear without them.
    """
    units = torch.where(lengths > 0, 1 / lengths, 0.0)
    scaled = gram * units * units[:, None]
    scaled.diagonal().add_(DAMPING)
    factor, failure = torch.linalg.cholesky_ex(scaled)
    suspect = factor.diagonal().square() < SUSPECT_PIVOT
    del scaled, factor
    others = gram[~suspect][:, ~suspect]
    if failure or not suspect.any() or not is_trusted(others):
        return [], None
    columns = suspect.nonzero()[:, 0]
    loadings = gram.new_zeros((len(columns), len(gram))).scatter_(1, columns[:, None], 1.0)
    loadings[:, ~suspect] = -torch.cholesky_solve(gram[~suspect][:, suspect], torch.linalg.cholesky(others)).T
    return columns.tolist(), loadings.cpu()
