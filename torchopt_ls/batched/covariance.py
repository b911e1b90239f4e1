"""The covariance of each problem's estimates."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..core.robust import robust_variance
from .derivatives import linearised_outputs, with_hessian
from .function import Function
from .methods.base import choose, dot, norm, times
from .methods.linear_squares import triangularise
from .plan import problems_at_once
from .stack import Stack


def covariance(function: Function, x: Tensor, converged: Tensor, scale: bool) -> Tensor:
    function = replace(function, differenced=True)
    count, unknowns = x.shape
    outputs = function.outputs
    size = problems_at_once(function, 8 * unknowns * (unknowns + outputs))
    matrices = x.new_full((count, unknowns, unknowns), math.nan)
    for ids in converged.nonzero()[:, 0].split(size) if converged.any() else ():
        stack = Stack(function, ids)
        free = ~stack.at_bound(x[ids])
        own = _of_squares(stack, x[ids], free, scale) if function.squares else _of_loss(stack, x[ids], free)
        matrices[ids] = own.masked_fill(~(free[:, None] & free[:, :, None]), math.nan)
    return matrices


def factor_hessian(hessian: Tensor, free: Tensor, eps: float) -> tuple[Tensor, Tensor, Tensor]:
    """``R`` and units in which ``R'R`` is the free part of the Hessian, and whether that is regular."""
    identity = torch.diag(hessian.new_ones(hessian.shape[1]))
    hessian = torch.where(free[:, None] & free[:, :, None], hessian, identity)
    units = hessian.diagonal(dim1=1, dim2=2).sqrt()
    factor, failure = torch.linalg.cholesky_ex(hessian / units[:, None] / units[:, :, None], upper=True)
    regular = (failure == 0) & (factor.diagonal(dim1=1, dim2=2).square() > eps**0.7).all(dim=1)
    return (
        choose(regular, factor, identity.expand_as(factor)),
        units.masked_fill(~regular[:, None], 1),
        regular,
    )


def _inverse(factor: Tensor, units: Tensor, regular: Tensor) -> Tensor:
    root = torch.linalg.solve_triangular(factor, torch.diag_embed(torch.ones_like(units)), upper=True)
    root = root / units[:, :, None]
    return times(root, root.mT).masked_fill(~regular[:, None, None], math.nan)


def _of_loss(stack: Stack, x: Tensor, free: Tensor) -> Tensor:
    return _inverse(*factor_hessian(with_hessian(stack, x, torch.ones_like(x))[2], free, stack.function.eps))


def _of_squares(stack: Stack, x: Tensor, free: Tensor, scale: bool) -> Tensor:
    residuals, columns = linearised_outputs(stack, x)
    jacobian = columns.masked_fill(~free[:, :, None], 0)
    units = torch.where(free, norm(jacobian), 1.0)
    factor = triangularise(jacobian / units[:, :, None], residuals)[0] + torch.diag_embed(~free)
    regular = (factor.diagonal(dim1=1, dim2=2) > stack.function.eps**0.7).all(dim=1)
    matrices = _inverse(factor, units, regular)
    robust = stack.function.robust
    if not scale and robust is None:
        return matrices
    observed = torch.ones_like(residuals, dtype=torch.bool) if stack.weights is None else stack.weights > 0
    freedom = observed.sum(dim=1) - free.sum(dim=1)
    if robust is None:
        variance = torch.where(freedom > 0, dot(residuals, residuals) / freedom, math.nan)
    else:
        sums = (robust.moments(residuals) * observed).sum(dim=2)
        variance = robust_variance(sums, observed.sum(dim=1).to(x.dtype), freedom, scale)
    return matrices * variance[:, None, None]
