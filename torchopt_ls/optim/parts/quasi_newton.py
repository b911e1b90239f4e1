"""What BFGS and L-BFGS share: the rule for when a step teaches something about curvature."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, TypedDict

from ...core.evaluation.problem import Problem
from ...core.points import Point, Step
from ..direction import GROWTH, DirectionMethod

# y's is a difference of two slopes, so below this many eps of them it is rounding.
CURVATURE_FLOOR = 16.0


class QuasiNewtonMemory(TypedDict, total=False):
    pending: dict[str, Any]  # `s`, `gradient` and `size` of a step whose end has not been evaluated
    stretch: float  # the first trial, after a skipped update


class QuasiNewton(DirectionMethod):
    """A subclass defines ``direction`` and ``learn``."""

    memory: QuasiNewtonMemory

    estimates_curvature = True

    def learn(self, problem: Problem, step: Step) -> bool:
        """Take in a pair with ``y's > 0``. Returns whether it could be used."""
        raise NotImplementedError

    def advance(self, problem: Problem, point: Point) -> Step | None:
        if (pending := self.memory.pop("pending", None)) is not None:
            start = replace(point, x=point.x - pending["s"], gradient=pending["gradient"], loss=math.nan)
            self.update(problem, Step.between(start, point, pending["size"]))
        step = super().advance(problem, point)
        if step is not None and not step.end.checked:  # the pair is whole once the next step has begun
            self.memory["pending"] = {"s": step.s, "gradient": point.gradient, "size": step.size}
        return step

    def update(self, problem: Problem, step: Step) -> None:
        convex = step.curvature > CURVATURE_FLOOR * problem.scales.eps * abs(step.start_slope)
        self.memory.pop("stretch", None)
        if convex and self.learn(problem, step):
            return
        self.global_state["skipped"] += 1
        if self.memory:  # a search that only shrinks would repeat the same short step
            self.memory["stretch"] = GROWTH * step.size

    def after_detour(self) -> None:
        """The curvature that was learnt still holds, and would be slow to learn again."""

    def rescalable(self) -> bool:
        return self.search() is not None

    def first_trial(self) -> float:
        plain = super().first_trial()
        return plain if self.search() is None else max(plain, self.memory.get("stretch", 0.0))

    def extras(self, problem: Problem, step: Step) -> dict[str, float]:
        learnt = {"curvature": step.curvature, "skipped_updates": self.global_state["skipped"]}
        return {**super().extras(problem, step), **learnt}
