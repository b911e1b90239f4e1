"""The public functions."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..core import checks
from ..core.records import ConvergenceWarning
from ..core.robust import RobustLoss, robust_loss
from .batch import read_batch
from .examine import examine
from .function import autocast_dtype, solving
from .gradients import SINGULAR, attach
from .solution import Solution
from .solve import Settings, solve


def minimize(
    function: Callable[..., Tensor],
    x0: Any,
    args: Any = (),
    *,
    batch_dims: int = 0,
    bounds: Any = None,
    method: Any = None,
    tolerance: float | None = None,
    max_iter: int | None = None,
    vectorized: bool = False,
    differentiable: bool = False,
    chunk_size: int | None = None,
    progress: bool = False,
    log_dir: str | os.PathLike[str] | None = None,
    recover_from: type[Exception] | Iterable[type[Exception]] = (),
) -> Solution:
    """Minimise ``function(x, *args)``, for one problem or for each of a batch.

    Each problem of a batch has its own steps and its own ending. If any does not converge, there is one
    ``ConvergenceWarning`` with the counts.

    Args:
        function: written for one problem. It returns one number, and must not be random.
        x0: the start, in float32 or float64. One problem's ``x`` may have any shape, or none.
        args: further arguments. Tensors and NumPy arrays may lie within tuples, lists and dicts.
        batch_dims: how many leading dimensions of ``x0``, and of each tensor in ``args``, run over
            problems. A size of 1 is shared without a copy, so ``x0[None]`` is one start for all.
        bounds: ``(lower, upper)``, each a number, ``None`` or a tensor that broadcasts to ``x``; or
            SciPy's forms. A start outside is moved inside, and equal bounds fix an unknown.
        method: ``"bfgs"``, ``"lbfgs"`` or ``"newton"``, or that optimiser's class. Left out, BFGS up to 100
            unknowns and L-BFGS past that. For one problem it may be any optimiser's class.
        tolerance: stop when the largest entry of the projected gradient is at most this. Left out, the test
            does not depend on any units, and goes on to about nine digits, or to rounding in float32.
        max_iter: for each problem. Left out, 10,000 for one, and in a batch 1,000 and 10 for each unknown.
        vectorized: ``function`` takes a stack of any of the problems, along one leading dimension, and
            returns a value for each. Otherwise ``torch.vmap`` makes it do so.
        differentiable: ``x`` carries gradients to every tensor that ``function`` uses, and to the bounds.
        chunk_size: the most problems at work at once. Left out, what fits in 128 MiB, or 1 GiB on a GPU.
        progress: show a bar, which for a batch counts the problems that have ended.
        log_dir: write a TensorBoard run here.
        recover_from: exception types. A problem that raises one at a trial point shortens its step. In a
            batch, one that raises at its start ends ``NON_FINITE``.

    Examples:
        >>> import torch, torchopt_ls as tls
        >>> targets = torch.tensor([1.0, 4.0, 9.0])
        >>> solution = tls.minimize(lambda x, a: (x**2 - a) ** 2, torch.ones(1), (targets,), batch_dims=1)
        >>> [round(root, 4) for root in solution.x.tolist()]
        [1.0, 2.0, 3.0]
    """
    settings = _settings(method, tolerance, max_iter, differentiable, progress, log_dir, recover_from)
    return _run(function, x0, args, batch_dims, bounds, None, vectorized, chunk_size, settings, squares=False)


def least_squares(
    function: Callable[..., Tensor],
    x0: Any,
    args: Any = (),
    *,
    batch_dims: int = 0,
    bounds: Any = None,
    method: Any = None,
    tolerance: float | None = None,
    max_iter: int | None = None,
    vectorized: bool = False,
    differentiable: bool = False,
    chunk_size: int | None = None,
    progress: bool = False,
    log_dir: str | os.PathLike[str] | None = None,
    recover_from: type[Exception] | Iterable[type[Exception]] = (),
    weights: Any = None,
    loss: str = "linear",
    f_scale: float = 1.0,
) -> Solution:
    """Minimise ``sum(weights * r**2) / 2`` for the residuals ``r = function(x, *args)``.

    Args:
        function: written for one problem. It returns residuals, real or complex, in any shape.
        x0: as for ``minimize``.
        args: as for ``minimize``.
        batch_dims: as for ``minimize``. It counts for ``weights`` too.
        bounds: as for ``minimize``.
        method: left out, Levenberg-Marquardt, which is ``"lm"``. Those of ``minimize`` work too.
        tolerance: as for ``minimize``.
        max_iter: as for ``minimize``.
        vectorized: as for ``minimize``.
        differentiable: as for ``minimize``. The weights get gradients too.
        chunk_size: as for ``minimize``.
        progress: as for ``minimize``.
        log_dir: as for ``minimize``.
        recover_from: as for ``minimize``.
        weights: one for each residual. A weight of 0 marks an absent observation, which may be NaN, and
            counts for no degree of freedom.
        loss: ``"huber"``, ``"soft_l1"``, ``"cauchy"`` or ``"arctan"`` limits the effect of outliers. Each is
            defined as in SciPy's ``least_squares``, and applies to ``sqrt(weights) * r``.
        f_scale: the size of residual at which a robust ``loss`` departs from a square.

    References:
        Moré, The Levenberg-Marquardt algorithm: implementation and theory (1978).

    Examples:
        >>> import torch, torchopt_ls as tls
        >>> t = torch.linspace(0, 1, 20)
        >>> curves = torch.exp(-torch.tensor([[2.0], [5.0]]) * t)
        >>> def residuals(rate, y):
        ...     return torch.exp(-rate * t) - y
        >>> fits = tls.least_squares(residuals, torch.ones(1), (curves,), batch_dims=1)
        >>> [round(rate, 4) for rate in fits.x.tolist()]
        [2.0, 5.0]
    """
    settings = _settings(method, tolerance, max_iter, differentiable, progress, log_dir, recover_from)
    robust = robust_loss(loss, f_scale)
    return _run(
        function,
        x0,
        args,
        batch_dims,
        bounds,
        weights,
        vectorized,
        chunk_size,
        settings,
        squares=True,
        robust=robust,
    )


def implicit(
    function: Callable[..., Tensor],
    x: Any,
    args: Any = (),
    *,
    batch_dims: int = 0,
    bounds: Any = None,
    vectorized: bool = False,
) -> Tensor:
    """``x``, a minimiser of ``function`` that was found by any means, with its gradients attached.

    They reach every tensor that ``function`` uses, and the bounds. It warns if ``x`` is not stationary. A
    problem whose Hessian is singular, or whose loss is not finite, gives zero gradient.

    Args:
        function: as for ``minimize``.
        x: the minimiser. An unknown that is on a bound follows that bound.
        args: as for ``minimize``.
        batch_dims: as for ``minimize``.
        bounds: as for ``minimize``.
        vectorized: as for ``minimize``.

    Examples:
        >>> import torch, torchopt_ls as tls
        >>> a = torch.tensor(4.0, requires_grad=True)
        >>> tls.implicit(lambda x: (x**2 - a) ** 2, torch.tensor(2.0)).backward()
        >>> a.grad.item()
        0.25
    """
    wants_gradients = torch.is_grad_enabled()
    batch = read_batch(function, vectorized, x, args, batch_dims, bounds, None, name="x")
    autocast = autocast_dtype(batch.start.device)
    with solving(batch.start.device):
        examined = examine(function, batch, False, vectorized, autocast)
        shape = (*batch.shape, *batch.unknown_shape)
        points = batch.start.expand(shape).reshape(batch.count, batch.unknowns).clone()
        attached = attach(
            replace(examined, batch=batch), points, torch.ones_like(points[:, 0], dtype=torch.bool)
        )
    sentences = []
    if attached.moving:
        sentences.append(
            f"x is not stationary in {attached.moving:,} of {batch.count:,} problems, "
            "so their gradients are wrong."
        )
    if attached.singular:
        sentences.append(
            f"{attached.singular:,} of {batch.count:,} problems {SINGULAR} They give zero gradient."
        )
    if sentences:
        warnings.warn(" ".join(sentences), ConvergenceWarning, stacklevel=2)
    return (attached.x if wants_gradients else points).view(shape)


def _settings(
    method: Any,
    tolerance: Any,
    max_iter: Any,
    differentiable: Any,
    progress: Any,
    log_dir: Any,
    recover_from: Any,
) -> Settings:
    if differentiable not in (True, False):
        raise ValueError(f"differentiable must be True or False, got {differentiable!r}")
    tolerance = None if tolerance is None else checks.number("tolerance", tolerance)
    max_iter = None if max_iter is None else checks.count("max_iter", max_iter, least=0)
    errors = checks.exception_types("recover_from", recover_from)
    return Settings(method, tolerance, max_iter, bool(differentiable), bool(progress), log_dir, errors)


def _run(
    function: Any,
    x0: Any,
    args: Any,
    batch_dims: Any,
    bounds: Any,
    weights: Any,
    vectorized: Any,
    chunk_size: Any,
    settings: Settings,
    squares: bool,
    robust: RobustLoss | None = None,
) -> Solution:
    chunk_size = None if chunk_size is None else checks.count("chunk_size", chunk_size)
    wants_gradients = settings.differentiable and torch.is_grad_enabled()
    batch = read_batch(function, vectorized, x0, args, batch_dims, bounds, weights)
    autocast = autocast_dtype(batch.start.device)
    with solving(batch.start.device):
        examined = examine(function, batch, squares, vectorized, autocast, chunk_size, settings.recover_from)
        return solve(replace(examined, robust=robust), batch, settings, wants_gradients)
