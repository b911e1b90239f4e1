"""On mini-batches, the rule of ``StochasticLineSearch`` takes the place of a method's line search."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, TypedDict

import torch
from torch import Tensor

from ...core import groups
from ...core.evaluation.problem import Problem
from ...core.points import Point, Step
from ...core.records import ConvergenceWarning
from ...core.vector import read_scalars
from ...stochastic.first_search import first_search
from ...stochastic.rule import MAX_HALVINGS, StepRule
from ...stochastic.start import FIRST_MOVE
from ..direction import DirectionMethod

MOMENTUM = 0.9
# The rule's first search may need about this many calls in one step.
LEAST_BUDGET = 20


class BatchMemory(TypedDict, total=False):
    rule: dict[str, Any]  # a `StepRule`
    gradient_sum: Tensor  # of the batches so far, each discounted by the momentum


class BatchMethod(DirectionMethod):
    """One batch's gradient is mostly noise, so the direction comes from Nesterov's average of them."""

    def batch_momentum(self) -> float:
        """The momentum on batches, unless the user gave one."""
        return MOMENTUM

    def batch_direction(self, problem: Problem, point: Point) -> Tensor:
        """The direction from ``point``, whose gradient is the average."""
        return -point.gradient

    def learn_on_batch(self, problem: Problem, step: Step) -> None:
        """Learn from a step, both ends of which have the same batch's gradient."""

    def trains_on_batches(self) -> bool:
        budget = self.options["max_eval"] or math.inf
        return self.options["max_iter"] == 1 and budget >= LEAST_BUDGET and not self.lr_is_step()

    def advance_on_batch(self, problem: Problem, point: Point, multiplier: float) -> Step | None:
        memory: BatchMemory = self.memory
        rule = StepRule(**memory.get("rule", {}))
        if self.options.get("momentum") is None:
            momentum: float | Tensor = self.batch_momentum()
            rule.momentum = self.batch_momentum()
        else:
            momentum = groups.for_each_entry(self.param_groups, problem.vector, "momentum")
            rule.momentum = max(group["momentum"] for group in self.param_groups)
        total = point.gradient + momentum * memory.get("gradient_sum", 0.0)
        average = replace(point, gradient=point.gradient + momentum * total)
        line = BatchLine(problem, point, self.by_group(problem, self.batch_direction(problem, average)))

        rule.observe(point.loss)
        if not rule.due or not point.grad_norm:
            rate = rule.rate
        elif rule.rate:
            rate = rule.search(line.phi, point.loss)
        else:
            rate = first_search(rule, line.phi, point.loss, line.guess(), problem.loss_eps, self._warn)
        step = line.step(rule, rate * multiplier)

        memory.update({"rule": vars(rule), "gradient_sum": total})
        if step is not None:
            self.learn_on_batch(problem, step)
        return step

    def _warn(self, message: str) -> None:
        self.warn_once(message, message, ConvergenceWarning)


class BatchLine:
    """One batch's loss along a direction. Bounds and ``max_step`` bend the line."""

    def __init__(self, problem: Problem, start: Point, direction: Tensor) -> None:
        self.problem, self.start, self.direction = problem, start, direction
        self.rate, self.end = 0.0, start

    def phi(self, rate: float) -> float:
        x = torch.add(self.start.x, self.direction, alpha=min(rate, self.problem.vector.largest))
        self.rate, self.end = rate, self.problem.evaluate(x, gradient=False)
        return self.end.loss if self.end.finite else math.nan

    def guess(self) -> float:
        """The rate of a small first move, or 0 if the direction gives none."""
        change, size = read_scalars(self.direction.abs().max(), self.start.x.abs().max())
        return FIRST_MOVE * max(size, 1.0) / change if 0 < change < math.inf else 0.0

    def step(self, rule: StepRule, rate: float) -> Step | None:
        """The step at ``rate``, or a shorter one if that raises the loss. Its end has a gradient."""
        if not rate:
            return None
        for _ in range(MAX_HALVINGS):
            if rate != self.rate:
                self.phi(rate)
            self.problem.add_gradient(self.end)
            if self.end.finite and rule.allows(self.end.loss, self.start.loss):
                return Step.between(self.start, self.end, rate)
            rule.try_next_step()
            rate /= 2
        return None
