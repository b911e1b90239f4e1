"""BFGS, plain and self-scaled."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..core import checks
from ..core.evaluation.problem import Problem
from ..core.options import Options
from ..core.points import Point, Step
from ..core.spectrum import extreme_eigenvalues
from ..core.vector import FlatVector, read_scalars
from ..search.line import LineSearch
from ..search.wolfe import StrongWolfe
from .parts.initial_matrix import initial_matrix
from .parts.quasi_newton import QuasiNewton, QuasiNewtonMemory

if TYPE_CHECKING:
    from torch.optim.optimizer import ParamsT
    from typing_extensions import Unpack

# A step shows that H is far too large if its b is below this. Broyden's update would enlarge H further, and
# far from a minimum that feeds on itself. So after a few such steps, each gets self-scaled BFGS's update.
OVERSHOOT, FEW = 0.25, 3


class BFGSMemory(QuasiNewtonMemory, total=False):
    inverse_hessian: Tensor
    overshoots: int  # the steps that were far shorter than the one that H proposed


class BFGS(QuasiNewton):
    """BFGS: step along ``-H g``, then ``H <- (I - r s y') H (I - r y s') + r s s'``, ``r = 1 / y's``.

    The first ``H`` is ``y's / y'y`` times the identity. Memory and time grow as ``n^2``.

    Args:
        params: the parameters, or groups of them.
        lr: multiplies the first trial step of the run. With no line search it multiplies every step.
        line_search: a search, or ``None`` for fixed steps.
        update: ``"bfgs"``; ``"ssbfgs"``, which also rescales ``H`` at each step (Al-Baali); or
            ``"ssbroyden"``, which also picks the member of Broyden's family. The last is much
            the best on physics-informed networks.
        initial_inverse_hessian: the first ``H``: a positive definite matrix, a diagonal or a number.
        max_bytes: raise ``ValueError`` if ``H`` would need more memory than this.
        **options: the keywords that ``Optimizer`` describes: ``max_iter``, ``max_eval``,
            ``tolerance_grad``, ``tolerance_change``, ``stop``, ``maximize``, ``callbacks``,
            ``process_group``, ``replay_random``, ``max_step``, ``recover_from`` and ``weight_decay``.

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition (2006), chapter 6.

    Examples:
        >>> import torchopt_ls as tls
        >>> problem = tls.functions.Rosenbrock()
        >>> tls.BFGS(problem.parameters()).solve(problem).converged
        True
    """

    memory: BFGSMemory

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        line_search: LineSearch | None = StrongWolfe(),
        update: str = "bfgs",
        initial_inverse_hessian: Tensor | float | None = None,
        max_bytes: int = checks.MAX_BYTES,
        **options: Unpack[Options],
    ) -> None:
        self.max_bytes = checks.count("max_bytes", max_bytes)
        defaults = {"lr": lr, "update": checks.choice("update", update, UPDATES)}
        super().__init__(params, defaults, line_search, **options)
        if initial_inverse_hessian is not None:
            self.memory["inverse_hessian"] = initial_matrix(
                "initial_inverse_hessian", initial_inverse_hessian, self.flat_vector(), definite=True
            )

    @property
    def inverse_hessian(self) -> Tensor | None:
        """A copy of the estimate ``H``, or ``None`` before the first update and after a reset."""
        matrix = self.memory.get("inverse_hessian")
        if matrix is None:
            return None
        units = self.global_state.get("units")
        return matrix.clone() if units is None else matrix * units * units[:, None]

    def direction(self, problem: Problem, point: Point) -> Tensor | None:
        matrix = self.memory.get("inverse_hessian")
        return None if matrix is None else -(matrix @ point.gradient)

    def learn(self, problem: Problem, step: Step) -> bool:
        s, y = step.s, step.y
        matrix = self.memory.get("inverse_hessian")
        u = y * _first_scale(s, y) if matrix is None else matrix @ y
        ys, yu = read_scalars(y.dot(s), y.dot(u))
        if not (0 < ys < math.inf and 0 < yu < math.inf):
            return False
        if matrix is None:
            matrix = self.memory["inverse_hessian"] = torch.diag(_first_scale(s, y).expand(len(s)))
            b = step.length * (step.length / ys) / _first_scale(s, y).item()
        else:
            b = -step.size * step.start_slope / ys  # s'H^-1 s / y's, since s = -size H g
        update = self.options["update"]
        if update == "ssbroyden" and b < OVERSHOOT:
            self.memory["overshoots"] = self.memory.get("overshoots", 0) + 1
            update = "ssbfgs" if self.memory["overshoots"] > FEW else update
        tau, phi = UPDATES[update](b, yu / ys, len(s))
        if not problem.scales.eps < tau < 1 / problem.scales.eps:
            tau, phi = 1.0, 1.0
        # H <- (H - u u' / y'u + phi y'u v v') / tau + s s' / y's with v = s / y's - u / y'u,
        # as one rank-two product in place.
        s, u = s / math.sqrt(ys), u / math.sqrt(yu)
        cross = -phi * math.sqrt(yu / ys) / tau
        weighted = [(1 + phi * yu / ys / tau) * s + cross * u, cross * s + (phi - 1) / tau * u]
        matrix.addmm_(torch.stack([s, u], dim=1), torch.stack(weighted), beta=1 / tau)
        return True

    def extras(self, problem: Problem, step: Step) -> dict[str, float]:
        # The property copies the matrix, which is needed only to change its units.
        matrix = self.memory.get("inverse_hessian") if problem.vector.units is None else self.inverse_hessian
        spectrum = {} if matrix is None else extreme_eigenvalues(matrix, of_inverse=True)
        return {**super().extras(problem, step), **spectrum}

    def check_size(self, vector: FlatVector) -> None:
        advice = "Use LBFGS, or raise max_bytes."
        checks.matrix_fits("BFGS", vector.size, vector.size, vector.dtype, self.max_bytes, advice)


def _plain(b: float, h: float, n: int) -> tuple[float, float]:
    return 1.0, 1.0


def _self_scaled(b: float, h: float, n: int) -> tuple[float, float]:
    return 1 / max(1.0, b), 1.0


def _self_scaled_broyden(b: float, h: float, n: int) -> tuple[float, float]:
    a = b * h - 1
    if n == 1 or not 1e-6 < a < 1e15:  # s is parallel to H y, or rounding has taken over
        return _self_scaled(b, h, n)
    low, high = min(1.0, h * (1 - math.sqrt(a / (1 + a)))), min(1.0, 1 / b)
    theta = max((low - 1) / a, min(1 / low, (1 - b) / b))
    sigma = 1 + a * theta
    if sigma <= 0:
        return _self_scaled(b, h, n)
    power = sigma ** (1 / (1 - n))
    tau = min(high * power, sigma) if theta <= 0 else high * min(power, 1 / theta)
    return tau, (1 - theta) / sigma


# Each gives (tau, phi) from b = s'H^-1 s / y's, h = y'H y / y's and the dimension.
UPDATES = {"bfgs": _plain, "ssbfgs": _self_scaled, "ssbroyden": _self_scaled_broyden}


def _first_scale(s: Tensor, y: Tensor) -> Tensor:
    """``y's / y'y``, without squaring a huge or tiny ``y``."""
    unit = y / y.abs().max()
    return unit.dot(s) / unit.dot(y)
