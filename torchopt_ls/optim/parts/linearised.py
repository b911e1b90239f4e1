"""What Gauss-Newton and Levenberg-Marquardt share: the linear model of the residuals."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, ClassVar, cast

import torch
from torch import Tensor

from ...core import checks
from ...core.covariance import Misfit, root_of_covariance
from ...core.evaluation.closure import Closure
from ...core.evaluation.regions import Box
from ...core.evaluation.residuals import ADVICE, ResidualProblem
from ...core.jacobian.by_rows import RowJacobian
from ...core.options import Options
from ...core.points import Point
from ...core.robust import robust_loss
from ...core.vector import read_scalars, to_host
from ...search.line import LineSearch
from ..direction import DirectionMethod
from .damped import DampedModel
from .gram_model import GramModel, constants_units
from .product_model import ProductModel
from .trust_region import Proposal, damping_for_radius

if TYPE_CHECKING:
    from torch.optim.optimizer import ParamsT
    from typing_extensions import Unpack

# A network's Jacobian that takes this many passes is worth a warning.
MANY_PASSES = 256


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
    later_options: ClassVar[dict[str, Any]] = {
        "max_step": None,
        "solver": "auto",
        "loss": "linear",
        "f_scale": 1.0,
    }
    _by_rows: RowJacobian | None = None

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
        checks.choice("solver", defaults["solver"], ("auto", "dense", "cg"))
        robust_loss(defaults["loss"], defaults["f_scale"])
        super().__init__(params, {**defaults, "f_scale": float(defaults["f_scale"])}, line_search, **options)

    def problem(self, closure: Closure, max_eval: float | None, stepwise: bool = False) -> ResidualProblem:
        problem = cast(ResidualProblem, super().problem(closure, max_eval, stepwise))
        problem.robust = robust_loss(self.options["loss"], self.options["f_scale"])
        if problem.robust is not None and problem.objective is not None:
            raise ValueError(
                f"loss={problem.robust.name!r} needs a closure that returns residuals, but "
                f"{type(problem.objective).__name__} has a loss of its own. See HuberRegression."
            )
        return problem

    def model(self, problem: ResidualProblem, point: Point, damping: float) -> DampedModel | Tensor:
        """The model of a large problem. A small one gets ``J``, whose singular values give more digits."""
        free = None
        if isinstance(problem.region, Box):
            free = problem.region.steepest(point.x, point.gradient) == point.gradient
        if self.options["solver"] == "cg":
            model = ProductModel(problem, point, free, self.memory.get("units"))
            self.memory["units"] = model.units
            return model
        jacobian = self.jacobian(problem, point)
        assert self._by_rows is not None
        if not self.ranks.any(self._by_rows.is_network):
            return jacobian
        units = None
        if self.ranks.any(any(self._by_rows.beside_layers)):
            lengths = self.ranks.mean(torch.linalg.vector_norm(jacobian, dim=0))
            lengths = self.memory["units"] = torch.maximum(lengths, self.memory.get("units", lengths))
            units = constants_units(lengths, problem.vector.spread(self._by_rows.beside_layers) > 0)
        return GramModel(jacobian if free is None else jacobian.mul_(free), self.ranks, damping, units)

    def jacobian(self, problem: ResidualProblem, point: Point) -> Tensor:
        """This rank's ``J``."""
        self._by_rows = by_rows = self._by_rows or RowJacobian()
        jacobian = problem.jacobian(point, self.chunk_size, self.max_bytes, by_rows)
        if by_rows.refusal and by_rows.has_layers and (passes := min(jacobian.shape)) >= MANY_PASSES:
            message = (
                f"Each Jacobian takes {passes:,} backward passes in place of a few, since {by_rows.refusal}."
            )
            self.warn_once("jacobian", f"{message} LBFGS may be quicker.", UserWarning)
        return jacobian.nan_to_num_(0.0, 0.0, 0.0)

    def linearise(
        self, problem: ResidualProblem, point: Point, jacobian: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """``J``, ``r`` and the lengths of the columns of ``J``.

        With several ranks this gives a smaller pair, which has their mean ``J'J`` and ``J'r``.
        """
        residuals, size, ranks = problem.values(point.x), problem.vector.size, self.ranks
        if ranks.size > 1:
            checks.matrix_fits(
                "The Jacobian", ranks.size * size, size, jacobian.dtype, self.max_bytes, ADVICE
            )
            reduced = torch.linalg.qr(torch.column_stack([jacobian, residuals]), mode="r").R
            padded = torch.nn.functional.pad(reduced, (0, 0, 0, size + 1 - len(reduced)))
            joined = ranks.stack(padded).flatten(0, 1) / ranks.size**0.5
            jacobian, residuals = joined[:, :-1], joined[:, -1]
        largest = jacobian.abs().amax(dim=0).clamp(min=torch.finfo(jacobian.dtype).tiny)
        return jacobian, residuals, torch.linalg.vector_norm(jacobian / largest, dim=0) * largest

    @torch.no_grad()
    def covariance(self, closure: Closure) -> Tensor:
        """``s^2 (J'J)^-1`` at the current parameters, with ``s^2 = sum(r**2) / (residuals - rank)``.

        Rows and columns of parameters that are on a bound, or that the residuals do not determine, are NaN.
        Under a robust ``loss``, ``s^2`` is Huber's estimate, which assumes one symmetric law of error.

        Args:
            closure: the one that was solved.
        """
        problem = self.problem(closure, None)
        robust, problem.robust = problem.robust, None
        x, size = problem.vector.read(), problem.vector.size
        checks.matrix_fits("covariance", size, size, x.dtype, self.max_bytes, "Raise max_bytes.")
        point = problem.evaluate(x)
        problem.scales.eps = problem.vector.eps
        jacobian = self.linearise(problem, point, self.jacobian(problem, point))[0]
        problem.settle(x, point)
        if isinstance(problem.region, Box):
            jacobian = jacobian * ((problem.region.low < point.x) & (point.x < problem.region.high))
        # The loss and the Jacobian are means over the ranks, and the covariance is that of all their rows.
        ranks, decay = self.ranks, problem.spec.decay
        factor = torch.linalg.qr(jacobian, mode="r").R * ranks.size**0.5
        moments = None if robust is None else robust.moments(problem.residuals).sum(dim=1, keepdim=True)
        misfit = Misfit(
            length=x.new_tensor([(2 * point.loss * ranks.size) ** 0.5]),
            count=ranks.sum(x.new_tensor([len(problem.residuals)])),
            moments=None if moments is None else ranks.sum(moments.to(x.dtype)),
            penalties=0 if decay is None else decay.curvatures().count_nonzero().item(),
        )
        root = root_of_covariance(factor[None], misfit, problem.vector.eps)[0]
        return root @ root.T

    def standard_errors(self, closure: Closure) -> Tensor:
        """The square roots of the diagonal of ``covariance(closure)``, as one flat vector."""
        return self.covariance(closure).diagonal().sqrt()
