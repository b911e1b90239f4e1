"""Newton's method under an l1 penalty: each step solves a small lasso exactly."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..core.closure import Closure
from ..core.criteria import Criterion
from ..core.objective import Objective
from ..core.points import Point
from ..core.problem import Problem
from ..core.regions import L1Penalty, Region
from ..core.vector import FlatVector
from ..optim.direction import DirectionMethod
from ..search.armijo import Backtracking

if TYPE_CHECKING:
    from torch.optim.optimizer import ParamsT

# Damping that keeps the model strictly convex when columns repeat. It does not move the optimum.
JITTER = 1e-13


class ProximalNewton(DirectionMethod):
    """For an objective with one parameter, an analytic Hessian and l1 weights."""

    def __init__(self, params: ParamsT, stop: Criterion) -> None:
        super().__init__(params, {"lr": 1.0}, Backtracking(), stop=stop)

    def region(self, vector: FlatVector, closure: Closure) -> Region:
        assert isinstance(closure, Objective)
        return L1Penalty(torch.as_tensor(closure.l1_weights()[vector.parameters[0]], device=vector.device))

    def direction(self, problem: Problem, point: Point) -> Tensor:
        assert problem.objective is not None and isinstance(problem.region, L1Penalty)
        problem.settle(point.x, point)
        hessian = problem.objective.hessian()
        hessian = hessian + torch.diag(JITTER * hessian.diagonal())
        return small_lasso(hessian, point.gradient, point.x, problem.region) - point.x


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
