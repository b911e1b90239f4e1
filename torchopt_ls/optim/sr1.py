"""The symmetric rank-one method."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..core import checks
from ..core.optimizer import Options
from ..core.points import Point, Step
from ..core.problem import Problem
from ..core.spectrum import conjugate_gradient, extreme_eigenvalues
from ..core.vector import FlatVector, length, read_scalars
from ..search.line import LineSearch
from ..search.wolfe import StrongWolfe
from .direction import DirectionMethod
from .modifications import newton_direction
from .trust_region import Proposal, damping_for_radius, trust_region_step

if TYPE_CHECKING:
    from torch.optim.optimizer import ParamsT
    from typing_extensions import Unpack

# The update is skipped where its denominator is under this share of its factors' lengths.
SKIP = 1e-8
# Past this size the subproblem is solved by conjugate gradients, not by an eigendecomposition.
LARGEST_EXACT = 128
CG_TOLERANCE = 1e-4


class SR1(DirectionMethod):
    """Symmetric rank one: ``B <- B + w w' / w's`` with ``w = y - B s``.

    ``B`` estimates the Hessian and may be indefinite, so by default each step minimises
    ``g's + s'Bs / 2`` within a trust region, and refused trials update ``B`` too. A first step
    down the gradient sets the scale of ``B`` and of the region.

    Args:
        params: the parameters, or groups of them.
        lr: scales the first trial of the run.
        line_search: search along ``-|B|^-1 g`` instead, with negative eigenvalues flipped.
        max_bytes: refuse a problem whose ``B`` is larger.
        **options: see :class:`Optimizer`.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        line_search: LineSearch | None = None,
        max_bytes: int = checks.MAX_BYTES,
        **options: Unpack[Options],
    ) -> None:
        self.max_bytes = checks.count("max_bytes", max_bytes)
        super().__init__(params, {"lr": lr}, line_search, **options)

    @property
    def hessian(self) -> Tensor | None:
        """A copy of the estimate ``B``, or ``None`` before the first update and after a reset."""
        matrix = self.memory.get("hessian")
        if matrix is None:
            return None
        units = self.shared.get("units")
        return matrix.clone() if units is None else matrix / units / units[:, None]

    def advance(self, problem: Problem, point: Point) -> Step | None:
        if self.line_search is not None or "hessian" not in self.memory:
            return super().advance(problem, point)
        return trust_region_step(
            problem,
            point,
            self.memory,
            lambda radius: self._propose(point.gradient, radius),
            lambda step: self.update(problem, step),
        )

    def direction(self, problem: Problem, point: Point) -> Tensor | None:
        matrix = self.memory.get("hessian")
        if matrix is None:
            return None
        if len(matrix) <= LARGEST_EXACT:
            return newton_direction(matrix, point.gradient, "auto")
        return conjugate_gradient(matrix.mv, point.gradient, CG_TOLERANCE, len(matrix))

    def update(self, problem: Problem, step: Step) -> None:
        s, y = step.s, step.y
        if "hessian" not in self.memory:
            scale = step.curvature / step.length / step.length
            if not 0 < scale < torch.finfo(s.dtype).max:
                self.shared["skipped"] += 1
                return
            self.memory.update(hessian=torch.diag(torch.full_like(s, scale)), radius=2 * step.length)
        matrix = self.memory["hessian"]
        w = y - matrix.mv(s)
        size = w.abs().max()
        w = w / size
        ws, w_norm, w_size = read_scalars(w.dot(s), length(w), size)
        if (
            abs(ws) > max(SKIP, problem.scales.eps) * w_norm * step.length
            and w_size < abs(ws) * torch.finfo(s.dtype).max
        ):
            matrix.addmm_(w[:, None], w[None], alpha=w_size / ws)
        else:
            self.shared["skipped"] += 1

    def rescalable(self) -> bool:
        return True

    def search(self) -> LineSearch:
        return self.line_search or StrongWolfe()

    def extras(self, problem: Problem, step: Step) -> dict[str, float]:
        memory = self.memory
        extras = {"curvature": step.curvature, "skipped_updates": self.shared["skipped"]}
        if (matrix := self.hessian) is not None:
            extras.update(extreme_eigenvalues(matrix))
            if self.line_search is None:
                extras.update(trust_radius=memory["radius"], gain_ratio=memory.get("gain_ratio", 1.0))
        return {**super().extras(problem, step), **extras}

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "line_search": self.line_search}

    def check_size(self, vector: FlatVector) -> None:
        advice = "Use LBFGS, or raise max_bytes."
        checks.matrix_fits("SR1", vector.size, vector.size, vector.dtype, self.max_bytes, advice)

    def _propose(self, gradient: Tensor, radius: float) -> Proposal:
        matrix = self.memory["hessian"]
        if len(matrix) > LARGEST_EXACT:
            step = conjugate_gradient(matrix.mv, gradient, CG_TOLERANCE, len(matrix), radius)
            assert step is not None
        else:
            step = _exact_step(matrix, gradient, radius)
        return Proposal(step, *read_scalars(step.dot(gradient + matrix.mv(step) / 2), length(step)))


def _exact_step(matrix: Tensor, gradient: Tensor, radius: float) -> Tensor:
    """``-(B + damping I)^-1 g`` with the least damping that is definite and fits the radius."""
    factor, failure = torch.linalg.cholesky_ex(matrix)
    step = torch.cholesky_solve(-gradient[:, None], factor)[:, 0]
    if ((failure == 0) & (length(step) <= radius)).item():
        return step
    values, vectors = torch.linalg.eigh(matrix.double().nan_to_num(0.0, 0.0, 0.0))
    along = vectors.T.mv(gradient.double())
    floor = torch.finfo(torch.float64).eps * along.abs().max() / radius
    values = (values - values[0].clamp(max=0)).clamp(min=floor)
    step = -vectors.mv(along / (values + damping_for_radius(values, along, radius))).to(gradient.dtype)
    unused = (gradient == 0) & (matrix.count_nonzero(dim=1) <= 1)
    return step.masked_fill(unused, 0)
