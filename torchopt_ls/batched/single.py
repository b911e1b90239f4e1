"""One problem, solved by one of the library's optimisers."""

from __future__ import annotations

import contextlib
import os
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from ..core.callbacks import Callback
from ..core.optimizer import Optimizer
from ..core.progress import ProgressBar
from ..core.records import Result
from ..monitor.events import unused_folder
from ..monitor.tensorboard import OneFitLogger
from ..optim.parts.bounds import Bounded
from ..optim.parts.linearised import LeastSquaresMethod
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
) -> Result:
    """Writes the answer to ``endings``."""
    ids = torch.zeros_like(endings.status)
    stack = Stack(function, ids)
    x = endings.x[0].clone().requires_grad_()
    settings: dict[str, Any] = {} if tolerance is None else {"tolerance_grad": tolerance}
    if stack.bounds is not None:
        settings["bounds"] = SimpleNamespace(lb=stack.bounds[0][0], ub=stack.bounds[1][0])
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
    endings.loss[0] = result.loss
    endings.status[0] = CODES[result.status]
    endings.iterations[0] = result.iterations
    return result
