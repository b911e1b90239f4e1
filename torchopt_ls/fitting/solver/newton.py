"""Truncated Newton steps, for many classes under a weak penalty.

Each row is then confused between classes of its own, and no cheap matrix is close to the Hessian. A step
takes tens of products with it. They cost far less than iterations of L-BFGS: float32 will do, and there are
no pairs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...design.algebra import Array, astype, for_data, placed, read
from ...losses.data import Data
from ..monitor import Iterate
from .lbfgs import ProposedStep
from .preconditioner import Preconditioner
from .problem import TableProblem

# Nash and Sofer's test: the solve ends when its latest gain is under this share of its mean gain.
LEAST_GAIN = 0.4
# It also ends when it has cut the squared residual by this factor, or has taken so many products.
ENOUGH, MOST_PRODUCTS = 1e-4, 200
# While it promises this share of the loss, the Hessian changes quickly, and so many products will do.
LARGE_GAIN, EARLY_PRODUCTS = 1e-3, 10
# A step that promises more than this share of the loss would overshoot.
MOST_GAIN = 0.25
# The solves whose flattest curvature is remembered.
REMEMBERED = 8


@dataclass(frozen=True)
class Solve:
    """What conjugate gradients found.

    Attributes:
        flatness: how many times flatter than the preconditioner the loss is, in the flattest direction met.
    """

    proposal: ProposedStep
    products: int
    flatness: float


@dataclass(frozen=True, eq=False)
class TruncatedNewton:
    """The model at one point. Its proposal is found only when it is asked for.

    Attributes:
        data: for the products. It may be a rounded copy of the problem's.
        flatness: that of each of the last solves with this preconditioner.
        last_products: how many the solve before took.
    """

    problem: TableProblem
    data: Data
    preconditioner: Preconditioner
    point: Iterate
    flatness: tuple[float, ...] = ()
    last_products: int = 0

    pairs = ()

    @cached_property
    def residual(self) -> float:
        return abs(self._signed_residual)

    @property
    def needs_restart(self) -> bool:
        """Whether rounding has left the preconditioner indefinite."""
        return not self._signed_residual >= 0 and type(self.preconditioner) is not Preconditioner

    @property
    def gap(self) -> float:
        return self.residual and self.residual * max(*self.flatness or [self.solve.flatness], 1.0)

    @property
    def products(self) -> int:
        return self.solve.products

    @property
    def proposal(self) -> ProposedStep:
        return self.solve.proposal

    def after(self, step: float, point: Iterate) -> TruncatedNewton:
        flatness = (*self.flatness, self.solve.flatness)[-REMEMBERED:]
        return replace(self, point=point, flatness=flatness, last_products=self.products)

    def cosine(self) -> float:
        """Between the proposal and steepest descent."""
        direction, gradient = self.proposal.direction, self.point.gradient
        return -self.proposal.slope / math.sqrt(math.prod(read((direction**2).sum(), (gradient**2).sum())))

    @cached_property
    def solve(self) -> Solve:
        """``H step = -gradient``, by preconditioned conjugate gradients."""
        problem, data = self.problem, self.data
        curvature = data.rows.curvature_operator(data.eta(self.point.theta))
        ridge = self._rounded(problem.ridge_weights[None])

        length, right, direction = self._start
        residual, step = right.clone(), torch.zeros_like(right)
        size = first_size = 2 * self.residual / length**2
        gain, sound = 0.0, True
        lengths: list[float] = []
        ratios: list[float] = []
        while size > ENOUGH * first_size and len(lengths) < MOST_PRODUCTS:
            image = data.transposed_times(curvature(data.times(direction)), wide=False)
            image.addcmul_(ridge, direction)
            alpha = size / _dot(direction, image)
            residual.addcmul_(image, alpha, value=-1)
            preconditioned = self._preconditioned(residual)
            latest, new_size = read(alpha, _dot(residual, preconditioned))
            sound = 0 < latest < math.inf and new_size > -ENOUGH * first_size
            if not sound:  # rounding has left the Hessian or the preconditioner indefinite
                step = step if lengths else direction
                break
            step.add_(direction, alpha=latest)
            lengths.append(latest)
            gain += latest * size / 2
            share = gain * length**2 / problem.scale(self.point)
            early = share > MOST_GAIN or (share > LARGE_GAIN and len(lengths) >= EARLY_PRODUCTS)
            if early or len(lengths) * latest * size / 2 <= LEAST_GAIN * gain:
                break
            ratios.append(new_size / size)
            direction, size = preconditioned.add_(direction, alpha=ratios[-1]), new_size

        whole = problem.allowed(length * astype(placed(step, self.point.theta), torch.float64))
        (slope,) = read((whole * self.point.gradient).sum())
        return Solve(
            ProposedStep(whole, slope), len(lengths), _flatness(lengths, ratios) if sound else math.inf
        )

    @cached_property
    def _signed_residual(self) -> float:
        length, right, preconditioned = self._start
        return length**2 * read(_dot(right, preconditioned))[0] / 2

    @cached_property
    def _start(self) -> tuple[float, Tensor, Tensor]:
        """The gradient's size, the descent direction in units of that, and the same preconditioned."""
        length = read(abs(self.point.gradient).max())[0] or 1.0
        right = self._rounded(self.point.gradient / -length)
        return length, right, self._preconditioned(right)

    def _preconditioned(self, residual: Tensor) -> Tensor:
        return self.data.design.laid_out(self.preconditioner.solve(residual))

    def _rounded(self, table: Array) -> Tensor:
        design = self.data.design
        return design.laid_out(for_data(table, design.device, design.dtype))


def _dot(left: Tensor, right: Tensor) -> Tensor:
    """Take the dot product of two tables, in the order in which both lie in memory."""
    return (
        left.flatten().dot(right.flatten())
        if left.is_contiguous()
        else left.T.flatten().dot(right.T.flatten())
    )


def _flatness(lengths: list[float], ratios: list[float]) -> float:
    """The inverse of the least eigenvalue of the Lanczos matrix, which those coefficients factor."""
    if not lengths:
        return 1.0
    roots = np.array(lengths) ** -0.5
    factor = np.diag(roots) + np.diag(np.sqrt(ratios[: len(roots) - 1]) * roots[:-1], -1)
    return torch.linalg.svdvals(torch.from_numpy(factor))[-1].item() ** -2
