"""Newton's method for a system of equations."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ..core.callbacks import Callback
from ..core.criteria import compare
from ..core.evaluation.residuals import ResidualProblem, as_vector
from ..core.records import Iteration, Result, Status, warn_unless_converged
from ..inputs.arrays import as_floats
from ..optim.gauss_newton import GaussNewton
from ..optim.levenberg_marquardt import LevenbergMarquardt
from ..optim.parts.linearised import LeastSquaresMethod
from .result import RootResult

# Full Newton steps that may be spent on leaving a local minimum of the residual's norm.
BOLD_ITERATIONS = 200
# Equations whose terms differ by more than this factor are tried again in like units.
UNLIKE = 100.0


def root(
    function: Callable[[Tensor], Any],
    x0: Any,
    *,
    tolerance: float | None = None,
    max_iter: int = 1000,
    callbacks: Callback | Iterable[Callback] = (),
    damped: bool = True,
) -> RootResult:
    """Solve ``function(x) = 0`` by Newton's steps ``J s = -function(x)``, within a trust region.

    If that finds no root, it tries again with the equations in like units, and then by full Newton steps.
    A point is called a root only if each residual is as small as rounding explains. Otherwise
    the result says so, and there is a ``ConvergenceWarning``.

    Args:
        function: takes a tensor shaped like ``x0`` and returns the residuals, by torch operators.
        x0: the start. It is not changed.
        tolerance: the largest absolute residual to accept, in place of the test above.
        max_iter: the most iterations.
        callbacks: as for an optimiser. They see half the sum of squared residuals.
        damped: ``False`` takes every Newton step in full, as the textbook does, and so can diverge.

    Examples:
        >>> import torch, torchopt_ls as tls
        >>> result = tls.root(lambda x: torch.stack([x.dot(x) - 2, x[0] - x[1]]), [5.0, 0.1])
        >>> [round(value, 9) for value in result.x.tolist()]
        [1.0, 1.0]
    """
    start = as_floats("x0", x0)
    x = start.clone().requires_grad_()
    # Go on to rounding: at a multiple root the squares are negligible long before `x` is found.
    first: LeastSquaresMethod
    if damped:
        first = LevenbergMarquardt([x], callbacks=callbacks, tolerance_grad=0.0)
        runs = [first.solve_quietly(lambda: function(x), max_iter)]
    else:
        first = GaussNewton([x], line_search=None, callbacks=callbacks, tolerance_grad=0.0)
        runs = [_in_full_steps(first, function, x, max_iter)]
    found, residual, text = _is_root(first, function, x, start, tolerance)
    if damped and not found and runs[0].status not in (Status.STOPPED, Status.NON_FINITE):
        scales = _scales_of_equations(first, function, x, start)
        for method, limit in _second_tries(scales, callbacks):
            left = max_iter - sum(run.iterations for run in runs)
            if found or left < 1 or runs[-1].status is Status.STOPPED:
                break
            other = start.clone().requires_grad_()
            optimizer = method([other])
            runs.append(
                optimizer.solve_quietly(partial(_scaled, function, other, scales), int(min(left, limit)))
            )
            if (second := _is_root(optimizer, function, other, start, tolerance))[0]:
                x, (found, residual, text) = other, second
    status, message = _verdict(runs[0], found, text)
    counts = sum(run.iterations for run in runs), sum(run.evaluations + 1 for run in runs)
    solution = x.item() if isinstance(x0, Real) else x.detach()
    result = RootResult(status, message, residual, runs[-1 if found else 0].grad_norm, *counts, x=solution)
    warn_unless_converged(result)
    return result


def _second_tries(
    scales: Tensor, callbacks: Callback | Iterable[Callback]
) -> Iterator[tuple[Callable[..., LeastSquaresMethod], float]]:
    """Each method, and its most iterations."""
    if (scales != 1).any():
        yield partial(LevenbergMarquardt, callbacks=callbacks, tolerance_grad=0.0), math.inf
    yield partial(GaussNewton, line_search=None, callbacks=callbacks), BOLD_ITERATIONS


@torch.no_grad()
def _scales_of_equations(
    method: LeastSquaresMethod, function: Callable[[Tensor], Any], x: Tensor, start: Tensor
) -> Tensor:
    """The size of each one's terms, if those differ widely. The small ones are then lost in the norm."""
    residuals, terms = _residuals_and_terms(method, function, x, start)
    scales = (terms + residuals.abs()).log2().round().exp2().nan_to_num(0.0, 0.0)
    scales = scales.masked_fill(scales == 0, 1)
    return scales if scales.max() > UNLIKE * scales.min() else torch.ones_like(scales)


def _scaled(function: Callable[[Tensor], Any], x: Tensor, scales: Tensor) -> Tensor:
    return as_vector(function(x)) / scales


def _in_full_steps(
    method: GaussNewton, function: Callable[[Tensor], Any], x: Tensor, max_iter: int
) -> Result:
    """The optimiser halves a step that leaves the domain. The plain recurrence ends there instead."""
    last, shortened = x.detach().clone(), []

    def watch(record: Iteration) -> bool:
        if record.step_size < 1:
            shortened.append(record)
        else:
            last.copy_(x.detach())
        return bool(shortened)

    run = method.solve_quietly(lambda: function(x), max_iter, callbacks=[watch])
    if not shortened:
        return run
    x.detach().copy_(last)
    message = "The next step leaves the function's domain. Try damped=True."
    return replace(run, status=Status.NON_FINITE, message=message, iterations=run.iterations - 1)


@torch.no_grad()
def _is_root(
    method: LeastSquaresMethod,
    function: Callable[[Tensor], Any],
    x: Tensor,
    start: Tensor,
    tolerance: float | None,
) -> tuple[bool, float, str]:
    """Whether each residual is within what a tiny relative change in ``x`` would make of it."""
    residuals, terms = _residuals_and_terms(method, function, x, start)
    largest = residuals.abs().max().item()
    if tolerance is not None or not math.isfinite(largest):
        met, text = compare("largest residual", largest, tolerance or 0.0)
        return met, largest, text
    shares = (residuals.abs() / terms).masked_fill(residuals == 0, 0)
    met, text = compare("relative to its terms", shares.max().item(), torch.finfo(x.dtype).eps ** 0.65)
    return met, largest, f"largest residual {largest:.3g}; {text}"


def _residuals_and_terms(
    method: LeastSquaresMethod, function: Callable[[Tensor], Any], x: Tensor, start: Tensor
) -> tuple[Tensor, Tensor]:
    """``x`` is the method's parameter. The terms are what a change by its own size would make of each."""
    problem = method.problem(lambda: function(x), None)
    assert isinstance(problem, ResidualProblem)
    point = problem.start(problem.vector.read())
    jacobian, residuals, _ = method.linearise(problem, point, method.jacobian(problem, point))
    # A root at 0 has no size of its own, so the start lends it a little.
    sizes = point.x.abs() + problem.vector.eps**0.25 * start.abs().max().clamp(max=1)
    return residuals, jacobian.abs().mv(sizes)


def _verdict(run: Result, found: bool, text: str) -> tuple[Status, str]:
    if found:
        return Status.CONVERGED, f"This is a root: {text}."
    if not run.converged:
        return run.status, f"This is not a root: {text}. {run.message}"
    return (
        Status.LINE_SEARCH_FAILED,
        f"This is not a root, but a stationary point of the residual's norm: {text}. "
        "Newton's method cannot leave it. Try another start; there may be no root.",
    )
