"""One call of ``minimize`` or ``least_squares``, from the checked arguments to the warning."""

from __future__ import annotations

import contextlib
import copy
import os
import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch

from ..core.records import ConvergenceWarning, Result, Status, depth_of_caller
from ..optim.lbfgs import LBFGS
from ..optim.newton import DampedNewton
from . import plan, pool, single
from .batch import Batch
from .function import Function
from .gradients import SINGULAR, Attached, attach
from .methods.base import CODES, UNCHECKED, StackedMethod
from .pool import Endings
from .solution import Solution, counts_by_status, is_converged, listed, result_of
from .stack import Stack
from .watch import Watcher

# The most iterations that the check of one problem adds.
CHECK_ITERATIONS = 1000


@dataclass(frozen=True)
class Settings:
    method: Any
    tolerance: float | None
    max_iter: int | None
    differentiable: bool
    progress: bool
    log_dir: str | os.PathLike[str] | None
    recover_from: tuple[type[Exception], ...]


def solve(function: Function, batch: Batch, settings: Settings, wants_gradients: bool) -> Solution:
    """``function`` holds detached tensors, and ``batch`` the user's own."""
    optimiser = plan.optimiser_for(settings.method, function.squares, batch.unknowns)
    if not batch.shape and batch.bounds is not None and settings.method is None and not function.squares:
        optimiser = LBFGS
    result = None
    if not batch.shape and (batch.bounds is None or single.takes_bounds(optimiser)):
        endings, result = _solve_alone(optimiser, function, settings)
    else:
        endings = _solve_batch(optimiser, function, settings)
    attached = Attached(endings.x.clone())  # which the user may change
    if wants_gradients:
        attached = attach(replace(function, batch=batch), endings.x, is_converged(endings.status))
    solution = Solution(function, endings, attached.x, result)
    _warn(solution, result, attached, wants_gradients)
    return solution


def _solve_alone(optimiser: Any, function: Function, settings: Settings) -> tuple[Endings, Result]:
    """By an optimiser. A doubtful ending gets a batch's check too, so that the two give one verdict."""
    endings = Endings.at_start(function.batch)
    limits = settings.tolerance, settings.max_iter
    result, gradient = single.solve_one(
        optimiser, function, endings, *limits, settings.progress, settings.log_dir
    )
    can_check = optimiser in plan.BATCHED and function.batch.unknowns <= plan.MOST_FOR_BFGS
    if not (can_check and result.converged and settings.tolerance is None) or gradient is None:
        return endings, result
    stack = Stack(function, torch.zeros_like(endings.status))
    if not single.may_hide_more(stack, endings.x, gradient[None], result.status):
        return endings, result
    checked = copy.deepcopy(endings)
    checked.status[0] = UNCHECKED
    limit = single.MAX_ITER if settings.max_iter is None else settings.max_iter
    left = replace(settings, max_iter=min(limit, result.iterations + CHECK_ITERATIONS))
    stages = _stages(optimiser if function.squares else DampedNewton, function, left)[::-1]
    with torch.no_grad():
        pool.run(stages, replace(function, recover_from=(Exception,)), checked, lambda state: None)
    found = result_of(checked, function, ())
    if found.status is Status.UNBOUNDED or found.loss < result.loss - function.eps**0.5 * abs(result.loss):
        return checked, found
    return endings, replace(result, evaluations=found.evaluations)


def _solve_batch(optimiser: Any, function: Function, settings: Settings) -> Endings:
    stages = _stages(optimiser, function, settings)
    endings = Endings.at_start(function.batch)
    watcher = Watcher(function.title, function.batch.count, settings.progress, settings.log_dir)
    with contextlib.closing(watcher), torch.no_grad():
        pool.run(stages, function, endings, watcher)
    return endings


def _stages(optimiser: Any, function: Function, settings: Settings) -> list[tuple[StackedMethod[Any], int]]:
    """Each method, and how many problems it takes at a time."""
    methods = plan.stages_for(
        optimiser, function, settings.max_iter, settings.tolerance, settings.differentiable
    )
    numbers = [method.numbers(function.batch.unknowns, function.outputs) for method in methods]
    return [
        (method, plan.problems_at_once(function, each)) for method, each in zip(methods, numbers, strict=True)
    ]


def _warn(solution: Solution, result: Result | None, attached: Attached, wants_gradients: bool) -> None:
    failures = {
        status: count for status, count in counts_by_status(solution.status).items() if not status.converged
    }
    sentences = []
    if failures and result is not None:
        sentences.append(f"{result.status.name}: {result.message}")
    elif failures:
        commonest = max(failures, key=failures.__getitem__)
        first = tuple((solution.status == CODES[commonest]).nonzero()[0].tolist())
        sentences.append(
            f"{sum(failures.values()):,} of {solution.status.numel():,} problems did not converge: "
            f"{listed(failures)}. solution.converged marks the others. "
            f"{commonest.name}: {solution[first].message}"
        )
    if attached.singular:
        sentences.append(f"{attached.singular:,} of {solution.status.numel():,} problems {SINGULAR}")
    if sentences and wants_gradients:
        sentences.append("Such a problem gives zero gradient.")
    if sentences:
        warnings.warn(" ".join(sentences), ConvergenceWarning, stacklevel=depth_of_caller())
