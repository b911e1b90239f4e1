"""A straight line through parameter space, offered to the searches as floats."""

from __future__ import annotations

import math
from functools import cached_property

import torch
from torch import Tensor

from ...search.armijo import FixedStep
from ...search.line import Line, LineSearch, Trial
from ..points import Point, Step
from ..records import SearchRecord
from ..vector import longest_multiple, read_scalars
from .problem import Problem

# Behind an exponential or a softplus, a parameter that is thrown much further past zero underflows.
# This orders the trials and decides nothing, so in other units it costs only an extra call.
FAR_FROM_ZERO = 16.0
# A trial is cut by at most this, and only if its slope promises under this share of the loss.
MOST_RESTRAINT, SMALL_PROMISE = 16.0, 0.1


class ParameterLine(Line):
    """``phi(a) = loss(start + a direction)``."""

    def __init__(
        self, problem: Problem, start: Point, direction: Tensor, known: tuple[float, float] | None = None
    ) -> None:
        """``known`` is the slope along ``direction`` and its length, if they are already on the host."""
        self.problem, self.start, self.direction = problem, start, direction
        self.trials: list[Trial] = []
        self.wanted: float | None = None  # the trial that max_eval did not allow
        edge, limit = problem.region.longest_step(start.x, direction), problem.step_limit(direction)
        scalars = ([] if edge is None else [edge]) + ([] if limit is None else [limit])
        if known is None:
            along = problem.region.slope(start.x, start.gradient, direction)
            slope, squares, *limits = read_scalars(along, direction.dot(direction), *scalars)
            self.norm = math.sqrt(squares)
        else:
            (slope, self.norm), limits = known, read_scalars(*scalars) if scalars else []
        self.highest = max(problem.scales.highest, start.loss)
        if self.norm > 0:
            self.familiar = problem.scales.history.longest / self.norm
            limits.append(2 * problem.scales.horizon / self.norm)
        super().__init__(start.loss, slope, problem.scales.noise(start), min(limits, default=0.0))

    @property
    def measurable(self) -> bool:
        return 0 < self.norm < math.inf and math.isfinite(self.origin.slope)

    @cached_property
    def shortest(self) -> float:
        """The step below which no parameter changes."""
        scales = self.problem.scales
        sizes = self.start.x.abs() + scales.eps * scales.near_zero
        fastest = (self.direction.abs() / sizes).max().item()
        return torch.finfo(self.direction.dtype).eps / (2 * fastest) if fastest > 0 else math.inf

    @cached_property
    def largest_entry(self) -> float:
        return max(map(abs, read_scalars(*self.direction.aminmax())))

    @cached_property
    def first_crossing(self) -> float:
        """The step at which the first parameter to change its sign is far past zero."""
        return far_past_zero(self.problem, self.start.x, self.direction).min().item()

    def restrain(self, step: float, reached: float) -> float:
        """Many losses have the edge of their domain at zero, so try a trial on this side of it first."""
        stops = [0.9 * self.start.x_norm / self.norm] if reached else []
        # A long move that promises much is what the loss asks for. One that promises little is a guess.
        if -self.origin.slope * step < SMALL_PROMISE * abs(self.origin.value) and self._may_cross(step):
            stops.append(self.first_crossing)
        if not stops:
            return step
        shortest = max(step / MOST_RESTRAINT, 1.1 * reached)
        return min([step, *(max(stop, shortest) for stop in stops if stop > reached)])

    def _may_cross(self, step: float) -> bool:
        """The length, and then the largest entry, rule out most crossings at little cost."""
        if self.problem.vector.units is not None:
            return True
        return step * self.norm > FAR_FROM_ZERO and step * self.largest_entry > FAR_FROM_ZERO

    def keep_within(self, room: Tensor) -> None:
        """Let no trial move a parameter by more than its ``room``, where that is not zero."""
        room = torch.where(room > 0, room, math.inf)
        self.longest = min(self.longest, longest_multiple(self.direction, room).item())

    def moves(self, step: float) -> bool:
        scales = self.problem.scales
        # The test on norms settles nearly every case without a pass over the vector.
        return step * self.norm > scales.eps * scales.size(self.start) or step > self.shortest

    def can_try(self, distance: float) -> bool:
        if not self.moves(distance):
            return False
        if exhausted := self.problem.exhausted:
            self.problem.cut_short, self.wanted = True, distance
        return not exhausted

    def at(self, step: float, *, slope: bool = True) -> Trial:
        if step == 1:  # the usual case, and a cheaper call
            x = self.start.x + self.direction
        elif step < self.problem.vector.largest:
            x = torch.add(self.start.x, self.direction, alpha=step)
        else:
            x = self.start.x + self.direction * math.sqrt(step) * math.sqrt(step)
        point = self.problem.evaluate(x, self.direction, gradient=slope)
        value = point.loss if point.finite else math.nan
        if value == self.origin.value:
            self.problem.note_tie(self.start, point)
            self.noise = max(self.noise, self.problem.scales.noise(self.start))
        self.trials.append(Trial(step, value, point.slope))  # the record holds no tensors
        return Trial(step, value, point.slope, point)

    def add_slope(self, trial: Trial) -> None:
        if math.isnan(trial.slope):
            self.problem.add_gradient(trial.point, self.direction)
            self._fill(trial)

    def step_to(self, trial: Trial, search: SearchRecord | None = None) -> Step:
        size = trial.step
        slopes = size * self.origin.slope, size * trial.slope
        return Step(self.start, trial.point, size, size * self.norm, *slopes, search)

    def search(self, search: LineSearch, first: float) -> Step | None:
        fixed = isinstance(search, FixedStep)
        if not self.measurable or not (fixed or self.origin.slope < 0):
            return None
        trial = search(self, first)
        accepted = None if trial is None else trial.step
        record = SearchRecord(self.origin, tuple(self.trials), search.c1, accepted)
        if trial is not None:
            return self.step_to(trial, record)
        if self.trials:
            self.problem.failed_search = record
        return None

    def resume(self, search: LineSearch, first: float) -> Step | None:
        """Search, from where the last search was cut short by ``max_eval`` if it was."""
        problem = self.problem
        distance = problem.spec.unfinished.swap_next_trial(None)
        stuck = not problem.iterations and problem.spec.stepwise and problem.exhausted
        if stuck and isinstance(search, FixedStep) and self.measurable:
            return self._unchecked(min(distance / self.norm if distance else first, self.longest))
        step = self.search(search, distance / self.norm if distance and self.norm else first)
        if step is None and self.wanted is not None:
            problem.spec.unfinished.swap_next_trial(self.wanted * self.norm if self.trials else distance)
        return step

    def _unchecked(self, size: float) -> Step:
        """A fixed step with no call left to evaluate it. The first call of the next step does that."""
        start, problem = self.start, self.problem
        x = problem.allowed(torch.add(start.x, self.direction, alpha=size))
        end = Point(x, start.loss, math.nan, x.new_empty(0), start.grad_norm, checked=False)
        return Step(start, end, size, size * self.norm, size * self.origin.slope, math.nan)

    def _fill(self, trial: Trial) -> None:
        point = trial.point
        for copy in (trial, self.trials[-1]):
            copy.value, copy.slope = point.loss if point.finite else math.nan, point.slope


def far_past_zero(problem: Problem, x: Tensor, direction: Tensor) -> Tensor:
    """For each parameter, the multiple of ``direction`` at which it has gone far past zero."""
    x, direction = problem.vector.times_units(x), problem.vector.times_units(direction)
    return torch.where(x * direction < 0, (x.abs() + FAR_FROM_ZERO) / direction.abs(), math.inf)


def search_along(
    problem: Problem, start: Point, direction: Tensor, search: LineSearch, first: float, guess: bool = False
) -> Step | None:
    """Search along ``direction`` from the trial step ``first``. ``None`` means failure.

    With ``guess``, that step comes from an estimate of the curvature, and may be restrained.
    """
    line = ParameterLine(problem, start, direction)
    if line.measurable and line.origin.slope != 0:
        return line.resume(search, line.restrain(first, 0.0) if guess else first)
    # Squares may have left the dtype's range although the direction is sound.
    unit = direction.abs().max().item()
    if not 0 < unit < math.inf:
        return None
    step = ParameterLine(problem, start, direction / unit).resume(search, first * unit)
    if step is not None:
        step.size /= unit
    return step
