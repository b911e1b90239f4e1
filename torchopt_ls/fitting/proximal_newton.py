"""Newton's method under an l1 penalty: each step solves a small lasso exactly."""

from __future__ import annotations

import torch
from torch import Tensor

from ..core.criteria import Criterion
from ..core.evaluation.closure import Closure
from ..core.evaluation.problem import Problem
from ..core.evaluation.regions import L1Penalty, Region
from ..core.lockstep import local
from ..core.points import Point
from ..core.records import Halt, Status
from ..core.vector import FlatVector
from ..optim.direction import DirectionMethod
from ..search.armijo import Backtracking
from .inner import Inner

# Damping that keeps the model strictly convex when columns repeat. It does not move the optimum.
JITTER = 1e-13
# A working set grows by half at each step, and by at least this many entries.
NEWCOMERS = 20


class ProximalNewton(DirectionMethod):
    """For an ``Inner`` objective with l1 weights.

    With ``most`` set, each step works on the entries that are in use and on those that most want
    to be, and the run ends with ``MAX_EVAL`` if that would be more than ``most`` of them.
    """

    def __init__(self, inner: Inner, stop: Criterion, most: int | None = None) -> None:
        super().__init__([inner.u], {"lr": 1.0}, Backtracking(), stop=stop)
        assert inner.lasso is not None
        self.inner, self.penalty, self.most = inner, L1Penalty(inner.lasso), most

    def region(self, vector: FlatVector, closure: Closure) -> Region:
        return self.penalty

    def direction(self, problem: Problem, point: Point) -> Tensor:
        problem.settle(point.x, point)
        if self.most is None:
            with local():
                hessian = self.inner.hessian()
            return _step(hessian, point.gradient, point.x, self.penalty)
        index = self._working_set(point)
        if len(index) > self.most:
            raise Halt(Status.MAX_EVAL, f"More than {self.most} coefficients are in use.")
        with local():
            hessian = self.inner.loss.hessian_part(point.x, index)
        penalty = L1Penalty(self.penalty.weights[index])
        return torch.zeros_like(point.x).index_put_(
            (index,), _step(hessian, point.gradient[index], point.x[index], penalty)
        )

    def _working_set(self, point: Point) -> Tensor:
        chosen = point.x != 0
        if self.inner.loss.features.intercept:
            chosen[-1] = True
        pulls = self.penalty.steepest(point.x, point.gradient).abs().masked_fill(chosen, 0)
        strongest = pulls.topk(min(max(int(chosen.sum()) // 2, NEWCOMERS), len(pulls)))
        chosen[strongest.indices[strongest.values > 0]] = True
        return chosen.nonzero()[:, 0]


def _step(hessian: Tensor, gradient: Tensor, x: Tensor, penalty: L1Penalty) -> Tensor:
    return small_lasso(hessian + torch.diag(JITTER * hessian.diagonal()), gradient, x, penalty) - x


def small_lasso(hessian: Tensor, gradient: Tensor, start: Tensor, penalty: L1Penalty) -> Tensor:
    """Minimise ``g'd + d'Hd / 2 + penalty(start + d)``, by active sets. Returns ``start + d``.

    With the signs fixed this is a linear system. Each round lowers the model and either solves
    that system or drops an entry whose sign would change, so no pattern of signs comes twice.
    """

    def model(z: Tensor) -> Tensor:
        return (z - start).dot(gradient + hessian.mv(z - start) / 2) + penalty.weights.dot(
            z.abs() - start.abs()
        )

    z, penalised = start, penalty.weights > 0
    solved = False
    for round_ in range(10 * len(start) + 50):
        smooth = gradient + hessian.mv(z - start)
        steepest = penalty.steepest(z, smooth)
        # New entries may come in at first and after each solve; those at rounding level stay out.
        entering = (z == 0) & penalised & (steepest.abs() > 1e-12 * penalty.weights) & (solved or round_ == 0)
        if solved and not entering.any():
            break
        move = _face_step(hessian, steepest, (z != 0) | ~penalised, entering)
        if solved and not move[entering].any():
            break
        crossing = penalised & (z * (z + move) < 0)
        solved = not crossing.any()
        shares = torch.where(crossing, -z / move, 1.0)
        cautious = (z + shares.min() * move).masked_fill(crossing & (shares == shares.min()), 0)
        bold = (z + move).masked_fill(crossing, 0)
        z = bold if solved or model(bold) < model(cautious) else cautious
    return z


def _face_step(hessian: Tensor, steepest: Tensor, free: Tensor, entering: Tensor) -> Tensor:
    """Newton's step on the free entries and on those that enter with the sign that they promised."""
    while True:
        index = (free | entering).nonzero()[:, 0]
        move = torch.zeros_like(steepest)
        move[index] = torch.linalg.solve_ex(hessian[index][:, index], -steepest[index]).result
        wrong = entering & (move * steepest > 0)
        if not wrong.any():
            return move
        entering = entering & ~wrong
