"""The covariance of least-squares estimates, for a stack of problems. What they leave open is NaN."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .robust import robust_variance
from .triangular import solve_triangular


@dataclass(frozen=True)
class Misfit:
    """What the residuals of each problem say of their errors.

    Attributes:
        length: their Euclidean norm.
        count: how many were observed, and ``penalties`` how many more a weight decay adds.
        moments: the sums of a robust loss's, or ``None`` for plain squares.
    """

    length: Tensor
    count: Tensor
    moments: Tensor | None
    penalties: float = 0.0


def root_of_covariance(factor: Tensor, misfit: Misfit, eps: float, scale: bool = True) -> Tensor:
    """``L`` with ``L L' = s^2 (J'J)^-1``, from the triangular factor of ``J``, which may be wide."""
    peaks = factor.abs().amax(dim=1, keepdim=True)
    peaks = peaks.masked_fill(peaks == 0, 1)
    units = torch.linalg.vector_norm(factor / peaks, dim=1, keepdim=True).clamp(min=1) * peaks
    cutoff = eps * (10 + misfit.count.clamp(min=factor.shape[2]).sqrt())
    root, rank = _root_of_inverse(factor / units, cutoff)
    freedom = misfit.count + misfit.penalties - rank
    if misfit.moments is not None:
        deviation = robust_variance(misfit.moments, misfit.count, freedom, scale).sqrt()
    elif scale:
        deviation = (misfit.length / freedom.sqrt()).masked_fill(freedom <= 0, math.nan)
    else:
        deviation = torch.ones_like(freedom)
    return root * (deviation[:, None, None] / units.mT)


def root_of_pseudo_inverse(values: Tensor, right: Tensor, kept: Tensor) -> Tensor:
    """From singular values and their right vectors, with NaN in the row of each unknown that is left open."""
    basis = right.mT * kept[:, None]
    root = basis / values.masked_fill(~kept, 1)[:, None]
    undetermined = basis.square().sum(dim=2, keepdim=True) < 1 - torch.finfo(values.dtype).eps ** 0.5
    return root.masked_fill(undetermined, math.nan)


def _root_of_inverse(factor: Tensor, cutoff: Tensor) -> tuple[Tensor, Tensor]:
    """And the rank. The columns have length 1, and a singular value under ``cutoff`` of the largest is 0."""
    _, rows, unknowns = factor.shape
    rank = torch.full_like(cutoff, unknowns)
    root = torch.full_like(factor.mT, math.nan)
    if rows == unknowns:
        root = solve_triangular(factor, torch.diag(factor.new_ones(unknowns)), upper=True)
    regular = root.square().sum(dim=(1, 2)).sqrt() * cutoff * unknowns**0.5 < 1
    doubtful = (~regular & factor.sum(dim=(1, 2)).isfinite()).nonzero()[:, 0]
    if len(doubtful):  # on the host, since a GPU is slow at many small decompositions
        _, values, right = torch.linalg.svd(factor[doubtful].cpu(), full_matrices=False)
        kept = values > cutoff[doubtful, None].cpu() * values[:, :1]
        root[doubtful] = root_of_pseudo_inverse(values, right, kept).to(root.device)
        rank[doubtful] = kept.sum(dim=1).to(rank)
    return root, rank
