"""Centring and scaling columns, and finding those that repeat others."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.ranks import Ranks
from .features import Features
from .matrix import DenseDesign, Design

# Rows that place a dense matrix's centre. It need only be near the mean.
CENTER_ROWS = 1024
# A column is dependent if the others leave under this share of its variance. Sums in float64
# resolve no less, and R's `lm` draws the line at about the same place.
DEPENDENT = 1e-13
# Past this many deviations from 0, a column is centred in the data blocks and not by algebra.
LARGE_OFFSET = {torch.float32: 4.0, torch.float64: 1e3}


@dataclass
class Columns:
    """Standardised features, with their Gram matrix and the columns that they leave out."""

    features: Features
    gram: Tensor
    dependent: dict[int, list[int]]  # each, with the columns that give it; -1 is the intercept


def rough_center(design: Design, weights: Tensor | None, ranks: Ranks) -> Tensor:
    if isinstance(design, DenseDesign):
        stride = max(design.rows // CENTER_ROWS, 1)
        if weights is not None and not weights[::stride].any():
            stride = 1
        design, weights = DenseDesign(design.matrix[::stride]), None if weights is None else weights[::stride]
    sums = ranks.sum(design.in_float64().column_sums(weights, 1))
    center = sums / total_weight(Features(design, True, ranks=ranks), weights)
    return center.to(design.dtype).double()  # the data's dtype can subtract it exactly


def standardise(
    design: Design, weights: Tensor | None, intercept: bool, ranks: Ranks, drop: bool = True
) -> Columns:
    """Columns of unit variance, in float64. With ``drop``, dependent ones are held out."""
    center = rough_center(design, weights, ranks) if intercept else None
    features = Features(design.in_float64(), intercept, center=center, ranks=ranks)
    columns = scale_columns(features, weights, center, torch.finfo(design.dtype).eps, drop)
    require_finite_squares(columns.gram)
    return replace(columns, features=with_exact_shift(columns.features))


def require_finite_squares(sums: Tensor) -> None:
    if not sums.isfinite().all():
        raise ValueError("X has values so large that their squares overflow: rescale those columns")


def scale_columns(
    features: Features, weights: Tensor | None, center: Tensor | None, eps: float, drop: bool
) -> Columns:
    """Scale columns that have had ``center`` taken off, and that were stored to within ``eps``."""
    gram, count = features.gram(weights), features.design.columns
    total = gram[-1, -1] if features.intercept else total_weight(features, weights)
    multiplier = unit_multiplier(gram.diagonal()[:count] / total, center, eps)
    features = replace(features, multiplier=multiplier)
    gram = features.rescaled(gram)
    dependent = dependent_columns(gram, features.intercept, max(DEPENDENT, (8 * eps) ** 2)) if drop else {}
    if dependent:
        kept = torch.ones_like(gram[0])
        kept[list(dependent)] = 0
        features, gram = replace(features, multiplier=multiplier * kept[:count]), gram * kept * kept[:, None]
    return Columns(features, gram, dependent)


def unit_multiplier(variances: Tensor, center: Tensor | None, eps: float) -> Tensor:
    """``1 / deviation``, or 0 for a column in which only rounding varies."""
    return variances.rsqrt().masked_fill(
        variances <= (0 if center is None else (4 * eps * center).square()), 0
    )


def total_weight(features: Features, weights: Tensor | None) -> Tensor:
    design = features.design
    if weights is None:
        return features.ranks.sum(torch.tensor(design.rows, dtype=torch.float64, device=design.device))
    return features.ranks.sum(weights.sum(dtype=torch.float64))


def with_exact_shift(features: Features) -> Features:
    """Move a large centre into the design, where it costs a copy of each block but no digits."""
    design, center = features.design, features.center
    if center is None or not isinstance(design, DenseDesign) or features.multiplier is None:
        return features
    if not ((center * features.multiplier).abs() > LARGE_OFFSET[design.dtype]).any():
        return features
    return replace(features, design=replace(design, shift=center.to(design.dtype)), center=None)


def dependent_columns(gram: Tensor, intercept: bool, tolerance: float = DEPENDENT) -> dict[int, list[int]]:
    """Cholesky's factorisation in column order, passing over each column that adds nothing."""
    if intercept:  # it goes first, so that it is never the one left out
        gram = gram.roll((1, 1), (0, 1))
    factor, failure = torch.linalg.cholesky_ex(gram)
    if ((failure == 0) & (factor.diagonal().square() > 1e-6 * gram.diagonal()).all()).item():
        return {}
    unit = torch.where(gram.diagonal() > 0, gram.diagonal().rsqrt(), 0.0)
    gram = gram * unit * unit[:, None]
    inverse = torch.zeros_like(gram)  # of the factor, with zero rows for the columns passed over
    dependent = {}
    for column in range(len(gram)):
        earlier = inverse[:column, :column]
        along = earlier.mv(gram[column, :column])
        loadings = earlier.T.mv(along)
        left = gram[column, column] - along.dot(along)
        # Rounding in `left` grows with the loadings that cancel in it.
        if left > tolerance * (1 + loadings.dot(loadings) / 16):
            inverse[column, :column], inverse[column, column] = -loadings * left.rsqrt(), left.rsqrt()
        else:
            dependent[column - intercept] = (
                (loadings.abs() > 1e-5).nonzero()[:, 0] - int(intercept)
            ).tolist()
    return dependent


def original(features: Features, theta: Tensor) -> tuple[Tensor, Tensor]:
    """The coefficients and intercept for the user's own columns."""
    coef, intercept = features.coefficients(theta)
    shift = getattr(features.design, "shift", None)
    return coef, intercept if shift is None else intercept - coef @ shift.double()


def standardised(features: Features, coef: Tensor, intercept: Tensor) -> Tensor:
    """The inverse of ``original``, for the columns that are in the fit."""
    assert features.multiplier is not None
    slopes = torch.where(features.multiplier > 0, coef.double() / features.multiplier, 0.0)
    level = intercept.double() + coef.double() @ whole_center(features)
    return features.join(slopes, level)


def whole_center(features: Features) -> Tensor:
    center = features.center if features.center is not None else getattr(features.design, "shift", None)
    if center is None:
        return torch.zeros(features.design.columns, dtype=torch.float64, device=features.design.device)
    return center.double()


def penalty_weights(features: Features, weight: float, power: int) -> Tensor:
    """``weight * |coef|^power`` as weights on ``theta``. The intercept has none."""
    design = features.design
    units = features.multiplier
    if units is None:
        units = torch.ones(design.columns, dtype=torch.float64, device=design.device)
    slopes = (weight * units**power).expand(*features.outputs, design.columns)
    return features.join(slopes, slopes.new_zeros(features.outputs))


def solve_semidefinite(matrix: Tensor, right: Tensor) -> Tensor:
    """``matrix^-1 right`` for a matrix ``right``, with the pseudo-inverse if it is singular."""
    factor, failure = torch.linalg.cholesky_ex(matrix)
    if ((failure == 0) & (factor.diagonal().square() > 1e-15 * matrix.diagonal()).all()).item():
        return torch.cholesky_solve(right, factor)
    unit = torch.where(matrix.diagonal() > 0, matrix.diagonal().rsqrt(), 0.0)[:, None]
    return unit * (torch.linalg.pinv(matrix * unit * unit.T, hermitian=True) @ (unit * right))
