"""The Levenberg-Marquardt method."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor

from ..core import checks
from ..core.evaluation import derivatives
from ..core.evaluation.problem import Problem
from ..core.evaluation.regions import Box
from ..core.evaluation.residuals import ResidualProblem
from ..core.options import Options
from ..core.points import Point, Step
from ..core.vector import length, read_scalars
from ..search.wolfe import StrongWolfe
from .parts.bounded_model import BoundedModel
from .parts.bounds import Bounded
from .parts.damped import damped_step
from .parts.linearised import GaussNewtonModel, LeastSquaresMethod
from .parts.trust_region import RadiusMemory, trust_region_step

if TYPE_CHECKING:
    from torch.optim.optimizer import ParamsT
    from typing_extensions import Unpack

# A start whose scaled size is under this share of |r| says nothing about how far to go.
TINY_START = 1e-3


class DampingMemory(RadiusMemory, total=False):
    units: Tensor  # D
    damping: float


class LevenbergMarquardt(Bounded, LeastSquaresMethod):
    """Minimise ``sum(r**2) / 2`` by steps that solve ``(J'J + damping D^2) s = -J'r``.

    ``D`` holds the largest length that each column of ``J`` has had, and the damping keeps
    ``|D s|`` within a trust radius. The closure returns the residuals ``r``, in any shape, and
    does not call ``backward()``.

    For a network, ``D`` is the identity and the damping is adapted directly. Each step is then corrected
    for the curvature of the residuals, by a few more calls and no new Jacobian.

    Args:
        params: the parameters, or groups of them.
        lr: scales the first trust radius, or divides the first damping.
        chunk_size: rows or columns of ``J`` in one vectorised backward pass.
        max_bytes: raise ``ValueError`` if ``J`` would need more memory than this.
        bounds: ``(low, high)``, as for ``LBFGS``. Groups may differ in them. The closure is
            never called outside. ``covariance`` takes no account of them.
        solver: ``"dense"`` factors a matrix, and so does ``"auto"``. ``"cg"`` uses conjugate gradients on
            products with ``J``, and holds only a few vectors.
        loss: ``"huber"``, ``"soft_l1"``, ``"cauchy"`` or ``"arctan"`` limits the effect of outliers. Each is
            defined as in SciPy's ``least_squares``, whose ``cost`` is the loss here.
        f_scale: the size of residual at which a robust ``loss`` departs from a square.
        **options: the keywords that ``Optimizer`` describes: ``max_iter``, ``max_eval``,
            ``tolerance_grad``, ``tolerance_change``, ``stop``, ``maximize``, ``callbacks``,
            ``process_group``, ``replay_random``, ``max_step``, ``recover_from`` and ``weight_decay``.

    References:
        Moré, The Levenberg-Marquardt algorithm: implementation and theory (1978). Transtrum and Sethna,
        Improvements to the Levenberg-Marquardt algorithm for nonlinear least-squares minimization (2012).

    Examples:
        >>> import torch, torchopt_ls as tls
        >>> t, rate = torch.linspace(0, 1, 20), torch.tensor(1.0, requires_grad=True)
        >>> result = tls.LevenbergMarquardt([rate]).solve(lambda: torch.exp(-rate * t) - torch.exp(-3 * t))
        >>> round(rate.item(), 4)
        3.0
    """

    memory: DampingMemory

    later_options: ClassVar[dict[str, Any]] = {**LeastSquaresMethod.later_options, "bounds": None}

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        chunk_size: int = derivatives.CHUNK,
        max_bytes: int = checks.MAX_BYTES,
        *,
        bounds: Any = None,
        solver: str = "auto",
        loss: str = "linear",
        f_scale: float = 1.0,
        **options: Unpack[Options],
    ) -> None:
        defaults = {"lr": lr, "bounds": bounds, "solver": solver, "loss": loss, "f_scale": f_scale}
        super().__init__(params, defaults, StrongWolfe(), chunk_size, max_bytes, **options)

    def advance(self, problem: Problem, point: Point) -> Step | None:
        assert isinstance(problem, ResidualProblem)
        model = self.model(problem, point, self.memory.get("damping", math.inf))
        if isinstance(model, Tensor):
            return self._within_radius(problem, point, model)
        return damped_step(problem, point, self.memory, model, self.first_trial())

    def _within_radius(self, problem: ResidualProblem, point: Point, jacobian: Tensor) -> Step | None:
        memory = self.memory
        jacobian, residuals, units = self.linearise(problem, point, jacobian)
        units = memory["units"] = torch.maximum(units, memory.get("units", units))
        if "radius" not in memory:
            size, misfit = read_scalars(length(units * point.x), length(residuals))
            memory["radius"] = self.first_trial() * (size if size > TINY_START * misfit else misfit)
        linear, box = (jacobian, residuals, units), problem.region
        model = BoundedModel(*linear, box, point) if isinstance(box, Box) else GaussNewtonModel(*linear)
        step = trust_region_step(problem, point, memory, model.propose)
        memory["damping"] = model.damping
        return step

    def extras(self, problem: Problem, step: Step) -> dict[str, float]:
        names = {"radius": "trust_radius", "gain_ratio": "gain_ratio", "damping": "damping"}
        learnt: dict[str, Any] = {names[name]: value for name, value in self.memory.items() if name in names}
        return {**super().extras(problem, step), **learnt}

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "line_search": None}
