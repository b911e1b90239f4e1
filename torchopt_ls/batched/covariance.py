"""The covariance of each problem's estimates."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..core.covariance import Misfit, root_of_covariance, root_of_pseudo_inverse
from ..core.triangular import solve_triangular
from .derivatives import is_finite, linearised_outputs, with_hessian
from .function import Function
from .graph import loses_curvature
from .methods.base import choose, safe_norm
from .methods.linear_squares import triangularise
from .plan import problems_at_once
from .pool import Endings
from .stack import Stack

# A loss is the same as the fit's to within this many roundings of its terms.
ROUNDINGS = 100


def root_of(function: Function, endings: Endings, converged: Tensor, scale: bool) -> Tensor:
    """``L`` for each problem, with ``L L'`` its covariance."""
    function = replace(function, careful=True)
    count, unknowns = endings.x.shape
    size = problems_at_once(function, 8 * unknowns * (unknowns + function.outputs))
    roots = endings.x.new_full((count, unknowns, unknowns), math.nan)
    for ids in converged.nonzero()[:, 0].split(size) if converged.any() else ():
        stack, x = Stack(function, ids), endings.x[ids]
        roots[ids], noise = _of_squares(stack, x, scale) if function.squares else _of_loss(stack, x)
        _check_unchanged(stack.loss(x), endings.loss[ids], noise, function.eps)
    return roots


def factor_hessian(hessian: Tensor, free: Tensor, eps: float) -> tuple[Tensor, Tensor, Tensor]:
    """``R`` and units in which ``R'R`` is the free part of the Hessian, and whether that is regular."""
    matrices, units = _equilibrated(hessian, free)
    factor, failure = torch.linalg.cholesky_ex(matrices, upper=True)
    regular = (failure == 0) & (factor.diagonal(dim1=1, dim2=2).square() > eps**0.7).all(dim=1)
    return choose(regular, factor, torch.diag_embed(torch.ones_like(units))), units, regular


def _equilibrated(hessian: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
    hessian = torch.where(free[:, None] & free[:, :, None], hessian, torch.diag_embed(~free).to(hessian))
    diagonal = hessian.diagonal(dim1=1, dim2=2)
    units = torch.where((diagonal > 0) & (diagonal < math.inf), diagonal, 1.0).sqrt()
    return hessian / units[:, None] / units[:, :, None], units


def _of_loss(stack: Stack, x: Tensor) -> tuple[Tensor, Tensor]:
    """The root of the inverse Hessian, and the noise in the loss."""
    if loses_curvature(stack, x):
        stack = Stack(replace(stack.function, twice=False), stack.ids)
    eps, free = stack.function.eps, ~stack.at_bound(x)
    hessian = with_hessian(stack, x, torch.ones_like(x))[2]
    factor, units, regular = factor_hessian(hessian, free, eps)
    root = solve_triangular(factor, torch.diag_embed(torch.ones_like(x)), upper=True)
    if len(rows := (~regular).nonzero()[:, 0]):
        matrices = _equilibrated(hessian[rows], free[rows])[0].cpu()
        values, vectors = torch.linalg.eigh(matrices.nan_to_num(0.0, 0.0, 0.0))
        sound = is_finite(matrices) & (values[:, 0] > -(eps**0.5))
        kept = (values > eps**0.7) & sound[:, None]
        root[rows] = root_of_pseudo_inverse(values.abs().sqrt(), vectors.mT, kept).to(x.device)
    root = (root / units[:, :, None]).masked_fill(~free[:, :, None], math.nan)
    return root, ROUNDINGS * eps * safe_norm(units * x * free) ** 2


def _of_squares(stack: Stack, x: Tensor, scale: bool) -> tuple[Tensor, Tensor]:
    table = linearised_outputs(stack, x)
    jacobian, residuals = table[:, :-1], table[:, -1].clone()
    observed = torch.ones_like(residuals, dtype=torch.bool) if stack.weights is None else stack.weights > 0
    robust, eps = stack.function.robust, stack.function.eps
    moments = None if robust is None else (robust.moments(residuals) * observed).sum(dim=2)
    misfit = Misfit(safe_norm(residuals), observed.sum(dim=1).to(x.dtype), moments)
    error = ROUNDINGS * eps * safe_norm(safe_norm(jacobian) * x)
    jacobian.masked_fill_(stack.at_bound(x)[:, :, None], 0)
    factor = triangularise(table, careful=True)[0]
    return root_of_covariance(factor, misfit, eps, scale), error * (error + misfit.length)


def _check_unchanged(loss: Tensor, fitted: Tensor, noise: Tensor, eps: float) -> None:
    allowed = eps**0.5 * fitted.abs() + noise.nan_to_num(0.0) + torch.finfo(loss.dtype).tiny
    changed = (~((loss - fitted).abs() <= allowed) & fitted.isfinite()).nonzero()[:, 0]
    if len(changed):
        before, now = fitted[changed[0]].item(), loss[changed[0]].item()
        raise RuntimeError(
            f"The loss at the answer has changed since the fit, from {before:.6g} to {now:.6g}, so the data, "
            "the weights or a variable that function captures has changed. The covariance calls function "
            "again: ask for it before they change, or pass the data in args."
        )
