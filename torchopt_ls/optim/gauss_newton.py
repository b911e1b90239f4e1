"""The Gauss-Newton method."""

from __future__ import annotations

from typing import TYPE_CHECKING

from torch import Tensor

from ..core import checks
from ..core.evaluation import derivatives
from ..core.evaluation.problem import Problem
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
        lr: scales the first trial of the run; without a search, every step.
        line_search: a search, or ``None`` for full steps.
        chunk_size: rows or columns of ``J`` in one vectorised backward pass.
        max_bytes: refuse a ``J`` that is larger.
        **options: see :class:`Optimizer`.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        line_search: LineSearch | None = StrongWolfe(),
        chunk_size: int = derivatives.CHUNK,
        max_bytes: int = checks.MAX_BYTES,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(params, {"lr": lr}, line_search, chunk_size, max_bytes, **options)

    def direction(self, problem: Problem, point: Point) -> Tensor:
        return GaussNewtonModel(*self.linearise(problem, point)).propose().step

    def extras(self, problem: Problem, step: Step) -> dict[str, float]:
        return {"curvature": step.curvature}
