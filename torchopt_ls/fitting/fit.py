"""``fit``: the fastest sound method for an objective, or the user's own, run to the end."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Callable, Iterable
from typing import Any

from torch import nn

from ..core import checks
from ..core.callbacks import Callback, as_callbacks
from ..core.objective import Objective
from ..core.optimizer import Optimizer
from ..core.progress import ProgressBar
from ..core.ranks import Ranks
from ..core.records import Result, warn_unless_converged
from ..monitor.events import unused_folder
from ..monitor.tensorboard import OneFitLogger
from ..objectives.linear_model import LinearModel
from ..objectives.model import Model
from ..optim.lbfgs import LBFGS
from ..optim.proximal_gradient import ProximalGradient
from .sharding import Shard, across, join_shards, require_rows
from .structured import fit_structured, is_structured


def fit(
    objective: nn.Module,
    optimizer: Optimizer | Callable[..., Optimizer] | None = None,
    *,
    log_dir: str | os.PathLike[str] | None = None,
    callbacks: Callback | Iterable[Callback] = (),
    progress: bool = False,
    process_group: Any = None,
    max_iter: int = 10_000,
    tolerance: float | None = None,
    warm_start: bool = False,
) -> Result:
    """Minimise ``objective()``, leave the solution in its parameters, and say how the run ended.

    Warns with ``ConvergenceWarning`` if the run did not converge, and with ``UserWarning``
    about collinear columns.

    Args:
        objective: one of the library's models, or any module whose ``forward()`` returns a loss.
        optimizer: an optimiser of the objective's parameters, or its class. By default the library's
            models use a specialised solver. Any other module uses ``LBFGS``, and so does a model
            with a frozen parameter or a ``forward`` of its own.
        log_dir: write a TensorBoard run here. If the folder holds one already, the new run goes
            in its subfolder ``fit_2``, ``fit_3`` and so on.
        callbacks: functions that are called with an ``Iteration`` after each step. One that returns
            ``True`` stops the run.
        progress: show a bar with the loss and gradient norm.
        process_group: a ``torch.distributed`` group whose ranks each hold some of the rows. Every rank
            gets the fit to all rows.
        max_iter: the maximum number of iterations.
        tolerance: stop when the loss is estimated to be within this share of its optimum. The default
            runs from 1e-19 or less on small data to 1e-10 on large data, and is at least 1.4e-12 in
            float32. Only the specialised solver takes it; give an optimiser its own ``stop``.
        warm_start: start the specialised solver from the model's present coefficients, as an
            optimiser always does. They are ignored if they fit far worse than an intercept alone,
            and by quantile regression.

    Examples:
        >>> import torchopt_ls as tls
        >>> model = tls.LogisticRegression([0, 1, 2, 3], [0, 1, 0, 1], l2=1.0)
        >>> tls.fit(model).converged, tls.fit(model, tls.BFGS).converged
        (True, True)
    """
    ranks = Ranks(process_group)
    with ranks.together(), contextlib.ExitStack() as stack:
        if not isinstance(objective, nn.Module):
            raise TypeError(
                f"objective must be an nn.Module such as LogisticRegression, got {type(objective).__name__}"
            )
        if isinstance(objective, Model) and not isinstance(optimizer, Optimizer):
            objective.prepare_to_fit()
        max_iter = checks.count("max_iter", max_iter, least=0)
        structured = optimizer is None and is_structured(objective)
        tolerance = _checked_tolerance(tolerance, structured)
        warm_start = checks.flag("warm_start", warm_start)
        if warm_start and not all(parameter.isfinite().all() for parameter in objective.parameters()):
            raise ValueError("warm_start needs finite coefficients, but the model has NaN or infinite ones")
        notes: tuple[str, ...] = ()
        listeners = as_callbacks(callbacks) + ([ProgressBar()] if progress else [])
        if ranks.size > 1:
            join_shards(objective, ranks, structured)
        if isinstance(objective, LinearModel):
            require_rows(objective, ranks)
            objective.measure_columns(ranks)
            objective.sharded = ranks.size > 1
        if log_dir is not None:
            listeners.append(stack.enter_context(OneFitLogger(unused_folder(log_dir, "fit"))))
        if structured and is_structured(objective):
            report = fit_structured(objective, listeners, ranks, max_iter, tolerance, warm_start)
            result, notes = report.result, report.warnings
        else:
            result = _general(objective, _optimizer_for(objective, optimizer), listeners, ranks, max_iter)
    for note in notes:
        warnings.warn(note, UserWarning, stacklevel=2)
    return warn_unless_converged(result)


def _checked_tolerance(tolerance: float | None, structured: bool) -> float | None:
    if tolerance is not None and not structured:
        raise ValueError(
            "tolerance is for the specialised solver of the library's models, which this fit does not use. "
            "Give an optimiser its own test instead, such as stop=RelativeChange(1e-6)."
        )
    # The gap is an estimate, which can be a little too low.
    return None if tolerance is None else checks.number("tolerance", tolerance, below=1.0) / 2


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
        return optimizer.solve_quietly(Shard(objective, ranks), max_iter, None, callbacks)
