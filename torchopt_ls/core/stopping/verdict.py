"""A run claims to have converged, or gets no further. Is that an optimum, a matter of units, or a fault?"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ...search.wolfe import StrongWolfe
from ..evaluation.parameter_line import ParameterLine
from ..evaluation.problem import Problem
from ..points import Point, Step
from ..records import Status, Stop
from ..vector import longest_multiple
from . import faults
from .newton_step import FEW, QuadraticModel, find_saddle, first_model, predict
from .noise import measure_noise, staircase_noise
from .units import MAX_ROUNDS, SETTLED, Units, first_units, measure_units, rescaling, shorten

# Differences give Newton's direction well but its length poorly, so the search must find the length.
SEARCH = StrongWolfe(c2=0.5)
# Noise is measured to a factor of about two, so a figure must pass it by this much to count.
CLEAR = 4.0
# On the way down from a saddle, each trial is this many times as far as the last.
STRIDE = 16.0


@dataclass
class Check:
    """How far the check of a claim has come, since ``max_eval`` may spread it over several steps.

    Only ``verdict`` changes it.
    """

    strict: bool = False  # whether the last restarts gained so little that another must promise more
    lent_pairs: int = 0  # of vectors, whose memory the method has given up for the check
    repeated: bool = False  # whether a second call has agreed with the first
    units: Units | None = None
    model: QuadraticModel | None = None

    @classmethod
    def of(cls, stored: dict[str, Any]) -> Check:
        check = cls(**stored)
        check.units = Units(**stored["units"]) if stored.get("units") else None
        check.model = QuadraticModel(**stored["model"]) if stored.get("model") else None
        return check


@dataclass
class Restart:
    """The claim does not stand. The run takes ``step`` and goes on, in units times ``factors``."""

    step: Step | None  # `None` if the loss is a staircase, which the method must try again knowing that
    noise: float
    factors: Tensor | None = None


def verdict(
    problem: Problem,
    point: Point,
    claim: Stop,
    check: Check,
    *,
    leave_saddles: bool = True,
    lend_pairs: Callable[[Problem], int] | None = None,
) -> Stop | Restart:
    """Confirm ``claim``, disprove it, or say why neither is possible.

    The claim stands if Newton's step, in each parameter's own units, promises no more than the
    noise. It falls if a search along that step gains more than the noise. If the step promises
    more and the search finds nothing, there is a fault, and the run has not converged.

    ``lend_pairs`` frees the method's memory after a stall, and says how many pairs of vectors that was.
    """
    stalled = claim.status is not Status.CONVERGED
    if stalled and lend_pairs is not None and check.model is None:
        check.lent_pairs = lend_pairs(problem)
    if stalled and not check.repeated:
        if fault := faults.randomness(problem, point):
            return fault
        check.repeated = True
    check.units = units = check.units or first_units(problem, point)
    finite = measure_units(problem, point, units)
    if finite and _loss_is_zero(problem, point, units):
        return confirmed(problem, point, claim)
    if finite:
        check.model = model = check.model or first_model(problem, point, units)
        finite = predict(problem, point, units, model, check.lent_pairs)
    if not finite:
        return faults.edge_of_domain(problem, point) if stalled else claim
    wary = leave_saddles and not check.strict
    if wary:
        with problem.resumable(f"saddle {units.rounds}"):
            find_saddle(problem, point, units, model)
    with problem.resumable(f"lines {units.rounds}"):
        outcome = _try_model(problem, point, units, model, check.strict, wary)
        if outcome is None and wary and model.saddle and len(point.x) <= FEW:
            outcome = _walk(problem, point, model.direction)
    if outcome is None and model.saddle and units.rounds < MAX_ROUNDS and units.growth > SETTLED:
        shorten(problem, point, units)  # long units showed a saddle that is not there
        check.model = None
        del model
        return verdict(problem, point, claim, check, leave_saddles=leave_saddles)
    return outcome or confirmed(problem, point, claim)


def _try_model(
    problem: Problem, point: Point, units: Units, model: QuadraticModel, strict: bool, leave_saddles: bool
) -> Stop | Restart | None:
    """Compare the model with the loss along its steps. ``None`` means that nothing can be gained."""
    noise = problem.scales.least_noise(point)
    jump = 0.0
    promising = model.gain > noise
    if promising:
        noise, jump, spacing = measure_noise(problem, point, model.step, units)
        if abs(point.loss) <= CLEAR**2 * noise and model.gain <= CLEAR**4 * noise:
            return None  # the loss is down to its last steps of rounding
    if leave_saddles and model.saddle:
        step = _search(problem, point, units, model.direction)
        if step is not None and step.decrease > noise:
            return Restart(step, noise, rescaling(problem, point, units))
    if not promising:
        return None
    fault = None if jump else faults.kink(problem, point, units, noise)
    # A method that took noise for a change in the loss gets another try, and may go on by slopes.
    misled = noise > CLEAR * problem.scales.noise(point) and not (strict or jump)
    if fault is None and (model.gain > noise or misled):
        least = max(noise, model.gain / CLEAR) if strict else noise
        if misled:
            least = -noise
        for direction in (model.step, model.fallback):
            step = None if direction is None else _search(problem, point, units, direction, noise)
            if step is not None and (step.decrease > least or _held_back(problem, step)):
                return Restart(step, noise, rescaling(problem, point, units))
        if jump:
            return faults.jump(problem, point, jump)
        if model.gain > noise and (fault := faults.wrong_gradient(problem, point, spacing, units)):
            return fault
    if fault := fault or _unexplained(problem, point, model, noise):
        return _unless_staircase(problem, point, fault)
    problem.scales.note_noise(point, noise)
    return None


def _loss_is_zero(problem: Problem, point: Point, units: Units) -> bool:
    """Whether the loss is no more than the last places of the parameters make of it.

    It could then go on falling for ever, so it is enough that no parameter's own slope leads far.
    """
    scales = problem.scales
    last_places = CLEAR * scales.eps**2 * units.terms(point) if units.rounds < MAX_ROUNDS else 0.0
    zero = max(min(units.level, scales.ceiling), last_places)
    slopes = units.slopes(problem.region.steepest(point.x, point.gradient))
    if max(abs(point.loss), slopes.dot(slopes).item() * units.level / 2) > zero:
        return False
    return bool((slopes.mul_(units.lengths).abs_() <= scales.extent(point) / 100).all())


def _held_back(problem: Problem, step: Step) -> bool:
    """Whether ``max_step`` ended the search, so that a small fall says nothing about what is left."""
    limit = problem.step_limit(step.end.x - step.start.x)
    return limit is not None and limit.item() < 1.5


def _unexplained(problem: Problem, point: Point, model: QuadraticModel, noise: float) -> Stop | None:
    """The model promises a clear fall that no search found, so the point is not shown to be a minimum."""
    near = model.step.abs() <= problem.scales.tolerance * problem.scales.sizes(point)
    rounded_away = (point.gradient * model.step).abs_().mul_(near).sum().item()
    if model.gain - rounded_away <= CLEAR * noise:
        return None
    advice = "Use float64, or" if problem.scales.eps > 1e-10 else "Try to"
    return Stop(
        Status.LINE_SEARCH_FAILED,
        f"The slope and curvature predict that the loss can fall by {model.gain:.3g}, but no step finds "
        "that, so this point may not be a minimum. The loss has a kink or a jump here, or a valley too "
        f"narrow for the precision. {advice} reformulate the loss.",
    )


def _unless_staircase(problem: Problem, point: Point, fault: Stop) -> Stop | Restart | None:
    """The steps of a coarse format look like kinks and corrupt the curvature, but are only rounding."""
    scales, noise = problem.scales, staircase_noise(problem, point)
    if not CLEAR * scales.loss_rounding * abs(point.loss) < noise < scales.peak / CLEAR**2:
        return fault
    return None if noise <= CLEAR * scales.least_noise(point) else Restart(None, noise)


def _search(problem: Problem, point: Point, units: Units, step: Tensor, noise: float = 0.0) -> Step | None:
    line = ParameterLine(problem, point, problem.region.project(point.x + step) - point.x)
    line.noise = max(line.noise, noise)
    # Many losses have the edge of their domain at zero, so a parameter far from it stays on its side.
    inward = (step * point.x < 0) & (point.x.abs() >= 2 * units.limits)
    line.keep_within(point.x.abs().mul_(0.75).mul_(inward))
    first = min(1.0, 2 * longest_multiple(step, units.limits).item())
    earlier = problem.failed_search  # the method's own is the one to show
    found = line.search(SEARCH, first)
    problem.failed_search = earlier or problem.failed_search
    if line.wanted is not None:
        raise problem.out_of_calls()
    return found


def _walk(problem: Problem, point: Point, move: Tensor) -> Restart | None:
    """Lengthen ``move`` for as long as the loss falls. A saddle may have no slope for a search to use."""
    line = ParameterLine(problem, point, problem.region.project(point.x + move) - point.x)
    best, size = line.origin, 1.0
    while line.measurable and size <= line.longest:
        trial = line.at(size)
        if not trial.value < best.value:
            break
        best, size = trial, STRIDE * size
    noise = problem.scales.noise(point)
    return Restart(line.step_to(best), noise) if best.value < point.loss - CLEAR * noise else None


def confirmed(problem: Problem, point: Point, claim: Stop) -> Stop:
    """The final form of a claim that stands."""
    if claim.status is Status.CONVERGED:
        return claim
    return Stop(
        Status.PRECISION_LIMIT,
        f"{claim.message} beyond rounding: the gradient norm is {problem.reported(point).grad_norm:.3g}, "
        f"and the loss is known to within {problem.scales.noise(point):.3g}.",
    )
