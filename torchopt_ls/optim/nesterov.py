"""Nesterov's accelerated gradient."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch

from ..core import groups
from ..core.evaluation.problem import Problem
from ..core.options import Options
from ..core.points import Point, Step
from ..core.vector import FlatVector
from ..search.armijo import Backtracking
from .parts.accelerated import AcceleratedMethod
from .parts.batches import BatchMethod

if TYPE_CHECKING:
    from torch.optim.optimizer import ParamsT
    from typing_extensions import Unpack


class Nesterov(AcceleratedMethod, BatchMethod):
    """Nesterov's method: ``x <- y - a g(y)`` at the look-ahead ``y = x + b (x - x_prev)``.

    Given ``lr`` and ``momentum`` this is exactly that recurrence. Otherwise backtracking keeps
    ``a`` below the inverse curvature (and below a given ``lr``), ``b`` rises as ``k / (k + 3)``
    unless it is given, and the momentum is dropped whenever it leads uphill. The parameters
    hold ``x``, never ``y``, so an iteration takes two evaluations.

    With both settings, ``step()`` without a closure uses the gradient in ``.grad``. The parameters
    then hold ``y``, and the iterates are those of ``torch.optim.SGD(nesterov=True)``.

    Args:
        params: the parameters, or groups of them.
        lr: the step ``a``.
        momentum: ``b``, from 0 to below 1.
        **options: the keywords that ``Optimizer`` describes: ``max_iter``, ``max_eval``,
            ``tolerance_grad``, ``tolerance_change``, ``stop``, ``maximize``, ``callbacks``,
            ``process_group``, ``replay_random``, ``max_step``, ``recover_from`` and ``weight_decay``.

    References:
        Nesterov, A method of solving a convex programming problem with convergence rate O(1/k^2) (1983).
        O'Donoghue and Candès, Adaptive restart for accelerated gradient schemes (2015).

    Examples:
        >>> import torchopt_ls as tls
        >>> problem = tls.functions.Quadratic([1.0, 10.0], b=[2.0, 10.0])
        >>> result = tls.Nesterov(problem.parameters()).solve(problem)
        >>> [round(value, 6) for value in problem.x.tolist()]
        [2.0, 1.0]
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | None = None,
        momentum: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(params, {}, Backtracking(c1=0.5), lr, momentum, **options)

    def advance(self, problem: Problem, point: Point) -> Step | None:
        if self.search() is not None:
            return super().advance(problem, point)
        ahead = self.look_ahead(problem, point)
        return self.follow_recurrence(problem, point, ahead.gradient) if ahead.finite else None

    def step_without_closure(self, vector: FlatVector) -> None:
        if self.search() is not None:
            return super().step_without_closure(vector)
        gradient, used = self.stored_gradient(vector), self.has_gradient(vector)
        momentum, earlier = self.momentum(vector), self.memory.get("gradient_sum", 0.0)
        total = gradient + momentum * earlier
        direction = (gradient + momentum * total) * used
        if self.apply_step(vector, -groups.for_each_entry(self.param_groups, vector, "lr") * direction):
            self.memory["gradient_sum"] = torch.where(used, total, earlier)
