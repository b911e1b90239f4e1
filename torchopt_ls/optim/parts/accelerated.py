"""The look-ahead iteration of Nesterov's method and of proximal gradient descent."""

from __future__ import annotations

import math

import torch

from ...core.evaluation.problem import Problem
from ...core.points import Point, Step
from ...search.line import LEAST_FLATTENING
from ..direction import GROWTH
from .momentum import MomentumMemory, MomentumMethod

# A step may lengthen by this after each iteration: gently, since a refusal costs an evaluation.
RELAXATION = 1.15
# Refusals shrink the step at least twofold, so this many cover any range of scales.
MAX_REFUSALS = 200


class AcceleratedMemory(MomentumMemory, total=False):
    step: float  # the next first trial for t


class AcceleratedMethod(MomentumMethod):
    """From ``y = x + b (x - x_prev)``, step to ``prox(y - t g(y))`` with ``t`` below ``1 / L``."""

    memory: AcceleratedMemory

    def advance(self, problem: Problem, point: Point) -> Step | None:
        # With one call to spend in each step, it must go to the trial.
        ahead = (
            point if problem.calls_left < 2 and not problem.iterations else self.look_ahead(problem, point)
        )
        descent = self._descend(problem, ahead) if ahead.finite else None
        if descent is None or ahead is point:
            step = descent
        elif descent.end.loss > point.loss + problem.scales.loss_rounding * abs(point.loss):
            step = None  # the driver restarts, which drops the momentum
        else:
            step = Step.between(point, descent.end, descent.size)
        if descent is not None and step is not None:
            if ahead is not point and descent.s.dot(step.s) < 0:  # the momentum led uphill
                self.drop_velocity()
            else:
                self.keep_velocity(step.s)
        return step

    def look_ahead(self, problem: Problem, point: Point) -> Point:
        if "velocity" not in self.memory or all(group["momentum"] == 0 for group in self.param_groups):
            return point
        x = point.x + self.momentum(problem.vector) * self.memory["velocity"]
        return point if torch.equal(x, point.x) else problem.evaluate(x)

    def restart(self) -> bool:
        return self.drop_velocity() or self.memory.pop("step", None) is not None

    def _descend(self, problem: Problem, base: Point) -> Step | None:
        """Backtrack until the smooth loss lies under the quadratic with curvature ``1 / t``."""
        ceiling = math.inf if self.options["adaptive"] else self.lr
        if base.grad_norm == 0:
            return Step.between(base, base, 0.0)
        size = min(self.memory.get("step") or self._first_size(problem, base), ceiling)
        for refusals in range(MAX_REFUSALS):
            size = min(size, problem.vector.largest)
            x = problem.region.proximal(torch.add(base.x, base.gradient, alpha=-size), size)
            if torch.equal(x, base.x):
                return None
            if refusals and problem.exhausted:
                self.memory["step"] = size
            step = Step.between(base, problem.evaluate(x), size)
            tightness, blurred = _tightness(problem, step)
            if tightness <= 1:
                if refusals and blurred and tightness < LEAST_FLATTENING and step.decrease <= 0:
                    return None
                self.memory["step"] = size * (GROWTH if tightness < 1e-3 else RELAXATION)
                return step
            size *= min(0.5, max(0.1, 0.9 / tightness))
        return None

    def _first_size(self, problem: Problem, base: Point) -> float:
        return self.steepest_trial(problem, base) if self.options["adaptive"] else self.lr


def _tightness(problem: Problem, step: Step) -> tuple[float, bool]:
    """``t`` times the curvature along the step, and whether rounding left only slopes to tell."""
    if not step.end.finite or not 0 < step.length < math.inf:
        return math.inf, False
    bound = step.length * (step.length / step.size)
    excess = -step.decrease - (step.end.penalty - step.start.penalty) - step.start_slope
    noise = problem.scales.noise(step.start)
    blurred = bound <= 4 * noise and abs(excess) <= 2 * noise
    return (step.curvature if blurred else 2 * excess) / (bound or math.inf), blurred
