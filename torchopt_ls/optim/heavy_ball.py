"""Polyak's heavy ball."""

from __future__ import annotations

from typing import TYPE_CHECKING

from torch import Tensor

from ..core.evaluation.parameter_line import search_along
from ..core.evaluation.problem import Problem
from ..core.options import Options
from ..core.points import Point, Step
from ..core.vector import FlatVector, read_scalars
from ..search.armijo import Backtracking
from ..search.wolfe import StrongWolfe
from .parts.batches import BatchMethod
from .parts.momentum import MomentumMemory, MomentumMethod

if TYPE_CHECKING:
    from torch.optim.optimizer import ParamsT
    from typing_extensions import Unpack

# Successive directions stay conjugate only under a fairly exact search.
CONJUGATE_SEARCH = StrongWolfe(c2=0.1)


class HeavyBallMemory(MomentumMemory, total=False):
    """Of the last searched step."""

    direction: Tensor
    gradient: Tensor  # at its start
    slope: float  # of the loss along it, there


class HeavyBall(MomentumMethod, BatchMethod):
    """Heavy ball: ``x <- x - a g(x) + b (x - x_prev)``.

    Given ``lr`` and ``momentum`` this is exactly that recurrence. Without ``lr``, a line search
    finds ``a``. Without ``momentum``, ``b`` makes successive steps conjugate (Polak-Ribière),
    which on a quadratic is the best possible choice; or, under a given ``lr``, it rises as
    ``k / (k + 3)``. Unless both are given, the loss never rises and a momentum that points
    uphill is dropped. With ``lr``, ``step()`` without a closure uses the gradient in ``.grad``.

    Args:
        params: the parameters, or groups of them. Groups may differ in both settings.
        lr: the step ``a``.
        momentum: ``b``, from 0 to below 1.
        **options: the keywords that ``Optimizer`` describes: ``max_iter``, ``max_eval``,
            ``tolerance_grad``, ``tolerance_change``, ``stop``, ``maximize``, ``callbacks``,
            ``process_group``, ``replay_random``, ``max_step``, ``recover_from`` and ``weight_decay``.

    References:
        Polyak, Some methods of speeding up the convergence of iteration methods (1964).

    Examples:
        >>> import torchopt_ls as tls
        >>> problem = tls.functions.Quadratic([1.0, 10.0], b=[2.0, 10.0])
        >>> result = tls.HeavyBall(problem.parameters(), lr=0.1, momentum=0.5).solve(problem)
        >>> [round(value, 6) for value in problem.x.tolist()]
        [2.0, 1.0]
    """

    memory: HeavyBallMemory

    def __init__(
        self,
        params: ParamsT,
        lr: float | None = None,
        momentum: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        search = CONJUGATE_SEARCH if lr is None else Backtracking()
        super().__init__(params, {}, search, lr, momentum, **options)

    def advance(self, problem: Problem, point: Point) -> Step | None:
        if self.options["adaptive"]:
            return self._searched_step(problem, point)
        safeguard = None if self.search() is None else Backtracking()
        return self.follow_recurrence(problem, point, point.gradient, safeguard)

    def _searched_step(self, problem: Problem, point: Point) -> Step | None:
        direction = self.downhill(problem, point)
        if "direction" in self.memory:
            direction += self._carried_share(problem, point) * self.memory["direction"]
            (slope,) = read_scalars(point.gradient.dot(direction))
            # Expect the same first-order decrease as last time.
            first = self.memory["slope"] / slope if slope < 0 else 0.0
        else:
            first = self.steepest_trial(problem, point)
        step = search_along(problem, point, direction, CONJUGATE_SEARCH, first)
        if step is not None:
            self.memory.update(
                {"direction": direction, "gradient": point.gradient, "slope": step.start_slope}
            )
        return step

    def _carried_share(self, problem: Problem, point: Point) -> float | Tensor:
        if self.options["momentum"] is not None:
            return self.momentum(problem.vector)
        new, old = point.gradient / point.grad_norm, self.memory["gradient"] / point.grad_norm
        return (new.dot(new - old) / old.dot(old)).clamp(min=0)

    def step_without_closure(self, vector: FlatVector) -> None:
        if self.options["adaptive"]:
            return super().step_without_closure(vector)
        gradient = self.stored_gradient(vector)
        velocity = self.memory.get("velocity")
        if self.options["momentum"] is None and velocity is not None and gradient.dot(velocity) > 0:
            self.drop_velocity()
        change = self.recurrence(vector, gradient)
        if self.apply_step(vector, change):
            self.keep_velocity(change)
