"""Tests for the faults that stop a search short of a minimum. Each returns what it has shown."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..evaluation.problem import Problem
from ..evaluation.regions import Box
from ..points import Point
from ..records import Status, Stop
from ..vector import longest_multiple, read_scalars
from .noise import MARGIN, Profile, profile
from .units import Units

# A smooth slope grows with the probe's distance; across a kink it jumps and stays.
KINK_RANGE = 16.0


def randomness(problem: Problem, point: Point) -> Stop | None:
    """Repeat the call. Sums taken in another order may differ, but only by rounding."""
    scales, again = problem.scales, problem.evaluate(point.x)
    if again.finite:
        moved = (again.gradient - point.gradient).abs().dot(scales.sizes(point)).item()
        rounding = scales.loss_rounding * (abs(point.loss) + math.sqrt(abs(point.loss) * scales.peak))
        allowed = MARGIN * rounding + scales.negligible
        # An ill-conditioned computation can lose half its digits to the order of a sum.
        same_loss = abs(again.loss - point.loss) <= allowed + scales.eps**0.5 * abs(point.loss)
        if same_loss and moved * scales.eps**0.5 <= allowed:
            return None
    return _failed(
        f"Two calls at the same parameters gave different results (the loss differs by "
        f"{abs(again.loss - point.loss):.3g}), so there is randomness in the closure: dropout, fresh "
        "noise or a new batch in each call. Use model.eval() or replay_random=True."
    )


def kink(problem: Problem, point: Point, units: Units, noise: float) -> Stop | None:
    """Whether the slope turns over within a tiny move downhill, and then grows no further.

    For a smooth loss ``y's`` grows as the square of the move; across a kink, in proportion to it.
    """
    if problem.vector.size == 1:  # in one dimension a change of sign does bracket a minimum
        return None
    nudge = -problem.region.steepest(point.x, point.gradient).sign() * units.lengths
    slope, longest = read_scalars(
        problem.region.slope(point.x, point.gradient, nudge), longest_multiple(nudge, units.limits)
    )
    # The move must promise more than noise, or the steps of a coarse format would pass for kinks.
    if -slope * longest <= KINK_RANGE * MARGIN * noise:
        return None
    promised = max(-slope, MARGIN * noise)
    nudge *= promised / -slope
    near = problem.evaluate(point.x + nudge, nudge)
    if not promised / 2 < near.slope + promised < 100 * promised:
        return None
    far = problem.evaluate(torch.add(point.x, nudge, alpha=KINK_RANGE), nudge)
    if not far.slope + promised <= KINK_RANGE**0.5 * (near.slope + promised):
        return None
    rise = far.loss - near.loss
    if not abs(rise - (KINK_RANGE - 1) * (near.slope + far.slope) / 2) <= abs(rise) / 4:  # values must agree
        return None
    return _failed(
        f"The gradient (norm {problem.reported(point).grad_norm:.3g}) jumps here, so this point may or may "
        "not be a minimum. For a loss with kinks try line_search=WeakWolfe() or, for an l1 penalty, "
        "ProximalGradient."
    )


def wrong_gradient(problem: Problem, point: Point, spacing: Tensor, units: Units) -> Stop | None:
    """Whether the loss changes along ``spacing`` by other than the integral of its gradient.

    The line is long enough that a loss computed in half precision cannot hide the change.
    """
    room = longest_multiple(spacing, units.limits).item()
    line = profile(problem, point, spacing * max(room / 64, min(room / 4, 8), 1))
    if line is None or not _disagrees(problem, point, line):
        return None
    predicted = sum(line.predicted)
    ratio = predicted / line.change if line.change else math.inf
    power = math.log2(ratio) if 0 < ratio < math.inf else 0.0
    if power > 12.5 and abs(power - round(power)) < 1e-3:
        raise RuntimeError(
            f"closure gave a gradient 2**{round(power)} times that of its loss, as a GradScaler "
            "does. Drop the scaler: call loss.backward(), and use torch.autocast with bfloat16."
        )
    return _failed(
        f"The gradient predicts a change of {predicted:+.3g} over a short move, but the loss changes "
        f"by {line.change:+.3g} (a ratio of {ratio:.5g}; rounding explains {line.noise:.3g}). Check the "
        "gradient (torch.autograd.gradcheck): it must be that of the loss returned, neither clipped "
        "nor scaled."
    )


def _disagrees(problem: Problem, point: Point, line: Profile) -> bool:
    # The trapezium rule errs by the change in the curvature.
    quadrature = abs(line.curvatures[-1] - line.curvatures[0]) / 3
    return abs(sum(line.errors)) > MARGIN * max(line.noise, quadrature, problem.scales.noise(point) / 4)


def jump(problem: Problem, point: Point, size: float) -> Stop:
    return _failed(
        f"The loss has a jump of {size:.3g} next to this point, far more than rounding explains, and the "
        f"gradient norm is still {problem.reported(point).grad_norm:.3g}. If a term is cut off, as in an "
        "energy with a cutoff, shift it to be zero there, or switch it off smoothly."
    )


def edge_of_domain(problem: Problem, point: Point) -> Stop:
    if problem.flaw is not None:
        return Stop(Status.NON_FINITE, f"The run cannot go on past this point. {nan_gradient(problem.flaw)}")
    advice = "keep the bounds inside it" if isinstance(problem.region, Box) else "use LBFGS(bounds=...)"
    return Stop(
        Status.NON_FINITE,
        f"The loss or gradient is NaN or infinite right next to this point, where the gradient norm is "
        f"{problem.reported(point).grad_norm:.3g}. If the optimum is on the edge of the domain, {advice}.",
    )


def nan_gradient(name: str) -> str:
    return (
        f"The loss is finite, but its derivative by {name} is NaN or infinite. Autograd gives that for sqrt, "
        "a power or a norm at 0, even where the term has no weight or torch.where drops it. Take such rows "
        "out, or keep the argument from 0. torch.autograd.detect_anomaly() finds the operator."
    )


def _failed(message: str) -> Stop:
    return Stop(Status.LINE_SEARCH_FAILED, message)
