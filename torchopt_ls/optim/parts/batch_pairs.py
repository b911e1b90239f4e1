"""L-BFGS's pairs on mini-batches, trusted as far as one batch's curvature holds for the next.

A small batch is flat along most directions, and its pairs would send the step far along them. The
measure of that danger is the share of a new batch's squared gradient that lies outside the span of
the stored ``y``. It stays above 0.05 for a classifier on small batches, and falls below 0.001 for a
physics-informed network whose points are drawn afresh.
"""

from __future__ import annotations

from dataclasses import replace

import torch

from ...core.points import Step
from ...core.vector import length, read_scalars
from .compact import History, LBFGSMemory

# The damping fades out below the first of these shares, and the momentum below the second.
DAMPED, AVERAGED = 1e-2, 1e-3
# The weight of a batch in the running means.
WEIGHT = 0.1


def momentum_share(memory: LBFGSMemory) -> float:
    return min(1.0, memory.get("unexplained", 1.0) / AVERAGED)


def damped(step: Step, history: History, memory: LBFGSMemory) -> Step:
    """``step`` with a multiple of ``s`` added to its ``y``, which keeps ``H`` from growing large."""
    share = history.unexplained(step.start.gradient) if history.count else 1.0
    unexplained = memory.get("unexplained", share)
    memory["unexplained"] = unexplained = unexplained + WEIGHT * (share - unexplained)

    (stiffness,) = read_scalars(length(step.y / step.length))
    usual = memory.get("stiffness", stiffness)
    memory["stiffness"] = usual = usual + WEIGHT * (stiffness - usual)

    damping = min(1.0, unexplained / DAMPED) ** 2 * max(stiffness, usual)
    end = replace(step.end, gradient=torch.add(step.end.gradient, step.s, alpha=damping))
    return replace(step, end=end, end_slope=step.end_slope + damping * step.length**2)
