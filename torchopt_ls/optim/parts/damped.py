"""Levenberg-Marquardt's iteration for large problems, in which the damping itself is adapted.

A trust radius would need several factorisations for each trial, or the singular values of ``J``.
"""

from __future__ import annotations

import math
from typing import Protocol, TypedDict

from torch import Tensor

from ...core.evaluation.residuals import ResidualProblem
from ...core.points import Point, Step
from ...core.vector import read_scalars

# The damping falls after a step that achieves the first share of the predicted decrease, and rises below
# the second. These favour long steps, since a new Jacobian costs more than a refused trial.
GOOD, POOR = 0.2, 0.1
FALL, RISE = 3.0, 4.0
# The first damping, as a share of the model's scale.
FIRST_DAMPING = 1e-3
MAX_REFUSALS = 40
# The corrections end once one gains less than this share of the predicted decrease.
SMALL_CORRECTION = 0.02


class DampedMemory(TypedDict, total=False):
    damping: float
    gain_ratio: float  # the last step's decrease over that which the model predicted


class DampedModel(Protocol):
    """``|r + J s|^2 + damping |D s|^2``, averaged over the ranks."""

    scale: float  # a damping that is as large as J'J
    corrections: int  # the most further solves that one trial is worth

    def damp(self, damping: float) -> float:
        """Set the damping. Returns it, or the larger one that rounding called for."""

    def solve(self, residuals: Tensor) -> Tensor:
        """The minimiser, for this rank's ``residuals`` as ``r``."""

    def times(self, step: Tensor) -> Tensor:
        """``J s``, on this rank."""


def damped_step(
    problem: ResidualProblem, point: Point, memory: DampedMemory, model: DampedModel, first_trial: float
) -> Step | None:
    """Raise ``memory["damping"]`` until a step lowers the loss. The latest residuals must be ``point``'s."""
    residuals = problem.values(point.x)
    damping = memory.get("damping") or FIRST_DAMPING * model.scale / first_trial
    for _ in range(MAX_REFUSALS):
        memory["damping"] = damping = model.damp(damping)
        velocity = model.solve(residuals)
        move = problem.allowed(point.x + velocity) - point.x
        image = model.times(move)
        slope, squares, longest = read_scalars(
            point.gradient.dot(move), problem.ranks.mean(image.dot(image)), move.abs().max()
        )
        if not longest:
            return None
        predicted = -slope - squares / 2  # bounds can make it negative
        if predicted > 0:
            trial = _corrected_trial(problem, point, model, residuals, velocity, predicted)
            step, decrease = _measure(problem, point, trial)
            if step is not None and decrease > 0:
                memory["gain_ratio"] = gain = decrease / predicted
                memory["damping"] = damping / FALL if gain > GOOD else damping * (1 if gain > POOR else 2)
                return step
            if predicted < problem.scales.noise(point):
                return None
        damping *= RISE
    return None


def _corrected_trial(
    problem: ResidualProblem,
    point: Point,
    model: DampedModel,
    residuals: Tensor,
    velocity: Tensor,
    predicted: float,
) -> Point:
    """Bend the step so that the residuals follow their linear model.

    The first correction is the geodesic acceleration of Transtrum and Sethna, by a difference over the whole
    step. Later ones remove the higher orders. Each costs a call and a solve, but no Jacobian.
    """
    # Under a limit on the calls, the best trial cannot be sure of another for its gradient.
    limited = problem.spec.max_eval is not None
    best = problem.evaluate(point.x + velocity, gradient=limited or not model.corrections)
    for _ in range(model.corrections):
        if not best.finite or problem.exhausted:
            break
        mismatch = problem.values(best.x) - residuals - model.times(best.x - point.x)
        x = point.x + velocity + model.solve(mismatch)
        trial = problem.evaluate(x.nan_to_num_(), gradient=limited)
        gain = best.loss - trial.loss if trial.finite else -math.inf
        if gain > 0:
            best = trial
        if gain < SMALL_CORRECTION * predicted:
            break
    return best


def _measure(problem: ResidualProblem, point: Point, trial: Point) -> tuple[Step | None, float]:
    """The step to ``trial``, and its decrease. Where rounding hides that, the slopes give it."""
    noise = problem.scales.noise(point)
    if not (trial.finite and trial.loss <= min(point.loss + noise, max(point.loss, problem.scales.highest))):
        return None, -math.inf
    problem.add_gradient(trial)
    trial = problem.with_gradient(trial)
    if not trial.finite:
        return None, -math.inf
    step = Step.between(point, trial)
    return step, step.decrease if step.decrease > noise else -step.trapezium
