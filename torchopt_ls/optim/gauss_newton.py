"""The Gauss-Newton method."""

from __future__ import annotations

from typing import TYPE_CHECKING

from torch import Tensor

from ..core import checks
from ..core.evaluation import derivatives
from ..core.evaluation.problem import Problem
from ..core.evaluation.residuals import ResidualProblem
from ..core.options import Options
from ..core.points import Point, Step
from ..search.line import LineSearch
from ..search.wolfe import StrongWolfe
from .parts.linearised import GaussNewtonModel, LeastSquaresMethod

if TYPE_CHECKING:
    from torch.optim.optimizer import ParamsT
    from typing_extensions import Unpack


class GaussNewton(LeastSquaresMethod):
    """Minimise ``sum(r**2) / 2`` by searching along the ``d`` that minimises ``|r + J d|``.

    The closure returns the residuals ``r``, in any shape, and does not call ``backward()``.
    Where ``J`` lacks rank, ``d`` is the shortest solution after scaling its columns.

    Args:
        params: the parameters, or groups of them.
        lr: multiplies the first trial step of the run. With no line search it multiplies every step.
        line_search: a search, or ``None`` for full steps.
        chunk_size: rows or columns of ``J`` in one vectorised backward pass.
        max_bytes: raise ``ValueError`` if ``J`` would need more memory than this.
        solver: ``"dense"`` factors a matrix, and so does ``"auto"``. ``"cg"`` uses conjugate gradients on
            products with ``J``, and holds only a few vectors.
        loss: ``"huber"``, ``"soft_l1"``, ``"cauchy"`` or ``"arctan"`` limits the effect of outliers. Each is
            defined as in SciPy's ``least_squares``, whose ``cost`` is the loss here.
        f_scale: the size of residual at which a robust ``loss`` departs from a square.
        **options: the keywords that ``Optimizer`` describes: ``max_iter``, ``max_eval``,
            ``tolerance_grad``, ``tolerance_change``, ``stop``, ``maximize``, ``callbacks``,
            ``process_group``, ``replay_random``, ``max_step``, ``recover_from`` and ``weight_decay``.

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition (2006), section 10.3.

    Examples:
        >>> import torch, torchopt_ls as tls
        >>> t, rate = torch.linspace(0, 1, 20), torch.tensor(1.0, requires_grad=True)
        >>> result = tls.GaussNewton([rate]).solve(lambda: torch.exp(-rate * t) - torch.exp(-3 * t))
        >>> round(rate.item(), 4)
        3.0
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        line_search: LineSearch | None = StrongWolfe(),
        chunk_size: int = derivatives.CHUNK,
        max_bytes: int = checks.MAX_BYTES,
        *,
        solver: str = "auto",
        loss: str = "linear",
        f_scale: float = 1.0,
        **options: Unpack[Options],
    ) -> None:
        defaults = {"lr": lr, "solver": solver, "loss": loss, "f_scale": f_scale}
        super().__init__(params, defaults, line_search, chunk_size, max_bytes, **options)

    def direction(self, problem: Problem, point: Point) -> Tensor:
        assert isinstance(problem, ResidualProblem)
        model = self.model(problem, point, 0.0)
        if isinstance(model, Tensor):
            return GaussNewtonModel(*self.linearise(problem, point, model)).propose().step
        model.damp(problem.scales.eps * model.scale)  # only what rounding needs
        return model.solve(problem.values(point.x))

    def extras(self, problem: Problem, step: Step) -> dict[str, float]:
        return {"curvature": step.curvature}
