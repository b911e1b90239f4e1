"""L-BFGS's pairs on mini-batches, trusted as far as one batch's curvature holds for the next.

A small batch is flat along most directions, and its pairs would send the step far along them. The
measure of that danger is the share of a new batch's squared gradient that lies outside the span of
the stored ``y``. It stays above 0.05 for a classifier on small batches, and falls below 0.001 for a
physics-informed network whose points are drawn afresh.

The pairs are in the variables ``sqrt(sizes) * x``, in which steepest descent is the other methods' step.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ...core.points import Step
from ...core.vector import length, read_scalars
from .compact import LBFGSMemory, PairHistory

# The pairs begin to count below the first of these shares, and the momentum fades below the second.
TRUSTED, AVERAGED = 2e-2, 1e-3
# The weight of a batch in the running means.
WEIGHT = 0.1


def distrust(memory: LBFGSMemory) -> float:
    return min(1.0, memory.get("unexplained", 1.0) / TRUSTED)


def momentum_share(memory: LBFGSMemory) -> float:
    return min(1.0, memory.get("unexplained", 1.0) / AVERAGED)


def direction(gradient: Tensor, sizes: Tensor, history: PairHistory, memory: LBFGSMemory) -> Tensor:
    """A blend of steepest descent and of L-BFGS's direction, which had the same scale when it began."""
    steepest = -gradient / sizes
    if distrust(memory) == 1 or "first_stiffness" not in memory or not history.count:
        return steepest
    roots = sizes.sqrt()
    history.look_at(gradient / roots)
    by_pairs = history.descent(gradient / roots) * (memory["first_stiffness"] / roots)
    return torch.lerp(by_pairs, steepest, distrust(memory) ** 2)


def damped(step: Step, sizes: Tensor, history: PairHistory, memory: LBFGSMemory) -> Step:
    """``step`` as a pair, with a multiple of ``s`` added to its ``y`` to keep ``H`` from growing large."""
    roots = sizes.sqrt()
    s, y, gradient = step.s * roots, step.y / roots, step.start.gradient / roots
    share = history.unexplained(gradient) if history.count else 1.0
    unexplained = memory.get("unexplained", share)
    memory["unexplained"] = unexplained + WEIGHT * (share - unexplained)

    (stiffness,) = read_scalars(length(y / length(s)))
    usual = memory.get("stiffness", stiffness)
    memory["stiffness"] = usual = usual + WEIGHT * (stiffness - usual)
    if distrust(memory) == 1:
        memory["first_stiffness"] = usual

    damping = distrust(memory) ** 2 * max(stiffness, usual)
    start = replace(step.start, x=torch.zeros_like(s), gradient=gradient)
    return Step.between(start, replace(step.end, x=s, gradient=gradient + y + damping * s), step.size)
