"""The driver for one ``step`` of many, whose closure may be a new one each time."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from .callbacks import TrainingStep
from .driver import Driver, Method
from .evaluation.problem import Problem
from .lockstep import local
from .loop import Loop
from .points import Point, Step
from .records import ON_BATCHES, Halt, Result, Status, Stop
from .vector import length, read_scalars

# The change in the gradient over a step differs between two random batches by more than this share.
OTHER_CURVATURE = 0.1
# Two calls at one point that differ by this share of the gradient show noise.
UNREPEATABLE = 1e-2

ONE_OF_MANY = Stop(Status.MAX_ITER, ON_BATCHES)
OVERFITS = (
    "The loss changes between steps, and most of what {name} gains on one batch is lost on the next. "
    "To train on mini-batches use StochasticLineSearch, or LBFGS(max_iter=1). Larger batches help too."
)


class LoopMethod(Method, Protocol):
    """What this driver asks beyond ``Method``. ``Optimizer`` documents each part."""

    @property
    def tolerated_gain(self) -> float: ...
    def trains_on_batches(self) -> bool: ...
    def advance_on_batch(self, problem: Problem, point: Point, multiplier: float) -> Step | None: ...
    def has_fixed_steps(self) -> bool: ...
    def multiplier(self) -> float: ...


@dataclass
class StepDriver(Driver):
    """While the loss stays the same, this is ``Driver``. On batches it keeps a step from fitting its own."""

    method: LoopMethod
    entry_loss: float = math.nan  # for the log
    new_batch: bool = False

    def run(self) -> Result:
        result, state = super().run(), self.method.global_state
        state["steps"] = number = state.get("steps", 0) + 1
        maximize = self.problem.spec.maximize
        step = TrainingStep(number, self.entry_loss, self.rate, result.evaluations, maximize, self.new_batch)
        with local():
            self.callback_list.after_step(step)
        return result

    def _iterate(self) -> Stop:
        state = self.method.global_state
        self.loop = Loop.resume(state.get("loop", {}), self.point.loss)
        try:
            return self._iterate_in_loop()
        finally:
            state["loop"] = self.loop.stored()

    def _iterate_in_loop(self) -> Stop:
        method, loop = self.method, self.loop
        multiplier, has_rule = method.multiplier(), method.trains_on_batches()
        # Dropout must draw the same masks throughout a step. A loss that has not changed has none.
        if self.max_iter == 1 and self.problem.scales.fresh and not method.has_fixed_steps():
            self.problem.spec.context.replay_random = True
        if self.callback_list.logs_steps:
            self.entry_loss = self._closure_loss()

        self.new_batch = self._loss_changed(may_test=has_rule)
        begins = loop.enter(self.problem.reported(self.point), self.new_batch)
        if begins and (has_rule or multiplier < 1):
            loop.start, loop.first_multiplier = self._parameters(), multiplier
        if loop.by_rule:
            self._switch(by_rule=has_rule and loop.may_be_batches)
        elif not method.has_fixed_steps():
            self._judge_search(has_rule, moves=multiplier > 0)

        if loop.by_rule:
            stop = self._step_by_rule(multiplier)
        elif loop.may_be_batches:
            stop = self._iterate_and_scale(multiplier)
        else:
            stop = super()._iterate()

        loop.leave(self.problem.reported(self.point))
        loop.end = self._parameters() if has_rule and self._test_is_due() else None
        return stop

    def _judge_search(self, has_rule: bool, moves: bool) -> None:
        """If the search fits random batches, let the rule take over, or else warn."""
        method, loop = self.method, self.loop
        if loop.changed and loop.evidence.curvature_is_due:
            loop.evidence.other_curvature = self._curves_differently()
        self._switch(
            by_rule=has_rule and moves and loop.needs_rule(method.tolerated_gain) and self._repeats()
        )
        if moves and loop.overfits and not loop.had_rule:
            method.warn_once("overfits", OVERFITS.format(name=type(method).__name__), UserWarning)
        loop.entry = None
        if loop.unsettled and not loop.evidence.other_curvature:
            point = self.problem.reported(self.point)
            loop.entry = [point.x, point.gradient]

    def _curves_differently(self) -> bool:
        """Whether the old and the new loss differ in how the gradient changes over the last step."""
        loop, problem = self.loop, self.problem
        if loop.entry is None or loop.gradient is None or problem.exhausted:
            return True
        x, gradient = loop.entry
        here = problem.reported(self.point)
        there = problem.reported(problem.evaluate(problem.vector.over_units(x)))
        old, new = loop.gradient - gradient, here.gradient - there.gradient
        change, size, whole = read_scalars(length(new - old), length(old), length(here.gradient))
        return not change <= OTHER_CURVATURE * size + problem.scales.eps**0.5 * whole

    def _repeats(self) -> bool:
        """The rule compares losses, so it cannot work with noise that is not replayed."""
        gradient = self.point.gradient
        again = self.problem.evaluate(self.point.x).gradient
        change, size = read_scalars(length(again - gradient), length(gradient))
        return change <= UNREPEATABLE * size

    def _switch(self, by_rule: bool) -> None:
        """Change between the search and the rule. The first steps could not know that they had batches."""
        loop = self.loop
        if by_rule != loop.by_rule:
            self.method.global_state["memory"].clear()
            loop.by_rule, loop.had_rule = by_rule, True
        if loop.start is not None and by_rule:  # each step fitted its batch, which can do lasting harm
            self._go_back(loop.start, 0.0)
            loop.start = None
        elif loop.start is not None and loop.may_be_batches and loop.first_multiplier < 1:
            self._go_back(loop.start, loop.first_multiplier)
            loop.first_multiplier = 1.0

    def _loss_changed(self, may_test: bool) -> bool:
        """Whether the closure gives another loss at the last step's parameters."""
        loop, problem = self.loop, self.problem
        if not loop.steps or not problem.scales.fresh:
            return False
        if self.point.x_norm == loop.x_norm:
            return True
        if loop.note_edit() and loop.by_rule:  # the rate was found for other parameters
            self.method.global_state["memory"].clear()
        if loop.end is None or not may_test:
            return loop.changed
        # The user changes the parameters between steps, perhaps to project them, so that proves nothing.
        there = problem.evaluate(problem.vector.over_units(loop.end), gradient=False)
        return not abs(there.loss - loop.loss) <= problem.scales.worst_noise(self.point)

    def _test_is_due(self) -> bool:
        """The test costs a call, so it is made at the second edit, the fourth, the eighth and so on."""
        return self.loop.edits > 0 and (self.loop.edits + 1).bit_count() == 1

    def _step_by_rule(self, multiplier: float) -> Stop:
        self._forget_units()
        self.counted = self.problem.evaluations
        stop = None if self.criterion is None else self.rule.check(self.point, None)
        try:
            if stop is None and multiplier:
                step = self.method.advance_on_batch(self.problem, self.point, multiplier)
                stop = None if step is None else self._commit(step)
        except Halt as halt:
            return halt.stop
        # One batch cannot show convergence, except by the user's own criterion.
        if stop is None or stop.tentative or (stop.status.converged and self.criterion is None):
            return ONE_OF_MANY
        return stop

    def _iterate_and_scale(self, multiplier: float) -> Stop:
        """A search would undo a schedule, so the whole move is shortened afterwards."""
        if not multiplier:
            return ONE_OF_MANY
        start = self._parameters() if multiplier < 1 else None
        stop = super()._iterate()
        if start is not None and self.problem.iterations:
            self._go_back(start, multiplier)
            self.rate *= multiplier
            if stop.status.converged:
                return ONE_OF_MANY
        return ONE_OF_MANY if stop.status is Status.MAX_ITER and self.loop.evidence.agreement < 0 else stop

    def _go_back(self, start: Tensor, share: float) -> None:
        """Move to ``share`` of the way from ``start``, unless the loss is not finite there."""
        problem, here = self.problem, self.point
        x = torch.lerp(problem.vector.over_units(start), here.x, share)
        if torch.equal(x, here.x):
            return
        if problem.exhausted:
            self.point = replace(here, x=x, x_norm=math.nan, gradient=x.new_empty(0), checked=False)
            return
        self._start(x)
        if not self.point.finite:
            self.point, problem.anchor = here, here.x

    def _closure_loss(self) -> float:
        """The current loss as the closure gave it."""
        point, spec = self.point, self.problem.spec
        loss = point.loss - point.penalty
        if spec.decay is not None:
            with local():
                loss -= spec.decay.loss(point.x).item()
        return -loss if spec.maximize else loss

    def _parameters(self) -> Tensor:
        """The current point in the user's units, which do not change."""
        return self.problem.vector.times_units(self.point.x)
