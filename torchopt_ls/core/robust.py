"""Robust losses for least squares, as SciPy defines them: ``f_scale^2 rho((r / f_scale)^2) / 2``.

Each residual is replaced by the signed root of its loss. That is again a sum of squares, so every method
and every derivative works on it unchanged.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from . import checks


def _huber(z: Tensor) -> Tensor:
    far = z.clamp(min=1)
    return torch.where(z > 1, (2 * far.sqrt() - 1) / far, 1.0)


def _soft_l1(z: Tensor) -> Tensor:
    return 2 / ((1 + z).sqrt() + 1)


def _cauchy(z: Tensor) -> Tensor:
    return _over_z(torch.log1p, z, lambda small: 1 - small / 2 + small.square() / 3)


def _arctan(z: Tensor) -> Tensor:
    return _over_z(torch.atan, z, lambda small: 1 - small.square() / 3)


def _over_z(rho: Callable[[Tensor], Tensor], z: Tensor, series: Callable[[Tensor], Tensor]) -> Tensor:
    """Near 0 the quotient and its derivatives cancel, so its series stands in."""
    limit = torch.finfo(z.dtype).eps ** (1 / 3)
    far = z.clamp(min=limit)
    return torch.where(z > limit, rho(far) / far, series(z.clamp(max=limit)))


# rho(z) / z for each loss.
SHARES = {"huber": _huber, "soft_l1": _soft_l1, "cauchy": _cauchy, "arctan": _arctan}


@dataclass(frozen=True)
class RobustLoss:
    name: str
    scale: float

    def of_squares(self, squares: Tensor) -> Tensor:
        """Twice the loss of residuals with these squares."""
        return squares * SHARES[self.name](squares / self.scale**2)

    def roots(self, residuals: Tensor) -> Tensor:
        """The residuals whose squares are twice the loss of these."""
        return residuals * SHARES[self.name]((residuals / self.scale).square()).sqrt()

    def slopes_of_roots(self, residuals: Tensor) -> Tensor:
        with torch.enable_grad():
            residuals = residuals.detach().requires_grad_()
            return torch.autograd.grad(self.roots(residuals).sum(), residuals)[0]

    def moments(self, residuals: Tensor) -> Tensor:
        """``psi^2``, ``psi'`` and ``psi'^2`` along a new first dimension. ``psi`` is the loss's slope."""
        with torch.enable_grad():
            residuals = residuals.detach().requires_grad_()
            loss = self.of_squares(residuals.square()).sum() / 2
            (psi,) = torch.autograd.grad(loss, residuals, create_graph=True)
            (bend,) = torch.autograd.grad(psi.sum(), residuals)
        return torch.stack([psi.detach().square(), bend, bend.square()])


def robust_loss(loss: str, f_scale: float) -> RobustLoss | None:
    """Checks the two arguments. ``None`` means plain squares."""
    checks.choice("loss", loss, ("linear", *SHARES))
    scale = checks.number("f_scale", f_scale, positive=True)
    return None if loss == "linear" else RobustLoss(loss, scale)


def robust_variance(sums: Tensor, count: Tensor, freedom: Tensor, scale: bool = True) -> Tensor:
    """The multiple of ``(J'J)^-1`` that is the covariance, from the sums of ``moments`` (Huber, 1981, 7.6).

    Without ``scale`` it makes that matrix the inverse of the expected Hessian.
    """
    bend = sums[1] / count
    if not scale:
        return torch.where(bend > 0, 1 / bend, math.nan)
    correction = 1 + (count - freedom) / count * (sums[2] / count - bend.square()) / bend.square()
    variance = correction.square() * sums[0] / freedom / bend.square()
    return torch.where((freedom > 0) & (bend > 0), variance, math.nan)
