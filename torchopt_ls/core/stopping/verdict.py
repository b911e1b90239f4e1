"""A run claims to have converged, or gets no further. Is that an optimum, a matter of units, or a fault?"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ...search.wolfe import StrongWolfe
from ..evaluation.parameter_line import ParameterLine
from ..evaluation.problem import Problem
from ..points import Point, Step
from ..records import Status, Stop
from ..vector import longest_multiple
from . import faults
from .newton_step import Prediction, predict
from .noise import measure_noise, staircase_noise
from .state import StoppingState
from .units import Units, measure_units, rescaling

# Differences give Newton's direction well but its length poorly, so the search must find the length.
SEARCH = StrongWolfe(c2=0.5)
# Noise is measured to a factor of about two, so a figure must pass it by this much to count.
CLEAR = 4.0


@dataclass
class Restart:
    """The claim does not stand. The run takes ``step`` and goes on afresh, in units times ``factors``."""

    step: Step | None
    factors: Tensor | None = None


def verdict(
    problem: Problem, point: Point, claim: Stop, state: StoppingState, *, leave_saddles: bool = True
) -> Stop | Restart:
    """Confirm ``claim``, disprove it, or say why neither is possible.

    The claim stands if Newton's step, in each parameter's own units, promises no more than the
    noise. It falls if a search along that step gains more than the noise. If the step promises
    more and the search finds nothing, there is a fault, and the run has not converged.
    """
    if fault := faults.randomness(problem, point):
        return fault
    units = measure_units(problem, point)
    model = None if units is None else predict(problem, point, units)
    if units is None or model is None:
        return claim if claim.status is Status.CONVERGED else faults.edge_of_domain(problem, point)
    if leave_saddles and model.negative_curvature is not None:
        step = _search(problem, point, units, model.negative_curvature)
        if step is not None and step.decrease > units.level:
            return Restart(step, rescaling(problem, point, units))
    newton, noise = model.steps[0], problem.scales.least_noise(point)
    if _loss_is_zero(problem, point, units, newton):
        return confirmed(problem, point, claim)
    if newton.gain > noise:
        measured, spacing = measure_noise(problem, point, newton.step, units.lengths)
        noise = max(noise, measured)
        if fault := faults.kink(problem, point, units, noise):
            return _unless_staircase(problem, point, claim, fault)
        if step := _fall(problem, point, units, model.steps, noise):
            problem.scales.note_noise(point, measured)
            return Restart(step, rescaling(problem, point, units))
        if newton.gain > noise and (fault := faults.wrong_gradient(problem, point, spacing, units)):
            return fault
    assumed = problem.scales.noise(point)
    problem.scales.note_noise(point, noise)
    if _far(problem, point, newton).any():
        if retry := _retry(problem, point, units, assumed, state):
            return retry
        if fault := _unexplained(problem, point, newton):
            return _unless_staircase(problem, point, claim, fault)
    return confirmed(problem, point, claim)


def _loss_is_zero(problem: Problem, point: Point, units: Units, newton: Prediction) -> bool:
    """Whether the loss is negligible, or no more than rounding the parameters would make of it.

    It could then go on falling for ever, by moves that are nothing beside those already made.
    """
    scales = problem.scales
    last_places = torch.where(units.lengths > 0, scales.eps * point.x / units.lengths, 0)
    zero = max(scales.negligible, CLEAR * units.level * last_places.square().sum().item())
    return max(newton.gain, abs(point.loss)) <= zero and bool(
        (newton.step.abs() <= scales.extent(point) / 100).all()
    )


def _far(problem: Problem, point: Point, newton: Prediction) -> Tensor:
    """Which parameters Newton's step would move by more than the tolerance, each in its own size."""
    return newton.step.abs() > problem.scales.tolerance * problem.scales.sizes(point)


def _fall(problem: Problem, point: Point, units: Units, steps: list[Prediction], noise: float) -> Step | None:
    """Search along the model's steps for a fall in the loss that is more than noise."""
    for prediction in steps:
        step = _search(problem, point, units, prediction.step, noise) if prediction.gain > noise else None
        if step is not None and (step.decrease > noise or _held_back(problem, step)):
            return step
    return None


def _held_back(problem: Problem, step: Step) -> bool:
    """Whether ``max_step`` ended the search, so that a small fall says nothing about what is left."""
    limit = problem.step_limit(step.s)
    return limit is not None and limit.item() < 1.5


def _retry(
    problem: Problem, point: Point, units: Units, assumed: float, state: StoppingState
) -> Restart | None:
    """No fall in the loss can be seen, but slopes may still lead to more digits.

    The method gets one more try if it had the wrong units, or took noise for a change in the loss.
    """
    scales, factors = problem.scales, rescaling(problem, point, units) if units.settled else None
    learnt = factors is not None or scales.noise(point) > CLEAR * assumed
    if not learnt or (state.retried_at is not None and state.retried_at - point.loss <= scales.noise(point)):
        return None
    state.retried_at = point.loss
    return Restart(None, factors)


def _unexplained(problem: Problem, point: Point, newton: Prediction) -> Stop | None:
    """The model promises a clear fall that no search found, so the point is not shown to be a minimum."""
    rounded_away = (point.gradient * newton.step).abs().dot((~_far(problem, point, newton)).to(point.x.dtype))
    if newton.gain - rounded_away.item() <= CLEAR * problem.scales.noise(point):
        return None
    advice = "Use float64, or" if problem.scales.eps > 1e-10 else "Try to"
    return Stop(
        Status.LINE_SEARCH_FAILED,
        f"The slope and curvature predict that the loss can fall by {newton.gain:.3g}, but no step finds "
        "that, so this point may not be a minimum. The loss has a kink or a jump here, or a valley too "
        f"narrow for the precision. {advice} reformulate the loss.",
    )


def _unless_staircase(problem: Problem, point: Point, claim: Stop, fault: Stop) -> Stop | Restart:
    """The steps of a coarse format pass for kinks, and spoil the model. They are rounding, not a fault."""
    scales, noise = problem.scales, staircase_noise(problem, point)
    if not CLEAR * scales.loss_rounding * abs(point.loss) < noise < scales.peak / CLEAR**2:
        return fault
    if noise <= CLEAR * scales.least_noise(point):
        return confirmed(problem, point, claim)
    scales.note_staircase(point, noise)
    return Restart(None)


def _search(problem: Problem, point: Point, units: Units, step: Tensor, noise: float = 0.0) -> Step | None:
    line = ParameterLine(problem, point, problem.region.project(point.x + step) - point.x)
    line.noise = max(line.noise, noise)
    # Many losses have the edge of their domain at zero, so a parameter far from it stays on its side.
    sizes = point.x.abs()
    line.keep_within(0.75 * sizes * ((step * point.x < 0) & (sizes >= 2 * units.limits)))
    first = min(1.0, 2 * longest_multiple(step, units.limits).item())
    earlier, found = problem.failed_search, line.search(SEARCH, first)
    problem.failed_search = earlier or problem.failed_search
    if line.wanted is not None:
        raise problem.out_of_calls()
    return found


def confirmed(problem: Problem, point: Point, claim: Stop) -> Stop:
    """The final form of a claim that stands."""
    if claim.status is Status.CONVERGED:
        return claim
    return Stop(
        Status.PRECISION_LIMIT,
        f"{claim.message} beyond rounding: the gradient norm is {problem.reported(point).grad_norm:.3g}, "
        f"and the loss is known to within {problem.scales.noise(point):.3g}.",
    )
