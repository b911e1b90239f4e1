"""What Gauss-Newton and Levenberg-Marquardt share: the linear model of the residuals."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor

from ...core import checks
from ...core.evaluation.closure import Closure
from ...core.evaluation.problem import Problem
from ...core.evaluation.residuals import ResidualProblem
from ...core.options import Options
from ...core.points import Point
from ...core.vector import read_scalars, to_host
from ...search.line import LineSearch
from ..direction import DirectionMethod
from .trust_region import Proposal, damping_for_radius

if TYPE_CHECKING:
    from torch.optim.optimizer import ParamsT
    from typing_extensions import Unpack


class GaussNewtonModel:
    """``|r + J s|^2 / 2``, by the singular values of ``J`` with its columns divided by ``units``.

    ``J'J`` is never formed, and a wide ``J`` is factored in the space of its residuals.
    """

    def __init__(self, jacobian: Tensor, residuals: Tensor, units: Tensor) -> None:
        self.used = jacobian.any(dim=0)
        self.units = torch.where(units > 0, units, 1.0)
        left, self.values, self.right = torch.linalg.svd(jacobian / self.units, full_matrices=False)
        cutoff = torch.finfo(jacobian.dtype).eps * math.sqrt(max(jacobian.shape)) * self.values[0]
        self.kept = self.values > cutoff
        self.values = torch.where(self.kept, self.values, 1.0)
        self.reachable = left.T.mv(residuals) * self.kept
        self.damping = 0.0

    def propose(self, radius: float = math.inf) -> Proposal:
        """The best step with ``|units * s| <= radius``; the shortest, if ``J`` lacks rank."""
        squares, gradient = self.values.square(), self.values * self.reachable
        on_host = to_host(torch.stack([squares, gradient]))
        self.damping = damping_for_radius(on_host[0], on_host[1], radius)
        along = gradient / (squares + self.damping)
        predicted = along.dot(squares * along / 2 - gradient)
        step = -self.right.T.mv(along) / self.units * self.used
        return Proposal(step, *read_scalars(predicted, torch.linalg.vector_norm(along)))


class LeastSquaresMethod(DirectionMethod):
    """A method whose closure returns residuals."""

    problem_type = ResidualProblem

    def __init__(
        self,
        params: ParamsT,
        defaults: dict[str, Any],
        line_search: LineSearch | None,
        chunk_size: int,
        max_bytes: int,
        **options: Unpack[Options],
    ) -> None:
        if options.get("maximize"):
            raise ValueError(f"maximize is not supported by {type(self).__name__}: squares have no maximum")
        self.chunk_size = checks.count("chunk_size", chunk_size)
        self.max_bytes = checks.count("max_bytes", max_bytes)
        super().__init__(params, defaults, line_search, **options)

    def linearise(self, problem: Problem, point: Point) -> tuple[Tensor, Tensor, Tensor]:
        """``J``, ``r`` and the lengths of the columns of ``J``."""
        jacobian, residuals = cast(ResidualProblem, problem).linearise(point, self.chunk_size, self.max_bytes)
        jacobian = jacobian.nan_to_num_(0.0, 0.0, 0.0)
        largest = jacobian.abs().amax(dim=0).clamp(min=torch.finfo(jacobian.dtype).tiny)
        return jacobian, residuals, torch.linalg.vector_norm(jacobian / largest, dim=0) * largest

    @torch.no_grad()
    def covariance(self, closure: Closure) -> Tensor:
        """``s^2 (J'J)^-1`` at the current parameters, with ``s^2 = sum(r**2) / (residuals - rank)``.

        Rows and columns of parameters that the residuals do not determine are NaN.

        Args:
            closure: the one that was solved.
        """
        problem = cast(ResidualProblem, self.problem(closure, None))
        x, size = problem.vector.read(), problem.vector.size
        checks.matrix_fits("covariance", size, size, x.dtype, self.max_bytes, "Raise max_bytes.")
        point = problem.evaluate(x)
        problem.scales.eps = problem.vector.eps
        model = GaussNewtonModel(*self.linearise(problem, point))
        problem.settle(x, point)
        rows = self.ranks.mean(x.new_tensor(len(problem.residuals))).item()
        freedom = rows * self.ranks.size - model.kept.sum().item()
        if problem.spec.decay is not None:
            freedom += problem.spec.decay.curvatures().count_nonzero().item()
        basis = model.right * model.kept[:, None]
        root = basis / model.values[:, None] / model.units
        root[:, basis.square().sum(dim=0) < 1 - problem.vector.eps**0.5] = math.nan
        return root.T @ root * (2 * point.loss / freedom if freedom > 0 else math.nan)

    def standard_errors(self, closure: Closure) -> Tensor:
        """The square roots of the diagonal of ``covariance(closure)``, as one flat vector."""
        return self.covariance(closure).diagonal().sqrt()
