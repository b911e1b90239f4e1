"""Starts the step rule, and tests that the closure is one that it can work with."""

from __future__ import annotations

from collections.abc import Callable

from .rule import StepRule
from .start import VISIBLE

NO_DESCENT = (
    "step() did not move: no rate lowers the loss along the update. The closure must compute the loss "
    "afresh from the parameters, and the gradient must be that loss's."
)
UNREPEATABLE = (
    "Two calls of the closure at the same parameters gave different losses, so the rate cannot be measured. "
    "Draw the batch, and any noise from a generator of your own, outside the closure."
)


def first_search(
    rule: StepRule,
    phi: Callable[[float], float],
    loss: float,
    guess: float,
    eps: float,
    warn: Callable[[str], None],
) -> float:
    """Returns the first rate, or 0 if there is none. A ``guess`` of 0 means that the update is zero."""
    if not guess:
        return 0.0
    if abs(phi(guess) - phi(guess)) > VISIBLE * abs(loss):
        warn(UNREPEATABLE)
    if not rule.begin(phi, loss, guess, eps):
        warn(NO_DESCENT)
    return rule.rate
