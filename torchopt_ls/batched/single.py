"""One problem, solved by one of the library's optimisers."""

from __future__ import annotations

import contextlib
import os
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from ..core.callbacks import Callback
from ..core.optimizer import Optimizer
from ..core.progress import ProgressBar
from ..core.records import Result, Status
from ..core.stopping.rule import FURTHER
from ..monitor.events import unused_folder
from ..monitor.tensorboard import OneFitLogger
from ..optim.parts.bounds import Bounded
from ..optim.parts.linearised import LeastSquaresMethod
from .derivatives import loss_and_gradient
from .function import Function
from .methods.base import CODES
from .pool import Endings
from .stack import Stack

MAX_ITER = 10_000


def takes_bounds(optimiser: Any) -> bool:
    return not isinstance(optimiser, type) or issubclass(optimiser, Bounded)


def solve_one(
    optimiser: Any,
    function: Function,
    endings: Endings,
    tolerance: float | None,
    max_iter: int | None,
    progress: bool,
    log_dir: str | os.PathLike[str] | None,
) -> tuple[Result, Tensor | None]:
    """Writes the answer to ``endings``. Also returns the gradient there, if it is known."""
    ids = torch.zeros_like(endings.status)
    stack = Stack(replace(function, recover_from=()), ids)
    x = endings.x[0].clone().requires_grad_()
    settings: dict[str, Any] = {} if tolerance is None else {"tolerance_grad": tolerance}
    if stack.bounds is not None:
        settings["bounds"] = SimpleNamespace(lb=stack.bounds[0][0], ub=stack.bounds[1][0])
    if function.recover_from:
        settings["recover_from"] = function.recover_from
    optimizer = optimiser([x], **settings)
    if not isinstance(optimizer, Optimizer):
        raise ValueError(f"method must give a torchopt_ls optimiser, got {type(optimizer).__name__}")
    wants_residuals = isinstance(optimizer, LeastSquaresMethod)
    if wants_residuals and not function.squares:
        raise ValueError(f"method {type(optimizer).__name__} needs residuals: use least_squares")

    def closure() -> Tensor:
        return stack.residuals(x[None])[0] if wants_residuals else stack.loss(x[None])[0]

    with contextlib.ExitStack() as context:
        callbacks: list[Callback] = [ProgressBar()] if progress else []
        if log_dir is not None:
            callbacks.append(context.enter_context(OneFitLogger(unused_folder(log_dir, function.title))))
        result = optimizer.solve_quietly(closure, MAX_ITER if max_iter is None else max_iter, None, callbacks)
    endings.x[0] = x.detach()
    endings.evaluations[0] = result.evaluations
    endings.loss[0] = result.loss
    endings.status[0] = CODES[result.status]
    endings.iterations[0] = result.iterations
    return result, x.grad


def may_hide_more(stack: Stack, x: Tensor, gradient: Tensor, status: Status) -> bool:
    """Whether the run may have ended on a level floor beside a bound, or on its way to an asymptote."""
    on_bound = stack.at_bound(x)
    if on_bound.any() and ((gradient == 0) & ~stack.fixed(x)).any():
        return True
    if stack.function.squares or status is not Status.PRECISION_LIMIT:
        return False
    outwards = (gradient * x < 0) & ~stack.bounded_outwards(x)
    if not outwards.any():
        return False
    further = torch.where(outwards, x * (1 + FURTHER), x)
    with contextlib.suppress(Exception):  # the optimiser never went there, so it may be outside the domain
        return bool((outwards & (loss_and_gradient(stack, further)[1] * x <= 0)).any())
    return False
