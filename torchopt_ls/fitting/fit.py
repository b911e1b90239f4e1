"""``fit``: the fastest sound method for an objective, or the user's own, run to the end."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

from torch import nn

from ..core import checks
from ..core.callbacks import Callback, CallbackList, RunInfo, as_callbacks
from ..core.evaluation.closure import ClosureContext
from ..core.objective import Objective
from ..core.optimizer import Optimizer
from ..core.progress import ProgressBar
from ..core.ranks import Ranks
from ..core.records import Result, warn_unless_converged
from ..monitor.tensorboard import TensorBoardLogger
from ..objectives.bradley_terry import BradleyTerry
from ..objectives.linear_model import LinearModel
from ..optim.lbfgs import LBFGS
from ..optim.proximal_gradient import ProximalGradient
from .ranking import fit_ranking, publish_ranking
from .regression import fit_regression
from .run import Run
from .setting import Setting
from .sharding import Shard, across, join_shards, require_rows
from .small import fit_small


def fit(
    objective: nn.Module,
    optimizer: Optimizer | Callable[..., Optimizer] | None = None,
    *,
    log_dir: str | os.PathLike[str] | None = None,
    callbacks: Callback | Iterable[Callback] = (),
    progress: bool = False,
    process_group: Any = None,
    max_iter: int = 10_000,
) -> Result:
    """Minimise ``objective()``, leave the solution in its parameters, and say how the run ended.

    Warns with :class:`ConvergenceWarning` if the run did not converge, and with ``UserWarning``
    about collinear columns.

    Args:
        objective: one of the library's models, or any module whose ``forward()`` returns a loss.
        optimizer: an optimiser of the objective's parameters, or a class to make one from. Left
            out, the library's models get a structured solver, which picks its own start; other
            modules, and models with a frozen parameter or their own ``forward``, get :class:`LBFGS`.
        log_dir: write a TensorBoard run here.
        callbacks: functions of an :class:`Iteration`. One that returns ``True`` stops the run.
        progress: show a bar with the loss and gradient norm.
        process_group: each of these ranks holds some of the rows. All get the fit to all rows.
        max_iter: the most iterations.
    """
    ranks = Ranks(process_group)
    with ranks.together(), contextlib.ExitStack() as stack:
        if not isinstance(objective, nn.Module):
            raise TypeError(
                f"objective must be an nn.Module such as LogisticRegression, got {type(objective).__name__}"
            )
        max_iter = checks.count("max_iter", max_iter, least=0)
        listeners = as_callbacks(callbacks) + ([ProgressBar()] if progress else [])
        if ranks.size > 1:
            join_shards(objective, ranks, optimizer is None and _is_structured(objective))
        if isinstance(objective, LinearModel):
            require_rows(objective, ranks)
            objective.sharded = ranks.size > 1
        if log_dir is not None:
            listeners.append(stack.enter_context(TensorBoardLogger(log_dir)))
        if optimizer is None and _is_structured(objective):
            result = _structured(objective, listeners, ranks, max_iter)
        else:
            result = _general(objective, _optimizer_for(objective, optimizer), listeners, ranks, max_iter)
    return warn_unless_converged(result)


def _is_structured(objective: nn.Module) -> bool:
    own_loss = type(objective).forward in (LinearModel.forward, BradleyTerry.forward)
    return own_loss and all(parameter.requires_grad for parameter in objective.parameters())


def _structured(model: nn.Module, callbacks: list[Callback], ranks: Ranks, max_iter: int) -> Result:
    def describe() -> RunInfo:
        return RunInfo("fit", {"max_iter": max_iter}, dict(model.named_parameters()), model, True)

    device = next(model.parameters()).device
    with CallbackList(callbacks, describe) as callback_list, ClosureContext(device, False).of_optimizer():
        small = fit_small(model, callback_list, max_iter) if ranks.size == 1 else None
        result, notes = (small, []) if small else _in_phases(model, callback_list, ranks, max_iter)
        for parameter in model.parameters() if ranks.size > 1 else ():
            parameter.copy_(ranks.first(parameter))
        callback_list.result = result = replace(result, message=" ".join([result.message, *notes]))
    for note in notes:
        warnings.warn(note, UserWarning, stacklevel=3)
    return result


def _in_phases(
    model: nn.Module, callback_list: CallbackList, ranks: Ranks, max_iter: int
) -> tuple[Result, list[str]]:
    if isinstance(model, BradleyTerry):
        run = Run(model, partial(publish_ranking, model), callback_list, ranks, max_iter)
        return fit_ranking(model, run), run.warnings
    assert isinstance(model, LinearModel)
    setting = Setting(model, ranks)
    run = Run(model, setting.publish, callback_list, ranks, max_iter)
    return fit_regression(setting, run), run.warnings


def _optimizer_for(objective: nn.Module, optimizer: Any) -> Optimizer:
    if optimizer is None:
        lasso = isinstance(objective, Objective) and objective.l1_weights()
        maximize = isinstance(objective, Objective) and objective.maximize
        return (ProximalGradient if lasso else LBFGS)(objective.parameters(), maximize=maximize)
    if callable(optimizer):
        optimizer = optimizer(
            objective.parameters(), **({"maximize": True} if getattr(objective, "maximize", False) else {})
        )
    if not isinstance(optimizer, Optimizer):
        raise TypeError(
            f"optimizer must be a torchopt_ls optimiser or its class, got {type(optimizer).__name__}"
        )
    if not set(optimizer.trainable()) & set(objective.parameters()):
        raise ValueError("optimizer holds none of the objective's parameters")
    return optimizer


def _general(
    objective: nn.Module, optimizer: Optimizer, callbacks: list[Callback], ranks: Ranks, max_iter: int
) -> Result:
    if ranks.size == 1:
        return optimizer.solve_quietly(objective, max_iter, None, callbacks)
    assert isinstance(objective, LinearModel)
    with across(optimizer, ranks):
        return optimizer.solve_quietly(Shard(objective, ranks.size), max_iter, None, callbacks)
