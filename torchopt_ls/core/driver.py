"""The one loop that runs every method: propose, check, commit."""

from __future__ import annotations

import math
import time
import weakref
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import torch
from torch import Tensor

from .callbacks import CallbackList
from .criteria import Criterion
from .evaluation.clamps import CLAMP_WARNING, Clamps, StartAgain, pushed_further
from .evaluation.problem import Problem
from .lockstep import local
from .points import Point, Step
from .records import Halt, Iteration, Result, Status, Stop
from .spectrum import EXACT_SPECTRUM
from .state import RunState, entries_of
from .stopping.faults import nan_gradient
from .stopping.rule import NO_STEP, StoppingRule
from .stopping.verdict import Check, Restart
from .vector import length

HALVED = Stop(
    Status.MAX_EVAL,
    "The last step, which max_eval left unchecked, led to NaN or infinity and has been halved.",
)


class Method(Protocol):
    """What the driver asks of a method. ``Optimizer`` documents each part."""

    seconds: float
    result: Result | None

    @property
    def global_state(self) -> RunState: ...
    @property
    def accepted_iterates(self) -> int: ...
    def advance(self, problem: Problem, point: Point) -> Step | None: ...
    def restart(self) -> bool: ...
    def warn_once(self, topic: str, message: str, category: type[Warning]) -> None: ...
    def escape(self, problem: Problem, point: Point) -> Step | None: ...
    def check_claim(self, problem: Problem, point: Point, claim: Stop, check: Check) -> Stop | Restart: ...
    def after_detour(self) -> None: ...
    def outline_settings(self) -> str: ...
    def rescalable(self) -> bool: ...
    def extras(self, problem: Problem, step: Step) -> dict[str, float]: ...


@dataclass
class Driver:
    """One call of ``step`` or ``solve``."""

    method: Method
    problem: Problem
    criterion: Criterion | None
    callback_list: CallbackList
    max_iter: float

    def run(self) -> Result:
        """Iterate. However this ends, the parameters are left at the last accepted point."""
        problem, totals = self.problem, self.method.global_state
        self.rule = StoppingRule(problem, self.criterion, totals["stopping"], self.method.outline_settings)
        totals.update({"seen": {}, "unfinished": {}, "stopping": {}})  # or their vectors would stay alive
        self.counted = 0
        self.rate = 0.0  # the size of the last step
        self.clock = time.perf_counter() - self.method.seconds
        problem.clamps = Clamps(problem.vector, totals["clamps"]) if "clamps" in totals else None
        x = problem.vector.read()
        accepted = False
        try:
            self._start(x)
            accepted = self.point.finite
            if accepted:
                del x  # one vector less to hold
            before = totals.pop("unchecked_from", None)
            if accepted:
                stop = self._iterate()
            elif before is None:
                stop = _not_finite_at_start(problem.flaw)
            else:
                x, totals["unchecked_from"], stop = x.lerp(before, 0.5), before, HALVED
                self.method.restart()
        finally:
            self._store()
            problem.settle(*((self.point.x, self.point) if accepted else (x, None)))
            totals["func_evals"] += problem.evaluations
            self.method.seconds = time.perf_counter() - self.clock
        search, last = None, self.method.result
        if stop.status is Status.LINE_SEARCH_FAILED:  # a failure that is remembered made no new search
            search = problem.failed_search or (None if last is None else last.failed_search)
        counts = self.problem.iterations, problem.evaluations
        grad_norm = problem.reported(self.point).grad_norm
        return Result(stop.status, stop.message, self._loss(), grad_norm, *counts, search)

    def _store(self) -> None:
        """Bring the optimiser's state up to date, for the next call or a checkpoint."""
        totals = self.method.global_state
        totals["seen"] = entries_of(self.problem.scales.history)
        totals["unfinished"] = entries_of(self.problem.spec.unfinished)
        totals["stopping"] = self.rule.state.entries()

    def _start(self, x: Tensor) -> None:
        self.point = self.problem.start(x)
        if self.problem.scales.fresh:
            self.rule.forget()

    def _iterate(self) -> Stop:
        self.counted = self.problem.evaluations
        self._forget_units()
        try:
            if self.problem.clamps is not None and self.problem.scales.fresh:  # it may clamp elsewhere now
                self.problem.clamps.forget()
                self._start(self.point.x)
            while True:
                try:
                    return self._descend()
                except StartAgain:
                    self._start(self.point.x)
        except Halt as halt:
            return halt.stop

    def _forget_units(self) -> None:
        """Return to the user's units, if the present ones were measured for another loss."""
        units = self.problem.vector.units
        if units is not None and self.problem.scales.fresh:
            self._rescale(1 / units, None)
            self.problem.vector.units = self.method.global_state["units"] = None

    def _descend(self) -> Stop:
        claim = self.rule.check(self.point, None)
        while True:
            if claim is None and self.problem.iterations >= self.max_iter:
                return self._out_of_iterations()
            outcome = self._propose() if claim is None else self._judge(claim)
            if isinstance(outcome, Stop):
                if not (outcome.status.converged and self._retuned()):
                    return outcome
                claim = self.rule.check(self.point, None)
            elif self.problem.iterations >= self.max_iter:
                return self._out_of_iterations()
            else:
                claim = self._commit(outcome) if isinstance(outcome, Step) else self._restart(outcome)
            del outcome  # frees the vectors of the point before

    def _propose(self) -> Step | Stop | Restart:
        """The method's step; if it fails well above the noise, one more try with its memory cleared."""
        problem = self.problem
        step = self.method.advance(problem, self.point)
        if step is None or step.decrease <= 0:
            self._look_for_edits()
        if step is None and (floor := self.rule.at_floor(self.point)):
            return floor
        if (
            step is None
            and not problem.cut_short
            and not problem.spec.unfinished.restarted
            and not self._near_noise()
            and self.method.restart()
        ):
            problem.spec.unfinished.forget(restarted=True)
            step = self.method.advance(problem, self.point)
        if step is None and problem.cut_short:
            raise problem.out_of_calls()
        return self._judge(NO_STEP) if step is None else step

    def _near_noise(self) -> bool:
        """Whether a failed search expected so small a decrease that rounding is the likely cause."""
        search, scales = self.problem.failed_search, self.problem.scales
        if search is None or not search.trials or scales.history.changed:  # memory of other batches
            return False
        return -search.origin.slope * search.trials[0].step <= 1000 * scales.noise(self.point)

    def _look_for_edits(self) -> None:
        """A trial gained nothing. Did the closure leave the parameters where they were put?"""
        problem, state = self.problem, self.method.global_state
        tried = problem.latest
        if tried is None or "edits" in state or not tried.finite:
            return
        found = problem.vector.read()
        if torch.equal(found, tried.x):
            return
        self.method.warn_once("edits", CLAMP_WARNING, UserWarning)
        problem.evaluate(pushed_further(tried.x, found))
        state["edits"] = True
        if torch.equal(problem.vector.read(), found):
            problem.clamps = Clamps(problem.vector, state.setdefault("clamps", {}))
            self.method.restart()
            raise StartAgain

    def _judge(self, claim: Stop) -> Step | Stop | Restart:
        """Before a run is called converged, look for a step that shows that it is not."""
        if not claim.status.converged:
            return claim
        check = self.rule.hold(self.point, claim) if claim.tentative else None
        if not self.rule.state.no_escape:
            if step := self.method.escape(self.problem, self.point):
                return step
            self.rule.rule_out_escape()
        if check is None:
            return claim
        outcome = self.method.check_claim(self.problem, self.point, claim, check)
        if isinstance(outcome, Restart):
            return outcome
        self.problem.spec.unfinished.forget()
        return self.rule.end(self.point, outcome)

    def _restart(self, restart: Restart) -> Stop | None:
        problem, step = self.problem, restart.step
        if step is not None:
            step.end = problem.with_gradient(step.end)
        problem.spec.unfinished.forget()
        self.rule.restart(self.point)
        if step is None:
            problem.scales.note_staircase(self.point, restart.noise)
            return None
        problem.scales.note_noise(self.point, restart.noise)
        self.method.after_detour()
        claim = self._commit(step)
        if claim is not None and not claim.tentative:
            return claim
        if restart.factors is not None and self.method.rescalable():
            self._rescale(restart.factors, step)
        return None

    def _rescale(self, factors: Tensor, step: Step | None) -> None:
        self.point = self.problem.rescale(self.point, factors)
        self.rule.forget_path()
        moved = 0.0 if step is None else length(step.s / factors).item()
        if step is not None:  # or the first short steps in the new units would pass for convergence
            self.problem.scales.note_curvature(moved, step.curvature)
        self.method.global_state.update(
            {"units": self.problem.vector.units, "last_length": moved, "last_slope": 0.0}
        )
        self.method.global_state["memory"].clear()

    def _commit(self, step: Step) -> Stop | None:
        problem = self.problem
        self.point, problem.anchor, self.rate = step.end, step.end.x, step.size
        self.problem.iterations += 1
        state = self.method.global_state
        state.update(
            {"n_iter": state["n_iter"] + 1, "last_length": step.length, "last_slope": step.start_slope}
        )
        if not step.end.checked:
            state["unchecked_from"] = step.start.x
            raise problem.out_of_calls(" The last step is unchecked, and the loss is from before it.")
        problem.scales.record(step)
        problem.spec.unfinished.forget()
        self.rule.forget_point()
        wants_stop = False
        if self.callback_list.callbacks:
            with local():
                wants_stop = self._notify(step)
        if problem.ranks.any(wants_stop):
            return Stop(
                Status.STOPPED, f"A callback stopped the run after {self.problem.iterations} iterations."
            )
        return self.rule.check(step.end, step)

    def _notify(self, step: Step) -> bool:
        """Show the callbacks a record. Returns whether one asks to stop."""
        record = self._record(step)
        self.problem.settle(step.end.x, step.end)
        self._store()
        watched = weakref.ref(record)
        try:
            return self.callback_list.notify(record)
        finally:
            del record
            if (kept := watched()) is not None:  # it may be read later, when the method has moved on
                kept.extras  # noqa: B018

    def _retuned(self) -> bool:
        objective = self.problem.objective
        if objective is None:
            return False
        self.problem.settle(self.point.x, self.point)
        with local():
            changed = objective.retune()
        if not self.problem.ranks.any(changed):
            return False
        self._start(self.point.x)
        return True

    def _record(self, step: Step) -> Iteration:
        totals, evaluations = self.method.global_state, self.problem.evaluations
        trials, self.counted = evaluations - self.counted, evaluations
        step = self.problem.reported_step(step)
        record = Iteration(
            iteration=self.method.accepted_iterates,
            loss=self._loss(),
            grad_norm=step.end.grad_norm,
            step_size=step.size,
            step_norm=step.length,
            evaluations=totals["func_evals"] + evaluations,
            seconds=time.perf_counter() - self.clock,
            decrease=step.decrease,
            trials=trials,
            angle=_angle(self.problem, step),
            search=step.search,
        )
        extras = partial(self.method.extras, self.problem, step)
        if self.problem.vector.size > EXACT_SPECTRUM:  # eigenvalues would cost more than the iteration
            record._defer_extras(extras)
        else:
            record.extras.update(extras())
        return record

    def _loss(self) -> float:
        return -self.point.loss if self.problem.spec.maximize else self.point.loss

    def _out_of_iterations(self) -> Stop:
        return Stop(
            Status.MAX_ITER,
            f"Not converged after max_iter={self.max_iter} iterations: {self.rule.standing}. "
            "Run on, raise max_iter, or try a method that uses more curvature.",
        )


def _not_finite_at_start(flaw: str | None) -> Stop:
    cause = "Check the data and the start; torch.autograd.detect_anomaly() finds the operator."
    return Stop(
        Status.NON_FINITE,
        "The loss or its gradient is NaN or infinite at the starting parameters, which are unchanged. "
        f"{cause if flaw is None else nan_gradient(flaw)} Do not scale the loss with a GradScaler.",
    )


def _angle(problem: Problem, step: Step) -> float:
    if not step.start.has_gradient:
        return math.nan
    steepest = problem.spec.region.steepest(step.start.x, step.start.gradient)
    cosine = (-steepest.dot(step.s) / (length(steepest) * length(step.s))).clamp(-1, 1)
    return math.degrees(math.acos(cosine.item()))
