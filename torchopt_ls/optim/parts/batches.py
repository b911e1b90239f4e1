"""On mini-batches, the rule of ``StochasticLineSearch`` takes the place of a method's line search."""

from __future__ import annotations

import math
from typing import Any, TypedDict

import torch
from torch import Tensor

from ...core import groups
from ...core.evaluation.problem import Problem
from ...core.points import Point, Step
from ...core.vector import read_scalars
from ...stochastic.rule import MAX_HALVINGS, StepRule
from ...stochastic.start import FIRST_MOVE
from ..direction import DirectionMethod

MOMENTUM = 0.9
# The weight of a batch in the mean of the squared gradients, as in Adam.
SQUARES_WEIGHT = 1e-3
# No entry of the gradient counts as smaller than this share of the typical one.
LEAST_SIZE = 1e-2
# The rule's first search may need about this many calls in one step.
LEAST_BUDGET = 20


class BatchMemory(TypedDict, total=False):
    rule: dict[str, Any]  # a `StepRule`
    gradient_sum: Tensor  # of the batches so far, each discounted by the momentum
    sizes: Tensor  # the root mean square of each entry of the gradient


class BatchMethod(DirectionMethod):
    """One batch's gradient is mostly noise, and its entries differ in size by orders between layers.

    So the direction is Nesterov's average of the gradients, with each entry over its usual size, as in NAdam.
    """

    def batch_momentum(self) -> float:
        """The momentum on batches, unless the user gave one."""
        return MOMENTUM

    def batch_direction(self, gradient: Tensor, sizes: Tensor) -> Tensor:
        """The direction, from the average gradient and the usual size of each entry."""
        return -gradient / sizes

    def learn_on_batch(self, problem: Problem, step: Step, sizes: Tensor) -> None:
        """Learn from a step, both ends of which have the same batch's gradient."""

    def trains_on_batches(self) -> bool:
        budget = self.options["max_eval"] or math.inf
        return self.options["max_iter"] == 1 and budget >= LEAST_BUDGET and not self.lr_is_step()

    def advance_on_batch(self, problem: Problem, point: Point, multiplier: float) -> Step | None:
        memory: BatchMemory = self.memory
        rule = StepRule(**memory.get("rule", {}))
        average, sizes, learnt = self._averages(problem, point.gradient, rule.steps + 1)
        direction = self.batch_direction(problem.region.steepest(point.x, average), sizes)
        line = BatchLine(problem, point, self.by_group(problem, direction))

        rule.observe(point.loss)
        rate = rule.rate
        if rule.due and rate and point.grad_norm:
            rate = rule.search(line.phi, point.loss)
        elif rule.due and not rate and (guess := line.guess()):
            rate = rule.begin(line.phi, point.loss, guess, problem.loss_eps)
        step = line.step(rule, rate * multiplier)

        memory.update(learnt | {"rule": vars(rule)})
        if step is not None:
            self.learn_on_batch(problem, step, sizes)
        return step

    def _averages(self, problem: Problem, gradient: Tensor, count: int) -> tuple[Tensor, Tensor, BatchMemory]:
        """After ``count`` batches: the average gradient, each entry's usual size, and what to remember."""
        memory: BatchMemory = self.memory
        momentum: float | Tensor = self.batch_momentum()
        if self.options.get("momentum") is not None:
            momentum = groups.for_each_entry(self.param_groups, problem.vector, "momentum")
        total = gradient + momentum * memory.get("gradient_sum", 0.0)
        average = (gradient + momentum * total) * ((1 - momentum) / (1 - momentum ** (count + 1)))

        weight = max(SQUARES_WEIGHT, 1 / count)
        earlier = memory.get("sizes", gradient)
        sizes = torch.hypot(math.sqrt(1 - weight) * earlier, math.sqrt(weight) * gradient)
        least = (LEAST_SIZE * sizes.mean()).clamp(min=torch.finfo(sizes.dtype).tiny)
        return average, sizes + least, {"gradient_sum": total, "sizes": sizes}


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
