"""Searches that only shorten the step. They need a slope at the accepted trial alone."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

from .interpolation import cubic_minimum_from_values, quadratic_minimum
from .line import Line, LineSearch, Trial, require_fraction

# At the origin every step is a new point, so rounding alone would never end a search.
SMALLEST_SHARE = 1e-60
# An interpolated trial outside this share of the last one is too near 0, or too near it.
TRUSTED_SHARE = (0.01, 0.9)


class ShrinkingSearch(LineSearch):
    def __call__(self, line: Line, step: float) -> Trial | None:
        step = min(step, line.longest)
        smallest = step * SMALLEST_SHARE
        earlier = None
        while step > smallest and line.can_try(step):
            trial = line.at(step, slope=False)
            if self.accepts(line, trial):
                line.add_slope(trial)
                if trial.finite:
                    return None if earlier and line.unconfirmed(trial) else trial
            step, earlier = self.shorten(line, earlier, trial), trial
        return None

    def accepts(self, line: Line, trial: Trial) -> bool:
        return line.decreases(trial, self.c1)

    @abstractmethod
    def shorten(self, line: Line, earlier: Trial | None, latest: Trial) -> float:
        """The next trial step, after ``latest`` and ``earlier`` were refused."""


@dataclass(frozen=True)
class Backtracking(ShrinkingSearch):
    """Shrink the step ``a`` until ``phi(a) <= phi(0) + c1 a phi'(0)`` (Armijo).

    Args:
        shrink: the factor applied to a refused step.
        c1: a step must achieve this share of the decrease that the slope predicts. With 0, any
            decrease will do.

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition (2006), section 3.1.

    Examples:
        >>> import torchopt_ls as tls
        >>> problem = tls.functions.Rosenbrock()
        >>> tls.BFGS(problem.parameters(), line_search=tls.Backtracking(shrink=0.3)).solve(problem).converged
        True
    """

    shrink: float = 0.5
    c1: float = 1e-4

    def __post_init__(self) -> None:
        require_fraction("shrink", self.shrink)
        require_fraction("c1", self.c1, zero=True)

    def shorten(self, line: Line, earlier: Trial | None, latest: Trial) -> float:
        return latest.step * self.shrink


@dataclass(frozen=True)
class Interpolating(ShrinkingSearch):
    """The Armijo condition, reached by interpolation.

    After one refusal the next trial minimises the quadratic through ``phi(0)``, ``phi'(0)``
    and the refused value; after more, the cubic through the last two. A trial too near 0 or
    the last one is replaced by half the last one.

    Args:
        c1: a step must achieve this share of the decrease that the slope predicts. With 0, any
            decrease will do.

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition (2006), section 3.5.

    Examples:
        >>> import torchopt_ls as tls
        >>> problem = tls.functions.Rosenbrock()
        >>> tls.BFGS(problem.parameters(), line_search=tls.Interpolating()).solve(problem).converged
        True
    """

    c1: float = 1e-4

    def __post_init__(self) -> None:
        require_fraction("c1", self.c1, zero=True)

    def shorten(self, line: Line, earlier: Trial | None, latest: Trial) -> float:
        if earlier is not None and earlier.finite:
            step = cubic_minimum_from_values(line.origin, earlier, latest)
        else:
            step = quadratic_minimum(line.origin, latest)
        low, high = TRUSTED_SHARE
        return step if low * latest.step <= step <= high * latest.step else latest.step / 2


@dataclass(frozen=True)
class FixedStep(ShrinkingSearch):
    """Takes the step it is given, and halves it only where the result is not finite."""

    c1: float = 0.0

    def accepts(self, line: Line, trial: Trial) -> bool:
        return trial.finite

    def shorten(self, line: Line, earlier: Trial | None, latest: Trial) -> float:
        return latest.step / 2
