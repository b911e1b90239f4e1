"""Rates of convergence, in formulas and as measured, and the curvature of a loss at a point.

``m`` and ``L`` are the smallest and largest eigenvalues of the Hessian, and ``k = L / m``.
"""

from __future__ import annotations

import contextlib
import math
import statistics
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .core import checks
from .core.evaluation.closure import Closure, ClosureContext
from .core.evaluation.hessians import Hessian, SecondOrderProblem
from .core.evaluation.spec import ProblemSpec
from .core.points import Point
from .core.spectrum import generic_vector, lanczos
from .core.vector import FlatVector

__all__ = [
    "Classification",
    "Convergence",
    "Curvature",
    "Tuning",
    "classify",
    "convex_bound",
    "curvature",
    "gradient_descent",
    "heavy_ball",
    "observed_convergence",
    "strongly_convex_bound",
]


class Tuning(NamedTuple):
    """The best ``step`` and ``momentum``, and the ``rate`` by which each iteration cuts the error.

    Examples:
        >>> import torchopt_ls as tls
        >>> tls.theory.gradient_descent(0.5, 2.0)
        Tuning(step=0.8, momentum=0.0, rate=0.6)
    """

    step: float
    momentum: float
    rate: float


class Curvature(NamedTuple):
    """Estimates of ``m`` and ``L``, and ``condition = L / m``, which is infinite unless ``m > 0``.

    Examples:
        >>> import torchopt_ls as tls
        >>> round(tls.theory.curvature(tls.functions.Quadratic([0.5, 2.0])).condition, 6)
        4.0
    """

    m: float
    L: float
    condition: float


class Convergence(NamedTuple):
    """``order`` and ``rate`` in ``error[t + 1] ~ rate * error[t] ** order``.

    Examples:
        >>> import torchopt_ls as tls
        >>> round(tls.theory.observed_convergence([1e-1, 1e-2, 1e-4, 1e-8]).order, 6)
        2.0
    """

    order: float
    rate: float


class Classification(NamedTuple):
    """The ``kind`` of a point, its Hessian's ascending ``eigenvalues``, and ``eigenvectors`` in columns.

    Examples:
        >>> import torchopt_ls as tls
        >>> tls.theory.classify(tls.functions.Rosenbrock([1.0, 1.0])).kind
        'minimum'
    """

    kind: str
    eigenvalues: Tensor
    eigenvectors: Tensor


def gradient_descent(m: float, L: float) -> Tuning:
    """Step ``2 / (m + L)`` and rate ``(k - 1) / (k + 1)``, for eigenvalues from ``m`` to ``L``."""
    m, L = _spectrum(m, L)
    return Tuning(2 / (m + L), 0.0, (L - m) / (L + m))


def heavy_ball(m: float, L: float) -> Tuning:
    """Rate ``r = (sqrt k - 1) / (sqrt k + 1)``, step ``(1 + r)^2 / L`` and momentum ``r^2``.

    These are best for a quadratic with eigenvalues from ``m`` to ``L``.
    """
    m, L = _spectrum(m, L)
    rate = (math.sqrt(L) - math.sqrt(m)) / (math.sqrt(L) + math.sqrt(m))
    return Tuning((1 + rate) ** 2 / L, rate**2, rate)


def convex_bound(L: float, distance: float, steps: int) -> float:
    """``L distance^2 / (2 steps)``: the most that a convex loss's gap can be, at step ``1 / L``.

    ``distance`` is that from the start to the optimum.
    """
    return (
        checks.number("L", L, positive=True)
        * checks.number("distance", distance) ** 2
        / (2 * checks.count("steps", steps))
    )


def strongly_convex_bound(m: float, L: float, first_gap: float, steps: int) -> float:
    """``(1 - m / L)^steps first_gap``: the most that the gap can be, at step ``1 / L``."""
    m, L = _spectrum(m, L)
    return (1 - m / L) ** checks.count("steps", steps, least=0) * checks.number("first_gap", first_gap)


def observed_convergence(errors: Sequence[float] | Tensor, floor: float | None = None) -> Convergence:
    """Fit ``log error[t + 1]`` to ``log error[t]`` over the end of a run.

    The end is the iterates in the last two thirds of the digits gained, and at least three.

    Args:
        errors: each iterate's distance from the solution.
        floor: errors from the first at or below this are rounding, and are left out. The
            default is 1e-14 of the largest.
    """
    values = [abs(float(error)) for error in errors]
    floor = 1e-14 * max(values, default=0.0) if floor is None else floor
    logs = [
        math.log(v) for v in values[: next((i for i, v in enumerate(values) if not v > floor), len(values))]
    ]
    if len(set(logs[:-1])) < 2:
        raise ValueError("errors must hold at least three different values above the floor")
    threshold = max(logs) - (max(logs) - logs[-1]) / 3
    first = max((index for index, value in enumerate(logs) if value > threshold), default=0)
    tail = logs[min(first, len(logs) - 3) :]
    order, level = statistics.linear_regression(tail[:-1], tail[1:])
    if abs(order - 1) < 0.05:  # the intercept is very sensitive to a slope that is really 1
        level = (tail[-1] - tail[0]) / (len(tail) - 1)
    return Convergence(order, math.exp(level))


def curvature(closure: Closure, params: Iterable[Tensor] | None = None, steps: int = 100) -> Curvature:
    """Estimate ``m`` and ``L`` at the current parameters, by Lanczos's method.

    It takes ``steps`` Hessian-vector products and as many vectors of memory. The estimates lie
    inside the true range, and are exact once ``steps`` reaches the number of unknowns.

    Args:
        closure: any closure that an optimiser takes, or an objective.
        params: the parameters. Left out: the objective's.
        steps: the most products to take.
    """
    with _hessian_at(closure, params) as (point, hessian):
        values = lanczos(hessian.multiply, generic_vector(point.x), checks.count("steps", steps))
    m, L = values[0].item(), values[-1].item()
    return Curvature(m, L, L / m if m > 0 else math.inf)


def classify(
    closure: Closure, params: Iterable[Tensor] | None = None, tolerance: float = 1e-3
) -> Classification:
    """Say what kind of point the current parameters are.

    The kind is ``"minimum"``, ``"maximum"``, ``"saddle"``, ``"degenerate"`` (an eigenvalue is
    zero, so second derivatives cannot tell) or ``"not stationary"``.

    Args:
        closure: any closure that an optimiser takes, or an objective.
        params: the parameters. Left out: the objective's.
        tolerance: a point is stationary if Newton's step is under this share of ``max(1, |x|)``.
    """
    with _hessian_at(closure, params) as (point, hessian):
        size = len(point.x)
        checks.matrix_fits("classify", size, size, point.x.dtype, checks.MAX_BYTES, "Use curvature.")
        values, vectors = torch.linalg.eigh(hessian.dense())
    zero = 16 * size * torch.finfo(values.dtype).eps * values.abs().max()
    rising, falling = (values > zero).sum().item(), (values < -zero).sum().item()
    reach = tolerance * max(1.0, point.x_norm) * values.abs().clamp(min=zero / tolerance)
    if (vectors.T.mv(point.gradient).abs() > reach).any():
        kind = "not stationary"
    elif rising and falling:
        kind = "saddle"
    else:
        kind = "minimum" if rising == size else "maximum" if falling == size else "degenerate"
    return Classification(kind, values, vectors)


@contextlib.contextmanager
def _hessian_at(closure: Closure, params: Any) -> Iterator[tuple[Point, Hessian]]:
    """The parameters and their ``.grad`` are left as they were."""
    if params is None:
        if not isinstance(closure, nn.Module):
            raise ValueError("params is needed unless closure is an objective")
        params = closure.parameters()
    vector = FlatVector(p for p in ([params] if isinstance(params, Tensor) else params) if p.requires_grad)
    context = ClosureContext(vector.device, False)
    problem = SecondOrderProblem(ProblemSpec(vector, closure, context))
    x, gradients = vector.read(), [parameter.grad for parameter in vector.parameters]
    with context.of_optimizer():
        try:
            point = problem.start(x)
            if not point.finite:
                raise ValueError("closure gives a NaN or infinite loss or gradient at these parameters")
            yield point, problem.hessian(point)
        finally:
            vector.write(x)
            for parameter, gradient in zip(vector.parameters, gradients, strict=True):
                parameter.grad = gradient


def _spectrum(m: float, L: float) -> tuple[float, float]:
    m, L = checks.number("m", m, positive=True), checks.number("L", L, positive=True)
    if m > L:
        raise ValueError(f"m must be at most L, got m={m} and L={L}")
    return m, L
