"""A run can go no further. Is that an optimum, or is something wrong?

One probe moves every parameter downhill by ``sqrt(eps)`` of its size. At a smooth optimum that
swamps every entry of the gradient. Entries that it leaves as they were still have a way to go,
hidden behind stiffer ones, and get a search of their own. So does the floor of a narrow valley,
where every entry looks settled.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..search.wolfe import StrongWolfe
from .line import ParameterLine, search_along
from .points import Point, Step
from .problem import Problem
from .records import Status, Stop
from .spectrum import conjugate_gradient
from .vector import length

# How far a change in the loss may pass what slopes and rounding explain.
SLACK = 100.0
# A smooth slope grows with the probe's distance; across a kink it jumps and stays.
KINK_RANGE = 16.0
# Each probe removes about one stiff direction from the search along a valley.
VALLEY_PROBES = 8
# Differences give that direction well but its length poorly, so the search must find the length.
VALLEY_SEARCH = StrongWolfe(c2=0.5)

RANDOMNESS = (
    "randomness in the closure (dropout, fresh noise or a new batch in each call) is a likely "
    "cause: use model.eval() or replay_random=True"
)


def examine(problem: Problem, point: Point, claim: Stop) -> Stop | Step:
    """Confirm ``claim``, say what is wrong, or find the step that disproves it."""
    scales = problem.scales
    downhill = -problem.region.steepest(point.x, point.gradient)
    nudge = downhill.sign() * scales.sizes(point) * math.sqrt(scales.eps)
    probe = Step.between(point, problem.evaluate(point.x + nudge))
    if not probe.end.finite:
        return claim if claim.status is Status.CONVERGED else _edge_of_domain(point)
    explained = abs(probe.start_slope) + abs(probe.end_slope) + abs(probe.end.penalty - point.penalty)
    if abs(probe.decrease) > SLACK * (explained + scales.worst_noise(point)):
        return _failed(
            f"The loss jumps by {abs(probe.decrease):.3g} over a move that explains "
            f"{explained:.3g}. Unless it is discontinuous, {RANDOMNESS}."
        )
    stubborn = probe.y.abs() < downhill.abs() / 2
    if stubborn.any():
        outcome = _search_stubborn(problem, probe, downhill * stubborn, nudge * stubborn)
        if outcome is not None:
            return outcome
    if _at_kink(problem, probe, nudge):
        return _failed(
            f"The gradient (norm {point.grad_norm:.3g}) jumps here, so this point may or may not "
            "be a minimum. For a loss with kinks try line_search=WeakWolfe() or, for an l1 "
            f"penalty, ProximalGradient. If the loss should be smooth, {RANDOMNESS}."
        )
    # If doubling every parameter would gain only rounding at this slope, no valley can gain more.
    sloping = -probe.start_slope > math.sqrt(scales.eps) * scales.noise(point)
    if sloping and (step := _search_valley(problem, point, downhill)) is not None:
        return step
    if claim.status is Status.CONVERGED:
        return claim
    return Stop(
        Status.PRECISION_LIMIT,
        f"{claim.message} beyond rounding: the gradient norm is {point.grad_norm:.3g}, and the "
        f"loss is known to within {scales.noise(point):.3g}.",
    )


def _search_stubborn(problem: Problem, probe: Step, downhill: Tensor, nudge: Tensor) -> Stop | Step | None:
    point, scales = probe.start, problem.scales
    line = ParameterLine(problem, point, downhill / downhill.abs().max())
    line.noise = scales.worst_noise(point)
    first = length(nudge).item() / line.norm
    step = line.search(StrongWolfe(), 4 * first)
    if step is not None:
        real = step.decrease > scales.loss_rounding * abs(point.loss) and step.size >= first
        return step if real else None
    problem.require_budget()
    if any(t.slope >= 0 and t.value <= point.loss + line.noise for t in line.trials):
        return None
    if not line.trials or -line.origin.slope * line.longest <= line.noise:
        return None
    if not any(trial.finite for trial in line.trials):
        return _edge_of_domain(point)
    _refuse_scaled_gradient(probe)
    return _failed(
        f"The gradient promises a decrease of {-probe.start_slope:.3g} over a short move, but the "
        f"loss changes by {-probe.decrease:+.3g}. Check the gradient (torch.autograd.gradcheck): "
        f"it must be that of the loss returned, neither clipped nor scaled. If it is right, {RANDOMNESS}."
    )


def _search_valley(problem: Problem, point: Point, downhill: Tensor) -> Step | None:
    """Try a rough Newton step, in relative units, by differences of gradients."""
    scales, size = problem.scales, problem.vector.size
    sizes = scales.sizes(point) * (downhill != 0)
    if size == 1 or not sizes.any():
        return None

    def bend(change: Tensor) -> Tensor:
        width = math.sqrt(scales.eps) / change.abs().max()
        return (problem.evaluate(point.x + width * sizes * change).gradient - point.gradient) * sizes / width

    direction = conjugate_gradient(bend, -downhill * sizes, scales.eps**0.5, min(size + 1, VALLEY_PROBES))
    step = None if direction is None else search_along(problem, point, direction * sizes, VALLEY_SEARCH, 1.0)
    problem.failed_search = None
    if step is None or step.decrease <= scales.noise(point):
        return None
    # Beside an optimum at zero the loss can always fall, by a move that is nothing to the run.
    return step if (step.s.abs() > math.sqrt(scales.eps) * scales.sizes(point)).any() else None


def _at_kink(problem: Problem, probe: Step, nudge: Tensor) -> bool:
    point, promised = probe.start, -probe.start_slope
    if problem.vector.size == 1:  # in one dimension a change of sign does bracket a minimum
        return False
    if promised <= problem.scales.noise(point) or not promised / 2 < probe.curvature < SLACK * promised:
        return False
    far = problem.evaluate(torch.add(point.x, nudge, alpha=KINK_RANGE))
    return not Step.between(point, far).curvature > KINK_RANGE**1.5 * probe.curvature


def _refuse_scaled_gradient(probe: Step) -> None:
    """A gradient too large by a high power of two is the mark of loss scaling."""
    promised = -(probe.start_slope + probe.end_slope) / 2
    if probe.decrease > 0 and promised > 0:
        power = math.log2(promised / probe.decrease)
        if power > 12.5 and abs(power - round(power)) < 0.03:
            raise RuntimeError(
                f"closure gave a gradient 2**{round(power)} times that of its loss, as a GradScaler "
                "does. Drop the scaler: call loss.backward(), and use torch.autocast with bfloat16."
            )


def _failed(message: str) -> Stop:
    return Stop(Status.LINE_SEARCH_FAILED, message)


def _edge_of_domain(point: Point) -> Stop:
    return Stop(
        Status.NON_FINITE,
        f"The loss or gradient is NaN or infinite right next to this point, where the gradient norm "
        f"is {point.grad_norm:.3g}. If the optimum is on the edge of the domain, use LBFGS(bounds=...).",
    )
