"""Bisection, the secant method and Newton-Raphson, for one unknown."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core import checks
from ..core.criteria import compare
from ..core.records import Status, warn_unless_converged
from .result import RootResult

Function = Callable[[Tensor], Any]
# Halvings of a step that leaves the domain or raises the residual.
MAX_HALVINGS = 60


class Equation:
    """``f(x) = 0``, or ``f'(x) = 0``, on floats. It counts calls and builds the result."""

    def __init__(
        self, function: Function, starts: dict[str, Any], stationary: bool, tolerance: float | None
    ) -> None:
        self.function, self.stationary = function, stationary
        self.tolerance = None if tolerance is None else checks.number("tolerance", tolerance)
        numbers = [_real_number(f"{name} must be", start) for name, start in starts.items()]
        self.like = next(
            (s.detach() for s in starts.values() if isinstance(s, Tensor) and s.is_floating_point()), None
        )
        self.starts = [self.rounded(number) for number in numbers]
        for name, start in zip(starts, self.starts, strict=True):
            if not math.isfinite(start):
                raise ValueError(f"{name} must be finite, got {start}")
        self.eps = torch.finfo(self.tensor(0.0).dtype).eps
        self.tiny = torch.finfo(self.tensor(0.0).dtype).tiny
        self.reach = min(1.0, max(map(abs, self.starts)) or 1.0)
        self.evaluations = 0
        self.path: list[float] = []

    def tensor(self, x: float) -> Tensor:
        if self.like is None:
            return torch.tensor(x, dtype=torch.float64, device="cpu")
        return (
            torch.tensor(x, dtype=torch.float64, device="cpu")
            .to(self.like.dtype)
            .to(self.like.device)
            .view(self.like.shape)
        )

    def rounded(self, x: float) -> float:
        return self.tensor(x).item()

    def __call__(self, x: float, with_slope: bool = False) -> tuple[float, float]:
        """The residual, and its derivative if asked. Outside the domain both are NaN."""
        self.evaluations += 1
        point = self.tensor(x).requires_grad_(self.stationary or with_slope)
        with torch.enable_grad():
            value = self.function(point)
            residual = _real_number("function must return", value)
            if self.stationary:
                value = _derivative(value, point)
                residual = value.item()
            slope = _derivative(value, point, constant_ok=self.stationary).item() if with_slope else math.nan
        return residual, slope

    def resolution(self, x: float) -> float:
        """The distance within which ``x`` counts as found."""
        return max(self.tolerance or 0.0, 2 * self.eps * self.size(x))

    def size(self, x: float) -> float:
        """Of ``x``. A root at 0 has none of its own, so the starts lend it a little. A tiny root has."""
        lent = self.eps * self.reach
        return abs(x) + (lent if abs(x) < lent and self._may_vanish_at_zero else self.tiny)

    @cached_property
    def _may_vanish_at_zero(self) -> bool:
        return not abs(self(0.0)[0]) > 0

    def result(
        self, status: Status, message: str, x: float, residual: float, slope: float = math.nan
    ) -> RootResult:
        solution = x if self.like is None else self.tensor(x)
        counts = len(self.path), self.evaluations
        return RootResult(
            status, message, abs(residual), abs(slope), *counts, x=solution, path=tuple(self.path)
        )


def _real_number(requirement: str, value: Any) -> float:
    try:
        array = value.detach() if isinstance(value, Tensor) else np.asarray(value)
        number = array.item()
    except (ValueError, RuntimeError):
        raise ValueError(
            f"{requirement} one number, got {value!r}. For a system of equations use root."
        ) from None
    if isinstance(number, complex | str | bytes) or not hasattr(number, "__float__"):
        raise ValueError(f"{requirement} a real number, got {value!r}")
    return float(number)


def _derivative(value: Any, point: Tensor, constant_ok: bool = False) -> Tensor:
    if isinstance(value, Tensor) and value.requires_grad:
        return torch.autograd.grad(value, point, create_graph=True, materialize_grads=True)[0]
    if constant_ok:
        return torch.zeros_like(point)
    raise ValueError("function must be written in torch operators, so that autograd can differentiate it")


def bisect(
    function: Function,
    a: Any,
    b: Any,
    *,
    stationary: bool = False,
    tolerance: float | None = None,
    max_iter: int = 2200,
) -> RootResult:
    """Halve an interval over which ``function`` changes sign. A pole or a jump is not called a root.

    Args:
        function: takes a scalar tensor and returns a number.
        a: one end of the interval.
        b: the other end.
        stationary: find a zero of the derivative instead, by autograd.
        tolerance: the width at which to stop. Left out: rounding.
        max_iter: the most halvings.

    Examples:
        >>> import torchopt_ls as tls
        >>> round(tls.bisect(lambda x: x**3 - 8, 0.0, 5.0).x, 9)
        2.0
    """
    equation = Equation(function, {"a": a, "b": b}, stationary, tolerance)
    ends = [(x, equation(x)[0]) for x in equation.starts]
    (_, at_a), (_, at_b) = ends
    if not (at_a <= 0 <= at_b or at_b <= 0 <= at_a):
        raise ValueError(
            f"a and b must bracket a change of sign, but the values there are {at_a:g} and {at_b:g}"
        )
    result = _halve(
        equation, sorted(ends, key=lambda end: end[1]), checks.count("max_iter", max_iter, least=0)
    )
    warn_unless_converged(result)
    return result


def _halve(equation: Equation, ends: list[tuple[float, float]], max_iter: int) -> RootResult:
    """``ends`` holds the point with the negative value, then the one with the positive."""
    jumps = []
    while True:
        x, value = min(ends, key=lambda end: abs(end[1]))
        jumps.append(ends[1][1] - ends[0][1])
        narrow, text = compare("bracket's width", abs(ends[1][0] - ends[0][0]), equation.resolution(x))
        if value == 0:
            return equation.result(Status.CONVERGED, "The residual is exactly 0.", x, value)
        # At a root the values at the ends close in as the bracket does.
        closing = jumps[-1] < max(jumps[-12:]) / 2 or jumps[-1] < equation.eps**0.5 * min(
            jumps[0], max(jumps)
        )
        if narrow and (closing or len(jumps) < 6) and jumps[-1] <= max(jumps[:6]):
            return equation.result(Status.CONVERGED, f"The {text}.", x, value)
        middle = equation.rounded(ends[0][0] / 2 + ends[1][0] / 2)
        if abs(middle - x) <= equation.eps * equation.size(x) / 2:
            message = f"The sign changes here by a jump of {jumps[-1]:.3g}: a pole or a step, not a root."
            return equation.result(Status.LINE_SEARCH_FAILED, message, x, value)
        if len(equation.path) >= max_iter:
            return equation.result(Status.MAX_ITER, f"The {text}. Raise max_iter.", x, value)
        at_middle = equation(middle)[0]
        if math.isnan(at_middle):
            return equation.result(
                Status.NON_FINITE, f"The function is NaN at {middle:g}, inside the bracket.", x, value
            )
        equation.path.append(middle)
        ends[at_middle > 0] = middle, at_middle


def secant(
    function: Function,
    x0: Any,
    x1: Any = None,
    *,
    stationary: bool = False,
    tolerance: float | None = None,
    max_iter: int = 500,
    damped: bool = True,
) -> RootResult:
    """Step to the zero of the line through the last two points. The order of convergence is 1.618.

    Args:
        function: takes a scalar tensor and returns a number.
        x0: the first start.
        x1: the second start. Left out: a point close to ``x0``.
        stationary: find a zero of the derivative instead, by autograd.
        tolerance: the step at which to stop. Left out: rounding.
        max_iter: the most iterations.
        damped: halve a step that leaves the domain or raises the residual. ``False`` gives the
            textbook recurrence, which can cycle or diverge.

    Examples:
        >>> import torchopt_ls as tls
        >>> round(tls.secant(lambda x: x**3 - 8, 1.0).x, 9)
        2.0
    """
    equation = Equation(function, {"x0": x0} if x1 is None else {"x0": x0, "x1": x1}, stationary, tolerance)
    first, second = equation.starts[0], equation.starts[-1]
    if x1 is None:
        second = equation.rounded(first + equation.eps**0.25 * (first or 1.0))
    if first == second:
        raise ValueError("x1 must differ from x0")
    result = (_iterate if damped else _recur)(
        equation, second, (first, equation(first)[0]), checks.count("max_iter", max_iter, least=0)
    )
    warn_unless_converged(result)
    return result


def newton_raphson(
    function: Function,
    x0: Any,
    *,
    stationary: bool = False,
    tolerance: float | None = None,
    max_iter: int = 500,
    damped: bool = True,
) -> RootResult:
    """``x <- x - f(x) / f'(x)``, with the derivative by autograd. The order of convergence is 2.

    Args:
        function: takes a scalar tensor and returns one, by torch operators.
        x0: the start.
        stationary: find a zero of the derivative instead.
        tolerance: the step at which to stop. Left out: rounding.
        max_iter: the most iterations.
        damped: halve a step that leaves the domain or raises the residual. ``False`` gives the
            textbook recurrence, which can cycle or diverge.

    Examples:
        >>> import torchopt_ls as tls
        >>> round(tls.newton_raphson(lambda x: x**3 - 8, 1.0).x, 9)
        2.0
    """
    equation = Equation(function, {"x0": x0}, stationary, tolerance)
    result = (_iterate if damped else _recur)(
        equation, equation.starts[0], None, checks.count("max_iter", max_iter, least=0)
    )
    warn_unless_converged(result)
    return result


def _iterate(equation: Equation, x: float, behind: tuple[float, float] | None, max_iter: int) -> RootResult:
    """Newton's iteration; with a point ``behind``, its slopes are secants."""
    exact = behind is None
    value, slope = equation(x, exact)
    if behind is not None and (behind[1] == 0 or not math.isfinite(value)):
        (x, value), behind = behind, (x, value)
    if not math.isfinite(value):
        return equation.result(Status.NON_FINITE, "The function is NaN or infinite at the start.", x, value)
    offsets = _offsets(equation, x)
    while value != 0:
        slope, step = _next_step(x, value, slope, behind)
        advice = "Try another start, or bisect."
        if ending := _ending(equation, (x, value, slope), step, behind, max_iter, advice):
            return ending
        better = _damped(equation, x, value, step, exact)
        if better is not None:
            behind = None if exact else (x, value)
            x, value, slope = better
            equation.path.append(x)
            offsets = _offsets(equation, x)
        elif not exact and offsets:
            nearby = equation.rounded(x + offsets.pop(0))
            behind = nearby, equation(nearby)[0]
        else:
            return _stuck(equation, x, value, slope, step)
    return equation.result(Status.CONVERGED, "The residual is exactly 0.", x, value, slope)


def _recur(equation: Equation, x: float, behind: tuple[float, float] | None, max_iter: int) -> RootResult:
    """The same iteration with every step taken in full."""
    exact = behind is None
    value, slope = equation(x, exact)
    if not math.isfinite(value) or (behind is not None and not math.isfinite(behind[1])):
        return equation.result(Status.NON_FINITE, "The function is NaN or infinite at the start.", x, value)
    while value != 0:
        slope, step = _next_step(x, value, slope, behind)
        if ending := _ending(equation, (x, value, slope), step, behind, max_iter, "Try damped=True."):
            return ending
        trial = equation.rounded(x + step)
        at_trial, slope_there = (
            equation(trial, exact) if math.isfinite(trial) and trial != x else (math.nan, 0.0)
        )
        if not abs(at_trial) < abs(value) and _is_local(equation, x, behind):
            moved = step if behind is None or slope else x - behind[0]  # two equal values give no slope
            if (stuck := _stuck(equation, x, value, slope, moved)).converged:
                return stuck
        if not math.isfinite(at_trial):
            status = Status.LINE_SEARCH_FAILED if trial == x else Status.NON_FINITE
            message = f"This is not a root, and the step from here leads to {trial:g}, which cannot be used."
            return equation.result(status, f"{message} Try damped=True.", x, value, slope)
        x, value, slope, behind = trial, at_trial, slope_there, None if exact else (x, value)
        equation.path.append(x)
    return equation.result(Status.CONVERGED, "The residual is exactly 0.", x, value, slope)


def _next_step(
    x: float, value: float, slope: float, behind: tuple[float, float] | None
) -> tuple[float, float]:
    """The slope to use, and the step to the zero of that line."""
    slope = slope if behind is None else (value - behind[1]) / (x - behind[0])
    return slope, -value / slope if slope else math.inf


def _ending(
    equation: Equation,
    point: tuple[float, float, float],
    step: float,
    behind: tuple[float, float] | None,
    max_iter: int,
    advice: str,
) -> RootResult | None:
    """The result, if ``step`` is too small to take or no iterations are left."""
    x, _, slope = point
    small, text = compare("next step", abs(step), equation.resolution(x))
    if small and math.isfinite(slope) and _is_local(equation, x, behind):
        return equation.result(Status.CONVERGED, f"The {text}.", *point)
    if len(equation.path) >= max_iter:
        return equation.result(Status.MAX_ITER, f"The {text}. {advice}", *point)
    return None


def _is_local(equation: Equation, x: float, behind: tuple[float, float] | None) -> bool:
    """A secant over a long stretch says little about the slope here."""
    return behind is None or abs(x - behind[0]) <= max(
        1e3 * equation.resolution(x), equation.eps**0.25 * abs(x)
    )


def _offsets(equation: Equation, x: float) -> list[float]:
    """Where a secant that failed takes a new second point. Across a double root it slopes the wrong way."""
    near = 100 * equation.resolution(x)
    far = max(near, equation.eps**0.5 * abs(x))
    return [far, -far, near, -near]


def _damped(
    equation: Equation, x: float, value: float, step: float, exact: bool
) -> tuple[float, float, float] | None:
    for _ in range(MAX_HALVINGS):
        trial = equation.rounded(x + step)
        if trial == x or not math.isfinite(trial):
            break
        at_trial, slope = equation(trial, exact)
        if abs(at_trial) < abs(value):
            return trial, at_trial, slope
        step /= 2
    return None


def _stuck(equation: Equation, x: float, value: float, slope: float, step: float) -> RootResult:
    close, text = compare(
        "next step", abs(step), equation.eps**0.5 * (abs(x) + equation.eps**0.25 * equation.reach)
    )
    if close and math.isfinite(slope):
        return equation.result(
            Status.PRECISION_LIMIT, f"Rounding hides the rest: the {text}.", x, value, slope
        )
    message = (
        f"This is not a root: the residual is {value:.3g}, and its slope {slope:.3g} leads to no less. "
        "Try another start, or bisect."
    )
    return equation.result(Status.LINE_SEARCH_FAILED, message, x, value, slope)
