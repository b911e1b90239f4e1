"""A closure that clamps the parameters in place has bounds that the optimiser was not told of."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..vector import FlatVector

CLAMP_WARNING = (
    "The closure changes the parameters, so the loss is not that of the point that was tried. If it clamps "
    "them, give bounds=(low, high) to LBFGS or LevenbergMarquardt instead; otherwise reparametrise."
)


class StartAgain(Exception):
    """The current point proves to be on or past a clamp, so its gradient was misread."""


class Clamps:
    """The bounds that the closure has been seen to enforce, in the user's units.

    They are kept in ``stored``, a dictionary in the optimiser's state.
    """

    def __init__(self, vector: FlatVector, stored: dict[str, Tensor]) -> None:
        self.vector, self.stored = vector, stored
        if not stored:
            self.forget()

    def forget(self) -> None:
        vector = self.vector
        high = torch.full((vector.size,), math.inf, dtype=vector.dtype, device=vector.device)
        self.stored.update(low=-high, high=high)

    def learn(self, tried: Tensor, current: Tensor | None) -> Tensor:
        """Where the closure left ``tried``. Raises ``StartAgain`` if a new bound touches ``current``."""
        adopted, in_user_units = self.vector.read(), self.vector.times_units
        tried, found = in_user_units(tried), in_user_units(adopted)
        low, high = self.stored["low"], self.stored["high"]
        raised, lowered = (found > tried) & (found > low), (found < tried) & (found < high)
        self.stored.update(low=torch.where(raised, found, low), high=torch.where(lowered, found, high))
        if current is not None:
            current = in_user_units(current)
            if (raised & (current <= found) | lowered & (current >= found)).any():
                raise StartAgain
        return adopted

    def project(self, x: Tensor, gradient: Tensor, maximize: bool) -> Tensor:
        """The gradient of the loss that the closure really computes: zero where it pushes into a clamp."""
        x = self.vector.times_units(x)
        blocked = torch.where((gradient > 0) != maximize, x <= self.stored["low"], x >= self.stored["high"])
        return gradient.masked_fill(blocked & gradient.isfinite(), 0)


def pushed_further(tried: Tensor, found: Tensor) -> Tensor:
    """``found``, with one edited entry pushed out again. A clamp undoes just that; a rescaling would not."""
    edits = tried - found
    return found + 2 * edits * (torch.arange(len(edits), device=edits.device) == edits.abs().argmax())
