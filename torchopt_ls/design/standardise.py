"""Centring and scaling columns, and finding those that repeat others."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.ranks import Ranks
from ..core.vector import moved, widest_dtype
from .features import Features
from .matrix import StoredDesign
from .moments import column_moments

# A column is dependent if the others leave under this share of its variance. Sums in float64
# resolve no less, and R's `lm` draws the line at about the same place.
DEPENDENT = 1e-13
# Past this many deviations from 0, a column is centred in the data blocks and not by algebra.
LARGE_OFFSET = {torch.float32: 30.0, torch.float64: 1e3}


@dataclass
class Columns:
    """Standardised features, with their Gram matrix and the columns that they leave out."""

    features: Features
    gram: Tensor
    dependent: dict[int, list[int]]  # each, with the columns that give it; -1 is the intercept


def standardise(
    design: StoredDesign, weights: Tensor | None, intercept: bool, ranks: Ranks, drop: bool = True
) -> Columns:
    """Columns of about unit variance, in float64. With ``drop``, dependent ones are held out."""
    exact, (means, variances) = design.in_float64(), column_moments(design, weights, ranks)
    squares = torch.from_numpy(variances if intercept else variances + means**2).to(exact.device)
    multiplier = squares.rsqrt().masked_fill(squares == 0, 0)
    center = torch.from_numpy(means).to(exact.device) if intercept else None
    features = Features(exact, intercept, (), center, multiplier, ranks)
    gram = features.gram(weights)
    require_finite_squares(gram)
    dependent = dependent_columns(gram, intercept, design.dtype) if drop else {}
    if dependent:
        kept = torch.ones_like(gram[0])
        kept[list(dependent)] = 0
        features.multiplier, gram = multiplier * kept[: design.columns], gram * kept * kept[:, None]
    if center is not None and ((center * multiplier).abs() > LARGE_OFFSET[torch.float64]).any():
        shifted = exact.shifted(center)
        features = features if shifted.shift is None else replace(features, design=shifted, center=None)
    return Columns(features, gram, dependent)


def require_finite_squares(sums: Tensor) -> None:
    if not sums.isfinite().all():
        raise ValueError("X has values so large that their squares overflow: rescale those columns")


def dependent_columns(gram: Tensor, intercept: bool, stored: torch.dtype) -> dict[int, list[int]]:
    """Cholesky's factorisation in column order, passing over each column that adds nothing."""
    tolerance = max(DEPENDENT, (8 * torch.finfo(stored).eps) ** 2)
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
    shift = features.design.shift
    return coef, intercept if shift is None else intercept - coef @ shift.double()


def standardised(features: Features, coef: Tensor, intercept: Tensor) -> Tensor:
    """The inverse of ``original``, for the columns that are in the fit."""
    assert features.multiplier is not None
    coef, intercept = (moved(part, features.design.device, torch.float64) for part in (coef, intercept))
    slopes = torch.where(features.multiplier > 0, coef / features.multiplier, 0.0)
    return features.join(slopes, intercept + coef @ whole_center(features))


def whole_center(features: Features) -> Tensor:
    center = features.center if features.center is not None else features.design.shift
    if center is None:
        return torch.zeros(features.design.columns, dtype=torch.float64, device=features.design.device)
    return center.double()


def penalty_weights(features: Features, weight: float, power: int) -> Tensor:
    """``weight * |coef|^power`` as weights on ``theta``. The intercept has none."""
    design = features.design
    units = features.multiplier
    if units is None:
        units = torch.ones(design.columns, dtype=widest_dtype(design.device), device=design.device)
    slopes = (weight * units**power).expand(*features.outputs, design.columns)
    return features.join(slopes, slopes.new_zeros(features.outputs))


def solve_semidefinite(matrix: Tensor, right: Tensor) -> Tensor:
    """``matrix^-1 right`` for a matrix ``right``, with the pseudo-inverse if it is singular."""
    factor, failure = torch.linalg.cholesky_ex(matrix)
    if ((failure == 0) & (factor.diagonal().square() > 1e-15 * matrix.diagonal()).all()).item():
        return torch.cholesky_solve(right, factor)
    unit = torch.where(matrix.diagonal() > 0, matrix.diagonal().rsqrt(), 0.0)[:, None]
    return unit * (torch.linalg.pinv(matrix * unit * unit.T, hermitian=True) @ (unit * right))
