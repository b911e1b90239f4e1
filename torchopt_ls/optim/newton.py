"""Newton's method with a line search."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, ClassVar, cast

from torch import Tensor

from ..core import checks
from ..core.evaluation.hessians import Hessian, SecondOrderProblem, symmetric
from ..core.evaluation.parameter_line import ParameterLine
from ..core.evaluation.problem import Problem
from ..core.options import Options
from ..core.points import Point, Step
from ..core.spectrum import conjugate_gradient, eigh, extreme_eigenvalues, generic_vector, negative_curvature
from ..core.vector import FlatVector
from ..search.line import LineSearch
from ..search.wolfe import StrongWolfe
from .direction import DirectionMethod
from .parts.modifications import (
    MODIFICATIONS,
    difference_error,
    equilibration,
    floored_direction,
    is_resolved,
    newton_direction,
)

if TYPE_CHECKING:
    from torch.optim.optimizer import ParamsT
    from typing_extensions import Unpack

# Autograd needs a backward pass for each row, so past this size conjugate gradients are cheaper.
LARGEST_DENSE = 256
# An analytic Hessian is one matrix product, and stays cheaper for longer.
LARGEST_ANALYTIC = 2048
# Products spent looking for negative curvature where the Hessian is not formed.
LANCZOS_STEPS = 40
# Quarterings of a unit step along negative curvature: enough for a well of width 1e-14.
ESCAPE_TRIALS = 24


class DampedNewton(DirectionMethod):
    """Newton's method: search along ``d`` with ``H d = -g``, for the exact Hessian ``H``.

    An ordinary closure is enough. ``H`` comes from an objective's formula, else from autograd,
    else from differences of gradients. At a saddle or a maximum the method leaves along
    negative curvature.

    Args:
        params: the parameters, or groups of them.
        lr: multiplies the first trial step of the run. With no line search it multiplies every step.
        line_search: a search, or ``None`` for full steps.
        modification: what to do where Cholesky's factorisation fails. With ``e`` at
            ``sqrt(eps)`` of the largest eigenvalue, ``"clip"`` sets those below ``e`` to ``2e``,
            ``"abs"`` flips negative ones, and ``"shift"`` adds a multiple of the identity.
            ``"auto"`` flips them after scaling rows and columns alike. ``None`` is plain
            Newton, which may end at any stationary point.
        solver: ``"dense"`` factors ``H``. ``"cg"`` uses only its products with vectors, and
            deals with negative curvature by itself. ``"auto"`` is dense up to 256 unknowns.
        max_bytes: raise ``ValueError`` if ``H`` would need more memory than this.
        eigenvalue_floor: your own ``e``, in the units of ``H``. The modification then applies whenever
            an eigenvalue is below it: ``"abs"`` and ``"auto"`` raise the flipped ones to ``e``, and
            ``"shift"`` adds just enough to reach it. It makes the solver dense.
        **options: the keywords that ``Optimizer`` describes: ``max_iter``, ``max_eval``,
            ``tolerance_grad``, ``tolerance_change``, ``stop``, ``maximize``, ``callbacks``,
            ``process_group``, ``replay_random``, ``max_step``, ``recover_from`` and ``weight_decay``.

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition (2006), sections 3.4 and 7.1.

    Examples:
        >>> import torchopt_ls as tls
        >>> problem = tls.functions.Rosenbrock()
        >>> tls.DampedNewton(problem.parameters()).solve(problem).converged
        True
    """

    problem_type = SecondOrderProblem
    later_options: ClassVar[dict[str, Any]] = {"max_step": None, "eigenvalue_floor": None}

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        line_search: LineSearch | None = StrongWolfe(),
        modification: str | None = "auto",
        solver: str = "auto",
        max_bytes: int = checks.MAX_BYTES,
        *,
        eigenvalue_floor: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        if eigenvalue_floor is not None:
            eigenvalue_floor = checks.number("eigenvalue_floor", eigenvalue_floor, positive=True)
            if modification is None or solver == "cg":
                raise ValueError('eigenvalue_floor needs a modification, and a solver other than "cg"')
            solver = "dense" if solver == "auto" else solver
        self.max_bytes = checks.count("max_bytes", max_bytes)
        self.matrix: Tensor | None = None  # the latest Hessian, kept only for the log
        defaults = {
            "lr": lr,
            "modification": checks.choice("modification", modification, MODIFICATIONS),
            "solver": checks.choice("solver", solver, ("auto", "dense", "cg")),
            "eigenvalue_floor": eigenvalue_floor,
        }
        super().__init__(params, defaults, line_search, **options)

    def direction(self, problem: Problem, point: Point) -> Tensor | None:
        hessian = _hessian(problem, point)
        if self._is_dense(problem):
            columns, modification = hessian.columns(), self.options["modification"]
            self.matrix = symmetric(columns)
            if (floor := self.options["eigenvalue_floor"]) is not None:
                return floored_direction(self.matrix, point.gradient, modification, floor)
            # Differences along the coordinates lose a soft direction among the errors of the stiff
            # ones. Conjugate gradients take their differences along that direction itself.
            if hessian.exact or modification != "auto" or is_resolved(columns, problem.scales.eps):
                return newton_direction(self.matrix, point.gradient, modification)
        # Solve loosely far from the optimum, and ever more exactly as the gradient falls.
        largest = problem.scales.history.steepest
        tolerance = min(0.1, max((point.grad_norm / largest) ** 0.5, problem.scales.eps**0.5))
        return conjugate_gradient(
            hessian.multiply, point.gradient, tolerance, min(20 + 4 * len(point.x), 1000)
        )

    def escape(self, problem: Problem, point: Point) -> Step | None:
        if self.options["modification"] is None or self.options["tolerance_grad"] == math.inf:
            return None
        if problem.objective is not None and problem.objective.convex:
            return None
        direction = self._negative_curvature(problem, point)
        if direction is None:
            return None
        line = ParameterLine(problem, point, direction)
        size = min(problem.scales.unit_move(point) / line.norm, line.longest)
        # The slope may be zero here, so ask only for a decrease that rounding cannot explain.
        for count in range(ESCAPE_TRIALS):
            with problem.resumable(f"escape trial {count}"):
                trial = line.at(size)
            flat = abs(trial.value - point.loss) <= line.noise
            if trial.value < point.loss - line.noise or (flat and trial.slope < 2 * line.origin.slope):
                trial.point = problem.with_gradient(trial.point)
                return line.step_to(trial)
            size /= 4
            if not line.moves(size * problem.scales.eps**0.5):
                break
        return None

    def leaves_saddles(self) -> bool:
        return super().leaves_saddles() and self.options["modification"] is not None

    def rescalable(self) -> bool:
        return self.search() is not None and self.options["eigenvalue_floor"] is None

    def extras(self, problem: Problem, step: Step) -> dict[str, float]:
        unscaled = problem.vector.over_units
        spectrum = {} if self.matrix is None else extreme_eigenvalues(unscaled(unscaled(self.matrix).T))
        return {"curvature": step.curvature, **spectrum}

    def check_size(self, vector: FlatVector) -> None:
        if self.options["solver"] == "dense":
            advice = 'Use solver="cg" or LBFGS, or raise max_bytes.'
            checks.matrix_fits("DampedNewton", vector.size, vector.size, vector.dtype, self.max_bytes, advice)

    def _is_dense(self, problem: Problem) -> bool:
        vector, solver = problem.vector, self.options["solver"]
        small = vector.size <= (LARGEST_ANALYTIC if problem.analytic else LARGEST_DENSE)
        affordable = vector.size**2 * vector.dtype.itemsize <= self.max_bytes
        return solver == "dense" or (solver == "auto" and small and affordable)

    def _negative_curvature(self, problem: Problem, point: Point) -> Tensor | None:
        if self._is_dense(problem):
            direction = _lowest_eigenvector(_hessian(problem, point), problem.scales.eps)
        else:
            direction = _lowest_ritz_vector(_hessian(problem, point, "escape"), point, problem.scales.eps)
        if direction is None:
            return None
        return -direction if point.gradient.dot(direction) > 0 else direction


def _lowest_eigenvector(hessian: Hessian, eps: float) -> Tensor | None:
    """``None`` unless its eigenvalue is clearly negative."""
    columns = hessian.columns()
    matrix = symmetric(columns)
    if not matrix.isfinite().all() or not matrix.any():
        return None
    unit = equilibration(matrix)
    values, vectors = eigh(matrix / unit / unit[:, None])
    if not hessian.exact and -values[0] <= difference_error(columns / unit / unit[:, None], eps):
        return None
    if not values[0] < -(eps**0.5) * values.abs().max():
        return None
    return (vectors[:, 0] / unit).masked_fill(~matrix.any(dim=1), 0)


def _lowest_ritz_vector(hessian: Hessian, point: Point, eps: float) -> Tensor | None:
    start = hessian.multiply(generic_vector(point.x))  # this clears the entries of unused parameters
    if not start.any():
        return None
    start = start / start.abs().max()
    return negative_curvature(hessian.multiply, start, min(LANCZOS_STEPS, 2 * len(start)), eps**0.5)


def _hessian(problem: Problem, point: Point, purpose: str = "step") -> Hessian:
    return cast(SecondOrderProblem, problem).hessian(point, purpose)
