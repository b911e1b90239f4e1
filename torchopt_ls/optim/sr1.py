"""The symmetric rank-one method."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..core import checks
from ..core.evaluation.problem import Problem
from ..core.options import Options
from ..core.points import Point, Step
from ..core.spectrum import extreme_eigenvalues
from ..core.vector import FlatVector, from_host, length, to_host
from ..search.line import LineSearch
from ..search.wolfe import StrongWolfe
from .direction import DirectionMethod
from .parts.initial_matrix import initial_matrix
from .parts.modifications import newton_direction
from .parts.trust_region import Proposal, RadiusMemory, exact_step, trust_region_step

if TYPE_CHECKING:
    from torch.optim.optimizer import ParamsT
    from typing_extensions import Unpack

# The update is skipped where its denominator is under this share of its factors' lengths.
SKIP = 1e-8
# Past this size the subproblem is solved in the plane of the gradient and Newton's step.
LARGEST_EXACT = 128


class SR1Memory(RadiusMemory, total=False):
    hessian: Tensor  # B
    inverse: Tensor  # of a large B, from the same update with s and y exchanged


class SR1(DirectionMethod):
    """Symmetric rank one: ``B <- B + w w' / w's`` with ``w = y - B s``.

    ``B`` estimates the Hessian and may be indefinite, so by default each step minimises
    ``g's + s'Bs / 2`` within a trust region, and refused trials update ``B`` too. Unless ``B`` is
    given, a first step down the gradient sets the scale of ``B`` and of the region.

    Args:
        params: the parameters, or groups of them.
        lr: multiplies the first trial step of the run.
        line_search: search along ``-|B|^-1 g`` instead, with negative eigenvalues flipped.
        max_bytes: raise ``ValueError`` if ``B`` would need more memory than this.
        initial_hessian: the first ``B``: a symmetric matrix, a diagonal or a number. The first trial
            is then ``-B^-1 g``.
        **options: the keywords that ``Optimizer`` describes: ``max_iter``, ``max_eval``,
            ``tolerance_grad``, ``tolerance_change``, ``stop``, ``maximize``, ``callbacks``,
            ``process_group``, ``replay_random``, ``max_step``, ``recover_from`` and ``weight_decay``.

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition (2006), section 6.2.

    Examples:
        >>> import torchopt_ls as tls
        >>> problem = tls.functions.Rosenbrock()
        >>> tls.SR1(problem.parameters()).solve(problem).converged
        True
    """

    memory: SR1Memory

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        line_search: LineSearch | None = None,
        max_bytes: int = checks.MAX_BYTES,
        *,
        initial_hessian: Tensor | float | None = None,
        **options: Unpack[Options],
    ) -> None:
        self.max_bytes = checks.count("max_bytes", max_bytes)
        super().__init__(params, {"lr": lr}, line_search, **options)
        if initial_hessian is not None:
            self.memory["hessian"] = initial_matrix(
                "initial_hessian", initial_hessian, self.flat_vector(), definite=False
            )

    @property
    def hessian(self) -> Tensor | None:
        """A copy of the estimate ``B``, or ``None`` before the first update and after a reset."""
        matrix = self.memory.get("hessian")
        if matrix is None:
            return None
        units = self.global_state.get("units")
        return matrix.clone() if units is None else matrix / units / units[:, None]

    def advance(self, problem: Problem, point: Point) -> Step | None:
        if self.line_search is not None or "hessian" not in self.memory:
            return super().advance(problem, point)
        if "radius" not in self.memory:  # the user's B, whose own step sets the first region
            direction = self.direction(problem, point)
            reach = math.nan if direction is None else length(direction).item()
            self.memory["radius"] = self.first_trial() * (1.001 * reach if 0 < reach < math.inf else 1.0)
        return trust_region_step(
            problem,
            point,
            self.memory,
            lambda radius: self._propose(problem, point.gradient, radius),
            lambda step: self.update(problem, step),
        )

    def direction(self, problem: Problem, point: Point) -> Tensor | None:
        matrix = self.memory.get("hessian")
        if matrix is None:
            return None
        if len(matrix) > LARGEST_EXACT:
            basis, both = self._in_plane(point.gradient)
        else:
            basis, both = None, torch.cat([matrix, point.gradient[None]])
        both = both.to("cpu")
        direction = newton_direction(both[:-1], both[-1], "auto")
        if direction is None:
            return None
        return direction.to(matrix.device) if basis is None else direction.to(matrix.device) @ basis

    def update(self, problem: Problem, step: Step) -> None:
        s, y = step.s, step.y
        if "hessian" not in self.memory:
            scale = step.curvature / step.length / step.length
            if not 0 < scale < torch.finfo(s.dtype).max:
                self.global_state["skipped"] += 1
                return
            self.memory.update({"hessian": torch.diag(torch.full_like(s, scale)), "radius": 2 * step.length})
            if len(s) > LARGEST_EXACT:
                self.memory["inverse"] = torch.diag(torch.full_like(s, scale).reciprocal())
        # The test stays on the device, and so does the count of the updates that it skips.
        sound = _add_rank_one(self.memory["hessian"], s, y, max(SKIP, problem.scales.eps) * step.length)
        if "inverse" in self.memory:
            _add_rank_one(self.memory["inverse"], y * sound, s * sound, 0.0)
        self.global_state["skipped"] = self.global_state["skipped"] + (~sound).long()

    def rescalable(self) -> bool:
        return True

    def search(self) -> LineSearch:
        return self.line_search or StrongWolfe()

    def extras(self, problem: Problem, step: Step) -> dict[str, float]:
        memory = self.memory
        extras = {"curvature": step.curvature, "skipped_updates": int(self.global_state["skipped"])}
        # The property copies the matrix, which is needed only to change its units.
        matrix = memory.get("hessian") if problem.vector.units is None else self.hessian
        if matrix is not None:
            extras.update(extreme_eigenvalues(matrix))
            if self.line_search is None:
                extras.update(trust_radius=memory["radius"], gain_ratio=memory.get("gain_ratio", 1.0))
        return {**super().extras(problem, step), **extras}

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "line_search": self.line_search}

    def check_size(self, vector: FlatVector) -> None:
        advice = "Use LBFGS, or raise max_bytes."
        checks.matrix_fits("SR1", vector.size, vector.size, vector.dtype, self.max_bytes, advice)

    def _propose(self, problem: Problem, gradient: Tensor, radius: float) -> Proposal:
        matrix = self.memory["hessian"]
        if len(matrix) > LARGEST_EXACT:
            basis, both = self._in_plane(gradient)
        else:
            basis, both = None, torch.cat([matrix, gradient[None]])
        on_host = to_host(both)
        B, g = on_host[:-1], on_host[-1]
        with np.errstate(all="ignore"):
            s = exact_step(B, g, radius)
            figures = s @ (g + B @ s / 2), np.linalg.norm(s), s @ g
        step = from_host(s, gradient) if basis is None else from_host(s, gradient) @ basis
        return Proposal(step, *problem.ranks.first_values(*map(float, figures)))

    def _in_plane(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """Orthonormal rows that span ``g`` and ``B^-1 g``; and in that basis, ``B`` with ``g`` below it.

        The inverse only chooses the plane, so its rounding errors cannot spoil the model.
        """
        matrix = self.memory["hessian"]
        if "inverse" not in self.memory:
            self.memory["inverse"] = _inverse(matrix)
        first = _normalised(gradient)
        second = self.memory["inverse"].mv(first)
        for _ in range(2):  # twice keeps the rows orthogonal
            second = _normalised(second - second.dot(first) * first)
        basis = torch.stack([first, second * (second.dot(first).abs() < 0.01)])
        images = torch.stack([matrix.mv(row) for row in basis])
        return basis, torch.cat([images @ basis.T, basis.mv(gradient)[None]])


def _add_rank_one(matrix: Tensor, s: Tensor, y: Tensor, least: float) -> Tensor:
    """Make ``matrix @ s`` equal ``y``, unless ``|w's| <= least |w|``. Returns whether it did."""
    w = y - matrix.mv(s)
    size = w.abs().max()
    w = w / size
    ws = w.dot(s)
    sound = (ws.abs() > length(w) * least) & (size / ws).isfinite()
    w = torch.where(sound, w, 0)
    matrix.addmm_((w * torch.where(sound, size / ws, 0))[:, None], w[None])
    return sound


def _inverse(matrix: Tensor) -> Tensor:
    return torch.linalg.inv_ex(matrix).inverse.contiguous().nan_to_num_(0.0, 0.0, 0.0)


def _normalised(vector: Tensor) -> Tensor:
    unit = vector / vector.abs().max()
    return (unit / length(unit)).nan_to_num_(0.0, 0.0, 0.0)
