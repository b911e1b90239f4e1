"""The trust-region iteration of SR1 and Levenberg-Marquardt, and their common subproblem."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypedDict

import numpy as np
from torch import Tensor

from ...core.evaluation.parameter_line import ParameterLine
from ...core.evaluation.problem import Problem
from ...core.points import Point, Step

# The share of the model's decrease that a step must achieve to be taken,
ACCEPT = 1e-4
# below which the region shrinks, and above which it may grow.
POOR, GOOD = 0.25, 0.75
# Each refusal at least halves the radius, so this many cover any range of scales.
MAX_REFUSALS = 200
# A rise this many times larger than the slopes at both ends of a step is a jump in the loss.
JUMP = 1e4


class RadiusMemory(TypedDict, total=False):
    radius: float
    gain_ratio: float  # the last step's decrease over that which the model predicted


class Proposal(NamedTuple):
    step: Tensor
    predicted: float  # the model's change in the loss, which is negative
    length: float  # in the norm of the trust region
    slope: float | None = None  # g's, given only where that norm is Euclid's


def trust_region_step(
    problem: Problem,
    point: Point,
    memory: RadiusMemory,
    propose: Callable[[float], Proposal],
    learn: Callable[[Step], Any] | None = None,
) -> Step | None:
    """Shrink ``memory["radius"]`` until the loss bears out enough of the model's prediction."""
    for refusals in range(MAX_REFUSALS):
        proposal = propose(memory["radius"])
        known = None if proposal.slope is None else (proposal.slope, proposal.length)
        line = ParameterLine(problem, point, proposal.step, known)
        if not (line.measurable and proposal.predicted < 0 and line.moves(1.0)):
            return None
        share = min(1.0, line.longest)  # under 1 where max_step cuts the step short
        slope, reach = line.origin.slope, share * proposal.length
        predicted = (
            proposal.predicted if share == 1 else share * (slope + share * (proposal.predicted - slope))
        )
        trial = line.at(share)
        gain = line.change(trial) / predicted if trial.finite else -math.inf
        if refusals and gain > ACCEPT and line.unconfirmed(trial):
            return None
        step = line.step_to(trial)
        if learn is not None and trial.finite:
            if -step.decrease > JUMP * max(-predicted, abs(step.end_slope), line.noise):
                return None  # a smaller region would only creep along the jump
            learn(step)
        if gain < POOR:
            memory["radius"] = reach * (0.5 if gain > -1 else 0.25)
        elif gain > GOOD:
            memory["radius"] = max(memory["radius"], 2 * reach)
        if gain > ACCEPT:
            memory["gain_ratio"] = gain
            return step
    return None


@np.errstate(all="ignore")
def damping_for_radius(values: np.ndarray, gradient: np.ndarray, radius: float) -> float:
    """The least ``damping >= 0`` with ``|gradient / (values + damping)|`` near or below ``radius``.

    ``values`` must be positive. Newton's method on the inverse norm rises to the answer.
    """
    damping = 0.0
    for _ in range(50):
        shifted = values + damping
        step = gradient / shifted
        size = np.abs(step).max()
        unit = step / size
        norm, slope = np.linalg.norm(unit), unit @ (unit / shifted)
        if not norm * size > 1.01 * radius or not 0 < slope < math.inf:
            break
        damping += float((norm * size / radius - 1) * norm * norm / slope)
    return damping


@np.errstate(all="ignore")
def exact_step(matrix: np.ndarray, gradient: np.ndarray, radius: float) -> np.ndarray:
    """``-(B + damping I)^-1 g`` with the least damping that is definite and fits the radius."""
    with contextlib.suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(matrix)
        if np.linalg.norm(step := -np.linalg.solve(matrix, gradient)) <= radius:
            return step
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix, posinf=0.0, neginf=0.0))
    along = vectors.T @ gradient
    values = np.maximum(values - min(values[0], 0), np.finfo(float).eps * np.abs(along).max() / radius)
    step = -vectors @ (along / (values + damping_for_radius(values, along, radius)))
    unused = (gradient == 0) & (np.count_nonzero(matrix, axis=1) <= 1)
    return np.where(unused, 0.0, step)
