"""Searches that bracket a step with enough decrease and a flat enough slope."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .interpolation import cubic_minimum, quadratic_minimum, secant_minimum
from .line import Line, LineSearch, Trial, require_fraction

# Enough to bisect down to float64's last bit, which a kink needs.
MAX_TRIALS = 70
# Past the lengths that the run has already taken, an extrapolation grows the step by at most this.
GROWTH = 4.0
# Where the slopes point to a minimum, they are followed this far.
TRUSTED_GROWTH = 10.0
# Moré and Thuente's guard: bisect unless two trials cut the bracket to this share.
SLOW_ZOOM = 0.66


@dataclass(frozen=True)
class WolfeSearch(LineSearch):
    c1: float = 1e-4
    c2: float = 0.9

    def __post_init__(self) -> None:
        require_fraction("c1", self.c1, zero=True)
        require_fraction("c2", self.c2)
        if self.c1 >= self.c2:
            raise ValueError(f"c1 must be below c2, got c1={self.c1} and c2={self.c2}")


@dataclass(frozen=True)
class StrongWolfe(WolfeSearch):
    """Find ``a`` with ``phi(a) <= phi(0) + c1 a phi'(0)`` and ``|phi'(a)| <= c2 |phi'(0)|``.

    It brackets such a step and zooms in by cubics. Where there is none (a kink, a bound, a
    spent budget) it returns the lowest trial that meets the first condition.

    Args:
        c1: a step must achieve this share of the decrease that the slope predicts. With 0, any
            decrease will do.
        c2: the share of the first slope that may remain. Smaller is more exact.

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition (2006), section 3.5.

    Examples:
        >>> import torchopt_ls as tls
        >>> problem = tls.functions.Rosenbrock()
        >>> tls.BFGS(problem.parameters(), line_search=tls.StrongWolfe(c2=0.5)).solve(problem).converged
        True
    """

    def __call__(self, line: Line, step: float) -> Trial | None:
        behind = low = line.origin
        high: Trial | None = None
        widths = [math.inf, math.inf]
        step = min(step, line.longest)
        for count in range(1, MAX_TRIALS + 1):
            if not line.can_try(abs(step - low.step)):
                break
            trial = line.at(step)
            if not line.decreases(trial, self.c1) or trial.value > low.value + line.noise:
                high = trial
            elif abs(trial.slope) <= -self.c2 * line.origin.slope:
                return trial
            else:
                if (trial.slope > 0) == (trial.step > low.step):
                    high = low
                behind, low = low, trial
            if high is None:
                step = line.restrain(min(_extrapolate(line, behind, low, count), line.longest), low.step)
                continue
            if _contradicts(line, low, high):
                break
            widths.append(abs(high.step - low.step))
            slow = widths[-1] > SLOW_ZOOM * widths[-3]
            step = _split(low, high, count) if slow else _zoom(line, low, high, count)
            if step in (low.step, high.step):
                break
        return _best_effort(line, low)


@dataclass(frozen=True)
class Exact(StrongWolfe):
    """Minimise along the line: stop where ``|phi'(a)| <= c2 |phi'(0)|``, or at rounding.

    Args:
        c1: a step must achieve this share of the decrease that the slope predicts. With 0, any
            decrease will do.
        c2: the share of the first slope that may remain.

    Examples:
        >>> import torchopt_ls as tls
        >>> problem = tls.functions.Rosenbrock()
        >>> tls.BFGS(problem.parameters(), line_search=tls.Exact()).solve(problem).converged
        True
    """

    c1: float = 1e-12
    c2: float = 1e-10


@dataclass(frozen=True)
class WeakWolfe(WolfeSearch):
    """Find ``a`` with ``phi(a) <= phi(0) + c1 a phi'(0)`` and ``phi'(a) >= c2 phi'(0)``.

    It extrapolates, then bisects. The slope may jump, so this suits losses with kinks.

    Args:
        c1: a step must achieve this share of the decrease that the slope predicts. With 0, any
            decrease will do.
        c2: the share of the first slope that may remain.

    References:
        Lewis and Overton, Nonsmooth optimization via quasi-Newton methods (2013).

    Examples:
        >>> import torchopt_ls as tls
        >>> problem = tls.functions.Rosenbrock()
        >>> tls.BFGS(problem.parameters(), line_search=tls.WeakWolfe()).solve(problem).converged
        True
    """

    def __call__(self, line: Line, step: float) -> Trial | None:
        low = line.origin
        high: Trial | None = None
        step = min(step, line.longest)
        for count in range(1, MAX_TRIALS + 1):
            if not line.can_try(step - low.step):
                break
            trial = line.at(step)
            if not line.decreases(trial, self.c1):
                high = trial
            elif trial.slope >= self.c2 * line.origin.slope:
                return trial
            else:
                low = trial
            if high is None:
                step = line.restrain(min(step * 2.0**count, _farthest(line, low, count), line.longest), step)
            elif _contradicts(line, low, high):
                break
            else:
                step = _split(low, high, count)
        return _best_effort(line, low)


def _farthest(line: Line, low: Trial, count: int) -> float:
    return max(GROWTH * low.step, min(low.step * 10.0 ** min(count, 4), line.familiar))


def _extrapolate(line: Line, behind: Trial, low: Trial, count: int) -> float:
    farthest, step = _farthest(line, low, count), secant_minimum(behind, low)
    return max(step, 1.1 * low.step) if step <= max(farthest, TRUSTED_GROWTH * low.step) else farthest


def _zoom(line: Line, low: Trial, high: Trial, count: int) -> float:
    # A rise that neither slope begins to explain is a penalty for leaving the domain, and no guide.
    explained = abs(high.step - low.step) * (abs(low.slope) + abs(high.slope)) + abs(low.value)
    if not high.finite or high.value - low.value > 1e4 * explained:
        return _split(low, high, count)
    if abs((high.step - low.step) * low.slope) <= 100 * line.noise:
        step = secant_minimum(low, high)
    else:
        step, parabola = cubic_minimum(low, high), quadratic_minimum(low, high)
        # Against a steep wall the cubic stays too far out and the parabola too far in.
        if high.value > low.value and abs(step - low.step) > abs(parabola - low.step):
            step = (step + parabola) / 2
    inside = min(low.step, high.step) < step < max(low.step, high.step)
    return step if inside else _split(low, high, count)


def _split(low: Trial, high: Trial, count: int) -> float:
    """Bisect, on a log scale while even the size of the step is unknown."""
    near, far = sorted((low.step, high.step))
    if near == 0:
        return far / 2.0 ** max(1, count - 3)
    return math.sqrt(near) * math.sqrt(far) if far > 16 * near else (near + far) / 2


def _contradicts(line: Line, low: Trial, high: Trial) -> bool:
    """Whether values rise where slopes fall, over a bracket that rounding hides anyway."""
    falling = high.step > low.step and high.slope < 0
    return falling and -high.step * line.origin.slope <= 8 * line.noise


def _best_effort(line: Line, low: Trial) -> Trial | None:
    if low is line.origin:
        return None
    flatter = abs(low.slope) <= -0.9 * line.origin.slope
    return low if flatter or not line.blurred(low) or low.step >= line.longest else None
