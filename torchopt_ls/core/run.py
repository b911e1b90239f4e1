"""One call of ``step`` or ``solve``: all that goes on around the driver's loop."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import torch

from . import groups
from .callbacks import Callback, CallbackList, RunInfo, TrainingStep
from .criteria import from_tolerances
from .driver import Driver
from .evaluation.closure import Closure
from .evaluation.problem import GradientByHand, Problem
from .objective import Objective
from .ranks import Ranks
from .records import Result, Status
from .step_driver import StepDriver

if TYPE_CHECKING:
    from .optimizer import Optimizer


def run(
    optimizer: Optimizer,
    closure: Closure,
    max_iter: float,
    max_eval: float | None,
    callbacks: Sequence[Callback],
    whole: bool,
) -> tuple[Problem, Result]:
    """``whole`` is true for ``solve``, and false for one ``step`` of many."""
    ranks = optimizer.ranks
    new_problem = partial(optimizer.problem, closure, max_eval, stepwise=not whole)
    with ranks.together():
        problem = new_problem()
        if ranks.size > 1:
            settings = {**optimizer.settings(), "max_iter": max_iter, "max_eval": max_eval}
            optimizer.follow_first_rank(ranks, settings)
            problem = new_problem()
        with CallbackList(callbacks, partial(_describe, optimizer, closure, whole)) as callback_list:
            try:
                result = _drive(optimizer, problem, callback_list, max_iter)
            except GradientByHand as found:
                optimizer.enlist([*problem.vector.parameters, *found.parameters])
                problem = new_problem()
                result = _drive(optimizer, problem, callback_list, max_iter)
            optimizer.result = callback_list.result = result
    return problem, result


def run_without_closure(optimizer: Optimizer) -> None:
    """One ``step`` by the gradient that is already in ``.grad``."""
    with torch.no_grad(), optimizer.ranks.together(), optimizer.ranks.lockstep():
        vector, state = optimizer.flat_vector(), optimizer.global_state
        before = state["n_iter"]
        optimizer.step_without_closure(vector)
    state["steps"] = state.get("steps", 0) + 1
    rate = max(float(group["lr"]) for group in optimizer.param_groups) if state["n_iter"] > before else 0.0
    step = TrainingStep(state["steps"], math.nan, rate, 0, optimizer.options["maximize"], new_batch=True)
    CallbackList(optimizer.callbacks, partial(_describe, optimizer, None, False)).after_step(step)


def _drive(optimizer: Optimizer, problem: Problem, callback_list: CallbackList, max_iter: float) -> Result:
    options = optimizer.options
    criterion = from_tolerances(optimizer.stop, options["tolerance_grad"], options["tolerance_change"])
    loop = optimizer.global_state.get("loop", {})
    if loop.get("by_rule") and not problem.spec.stepwise:  # what was learnt on batches does not suit a search
        optimizer.memory.clear()
    with problem.spec.context.of_optimizer():
        with optimizer.ranks.lockstep():
            driver_type = StepDriver if problem.spec.stepwise else Driver
            result = driver_type(optimizer, problem, criterion, callback_list, max_iter).run()
        if problem.spec.stepwise or problem.objective is None:
            return result
        if problem.spec.decay is None:  # which makes the optimum finite
            result = _with_diagnosis(result, problem.objective, optimizer.ranks)
        problem.objective.finished(result)
        return result


def _with_diagnosis(result: Result, objective: Objective, ranks: Ranks) -> Result:
    interrupted = result.status in (Status.STOPPED, Status.NON_FINITE)
    reason = None if interrupted else objective.why_unbounded()
    reason = ranks.gather(reason)[0]
    return result if reason is None else replace(result, status=Status.UNBOUNDED, message=reason)


def _describe(optimizer: Optimizer, closure: Closure | None, whole: bool) -> RunInfo:
    named = groups.named(optimizer.param_groups, closure)
    return RunInfo(type(optimizer).__name__, optimizer.settings(), named, closure, whole)
