"""The function along a line, as a search sees it, and the tests that all searches share."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

# A loss that went through a cancellation moves in jumps far above its estimated noise,
# so an exactly unchanged value is distrusted over a wider range than a changed one.
QUANTISED_RANGE = 1e6
# Once a longer step has been refused, a sound slope must have risen by about this share.
LEAST_FLATTENING = 0.01


@dataclass(slots=True)
class Trial:
    """``phi(step)`` and, once it is known, ``phi'(step)``. ``point`` belongs to the caller."""

    step: float
    value: float
    slope: float = math.nan
    point: Any = None

    @property
    def finite(self) -> bool:
        return math.isfinite(self.value)


class Line(ABC):
    """``phi(a) = f(x + a d)``, with the rounding error ``noise`` of its values.

    Attributes:
        longest: no trial may be longer.
        familiar: up to this length, steps are no longer than some that were already accepted.
        highest: a value above this is a rise, however large the noise.
    """

    familiar = 0.0
    highest = math.inf

    def __init__(self, value: float, slope: float, noise: float, longest: float = math.inf) -> None:
        self.origin = Trial(0.0, value, slope)
        self.noise = noise
        self.longest = longest

    @abstractmethod
    def at(self, step: float, *, slope: bool = True) -> Trial:
        """Evaluate. A trial whose slope is not finite has the value NaN."""

    @abstractmethod
    def can_try(self, distance: float) -> bool:
        """Whether a trial this far from a known one is affordable and a different point."""

    def add_slope(self, trial: Trial) -> None:  # noqa: B027 (most lines always have the slope)
        """Fill in the slope of the latest trial, if it was put off."""

    def restrain(self, step: float, reached: float) -> float:
        """``step``, or a shorter one past ``reached`` that is safer to try first."""
        return step

    def blurred(self, trial: Trial) -> bool:
        """Whether rounding hides the change in value, so that only slopes can judge it."""
        change = abs(trial.value - self.origin.value)
        expected = -trial.step * self.origin.slope
        allowance = QUANTISED_RANGE if change == 0 else 4.0
        return change <= self.noise and expected <= allowance * self.noise and trial.value <= self.highest

    def change(self, trial: Trial) -> float:
        """``phi(step) - phi(0)``: from the values, or by the trapezium rule where they are blurred.

        Sufficient decrease on this figure is Hager and Zhang's approximate Wolfe condition.
        """
        if not self.blurred(trial):
            return trial.value - self.origin.value
        self.add_slope(trial)
        return trial.step * (self.origin.slope + trial.slope) / 2

    def decreases(self, trial: Trial, c1: float) -> bool:
        """The Armijo condition. With ``c1 = 0`` any decrease will do, but an equal value will not."""
        if not trial.finite:
            return False
        return self.change(trial) <= c1 * trial.step * self.origin.slope if c1 else self.change(trial) < 0

    def unconfirmed(self, trial: Trial) -> bool:
        """Whether a shortened step shows neither a lower value nor a flatter slope.

        That is how a wrong gradient looks once the step is short enough to hide the rise.
        """
        steep = trial.slope < (1 - LEAST_FLATTENING) * self.origin.slope
        return steep and self.blurred(trial) and trial.value >= self.origin.value


class FunctionLine(Line):
    """A line from ``phi(step) -> (value, slope)``, to replay a search without a model."""

    def __init__(self, phi: Callable[[float], tuple[float, float]], noise: float = 0.0) -> None:
        super().__init__(*phi(0.0), noise)
        self.phi = phi
        self.trials: list[Trial] = []

    def at(self, step: float, *, slope: bool = True) -> Trial:
        value, derivative = self.phi(step)
        self.trials.append(Trial(step, value if math.isfinite(derivative) else math.nan, derivative))
        return self.trials[-1]

    def can_try(self, distance: float) -> bool:
        return distance > 0


class LineSearch(ABC):
    """The base class of the line searches, which choose how far to go along a direction.

    A search keeps no state between calls, so several optimisers can share one.

    Examples:
        >>> import torchopt_ls as tls
        >>> isinstance(tls.StrongWolfe(), tls.LineSearch)
        True
    """

    c1: float

    @abstractmethod
    def __call__(self, line: Line, step: float) -> Trial | None:
        """Search from the first trial ``step``. Returns the accepted trial, or ``None``."""


def require_fraction(name: str, value: float, zero: bool = False) -> None:
    if not isinstance(value, int | float) or not (0 < value < 1 or (zero and value == 0)):
        span = "be at least 0 and below 1" if zero else "lie strictly between 0 and 1"
        raise ValueError(f"{name} must {span}, got {value!r}")
