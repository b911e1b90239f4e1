"""One call of ``minimize`` or ``least_squares``, from the checked arguments to the warning."""

from __future__ import annotations

import contextlib
import os
import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch

from ..core.records import ConvergenceWarning, Result, depth_of_caller
from ..optim.lbfgs import LBFGS
from . import plan, pool, single
from .batch import Batch
from .function import Function
from .gradients import SINGULAR, Attached, attach
from .methods.base import CODES
from .pool import Endings
from .solution import Solution, counts_by_status, is_converged, listed
from .watch import Watcher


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
        endings = Endings.at_start(function.batch)
        limits = settings.tolerance, settings.max_iter
        result = single.solve_one(optimiser, function, endings, *limits, settings.progress, settings.log_dir)
    else:
        endings = _solve_batch(optimiser, function, settings)
    attached = Attached(endings.x.clone())  # which the user may change
    if wants_gradients:
        attached = attach(replace(function, batch=batch), endings.x, is_converged(endings.status))
    solution = Solution(function, endings, attached.x, result)
    _warn(solution, result, attached, wants_gradients)
    return solution


def _solve_batch(optimiser: Any, function: Function, settings: Settings) -> Endings:
    batch = function.batch
    stages = plan.stages_for(
        optimiser, function, settings.max_iter, settings.tolerance, settings.differentiable
    )
    outputs = function.outputs
    sizes = [plan.problems_at_once(function, stage.numbers(batch.unknowns, outputs)) for stage in stages]
    endings = Endings.at_start(batch)
    watcher = Watcher(function.title, batch.count, settings.progress, settings.log_dir)
    with contextlib.closing(watcher), torch.no_grad():
        pool.run(list(zip(stages, sizes, strict=True)), function, endings, watcher)
    return endings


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
