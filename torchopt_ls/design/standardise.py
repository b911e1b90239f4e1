"""Centring and scaling columns, and finding those that repeat others."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.ranks import Ranks
from ..core.vector import moved, widest_dtype
from .dependence import find_dependent
from .features import Features
from .matrix import StoredDesign
from .moments import column_moments
from .qr import is_trusted

# Past this many deviations from 0, a column is centred in the data blocks and not by algebra.
LARGE_OFFSET = {torch.float32: 30.0, torch.float64: 1e3}


@dataclass
class StandardisedFeatures:
    """Standardised features, with their Gram matrix and the columns that they leave out."""

    features: Features
    gram: Tensor
    dependent: dict[int, list[int]]  # each, with the columns that give it


def standardise(
    design: StoredDesign, weights: Tensor | None, intercept: bool, ranks: Ranks, l2: float = 0.0
) -> StandardisedFeatures:
    """Columns of about unit variance, in float64, that are well conditioned with this ridge.

    Without one, those that add nothing are held out.
    """
    features = _scaled(design, weights, intercept, ranks)
    gram, dependent = features.gram(weights), dict[int, list[int]]()
    require_finite_squares(gram)
    if ranks.any(not is_trusted(gram + torch.diag(penalty_weights(features, l2, 2)))):
        dependent, recombined = find_dependent(design, weights, features.center, l2, ranks)
        if recombined is not None:
            features = _scaled(recombined, weights, intercept, ranks)
            gram = features.gram(weights)
        kept = torch.ones_like(gram[0])
        kept[list(dependent)] = 0
        assert features.multiplier is not None
        features.multiplier, gram = features.multiplier * kept[: design.columns], gram * kept * kept[:, None]
    center, multiplier = features.center, features.multiplier
    if (
        center is not None
        and multiplier is not None
        and ((center * multiplier).abs() > LARGE_OFFSET[torch.float64]).any()
    ):
        shifted = features.design.shifted(center)
        features = features if shifted.shift is None else replace(features, design=shifted, center=None)
    return StandardisedFeatures(features, gram, dependent)


def _scaled(design: StoredDesign, weights: Tensor | None, intercept: bool, ranks: Ranks) -> Features:
    exact, (means, variances) = design.in_float64(), column_moments(design, weights, ranks)
    squares = torch.from_numpy(variances if intercept else variances + means**2).to(exact.device)
    center = torch.from_numpy(means).to(exact.device) if intercept else None
    return Features(exact, intercept, (), center, squares.rsqrt().masked_fill(squares == 0, 0), ranks)


def require_finite_squares(sums: Tensor) -> None:
    if not sums.isfinite().all():
        raise ValueError("X has values so large that their squares overflow: rescale those columns")


def original(features: Features, theta: Tensor) -> tuple[Tensor, Tensor]:
    """The coefficients and intercept for the user's own columns."""
    return features.design.user_coefficients(*features.coefficients(theta))


def standardised(features: Features, coef: Tensor, intercept: Tensor) -> Tensor:
    """The inverse of ``original``, for the columns that are in the fit."""
    design = features.design
    assert features.multiplier is not None
    coef, intercept = design.own_coefficients(
        *(moved(part.detach(), design.device, torch.float64) for part in (coef, intercept))
    )
    slopes = torch.where(features.multiplier > 0, coef / features.multiplier, 0.0)
    return features.join(slopes, intercept if features.center is None else intercept + coef @ features.center)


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
