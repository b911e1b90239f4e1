"""What heavy ball and Nesterov's method share: a step and a momentum that may be left out."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar, TypedDict

from torch import Tensor

from ...core import checks, groups
from ...core.evaluation.parameter_line import search_along
from ...core.evaluation.problem import Problem
from ...core.options import Options
from ...core.points import Point, Step
from ...core.vector import FlatVector
from ...search.armijo import FixedStep
from ...search.line import LineSearch
from ..direction import DirectionMethod

if TYPE_CHECKING:
    from torch.optim.optimizer import ParamsT
    from typing_extensions import Unpack


class MomentumMemory(TypedDict, total=False):
    velocity: Tensor  # the last step, x - x_prev
    streak: int  # steps since the momentum was dropped
    gradient_sum: Tensor  # torch's momentum buffer, for steps whose length may change at any time


class MomentumMethod(DirectionMethod):
    """The base of the methods that carry their last step into the next."""

    memory: MomentumMemory

    group_options: ClassVar[tuple[str, ...]] = ("lr", "momentum")

    def __init__(
        self,
        params: ParamsT,
        defaults: dict[str, Any],
        line_search: LineSearch,
        lr: float | None,
        momentum: float | None,
        **options: Unpack[Options],
    ) -> None:
        params = groups.listed(params)
        # `lr` stays a number even when it is left out, so that torch's schedulers accept it.
        rate = {"lr": 1.0 if lr is None else lr, "adaptive": not groups.is_given("lr", lr, params)}
        super().__init__(params, {**rate, "momentum": momentum, **defaults}, line_search, **options)

    def check_group(self, group: dict[str, Any]) -> None:
        super().check_group(group)
        if group["momentum"] is not None:
            group["momentum"] = checks.number("momentum", group["momentum"], below=1.0)
        if (group["momentum"] is None) != (self.options["momentum"] is None):
            raise ValueError("momentum must be given for all parameter groups or for none")

    def search(self) -> LineSearch | None:
        textbook = not self.options["adaptive"] and self.options["momentum"] is not None
        return None if textbook else self.line_search

    def rescalable(self) -> bool:
        return self.options["adaptive"]

    def momentum(self, vector: FlatVector) -> float | Tensor:
        """The given momentum, or ``k / (k + 3)`` after ``k`` steps without a restart."""
        if self.options["momentum"] is not None:
            return groups.for_each_entry(self.param_groups, vector, "momentum")
        streak = self.memory.get("streak", 0)
        return streak / (streak + 3)

    def recurrence(self, vector: FlatVector, gradient: Tensor) -> Tensor:
        """``-lr g + momentum (x - x_prev)``."""
        change = -groups.for_each_entry(self.param_groups, vector, "lr") * gradient
        return (
            change + self.momentum(vector) * self.memory["velocity"] if "velocity" in self.memory else change
        )

    def follow_recurrence(
        self, problem: Problem, point: Point, gradient: Tensor, safeguard: LineSearch | None = None
    ) -> Step | None:
        change = self.recurrence(problem.vector, gradient)
        step = search_along(problem, point, change, safeguard or FixedStep(), 1.0)
        if step is not None:
            self.keep_velocity(step.s)
            step.size *= self.lr
        return step

    def keep_velocity(self, velocity: Tensor) -> None:
        self.memory.update({"velocity": velocity, "streak": self.memory.get("streak", 0) + 1})

    def drop_velocity(self) -> bool:
        moving = self.memory.pop("velocity", None) is not None
        self.memory["streak"] = 0
        self.global_state["resets"] += moving
        return moving
