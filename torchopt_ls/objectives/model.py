"""What the library's statistical models share: they remember how their last fit ended."""

from __future__ import annotations

import hashlib
import warnings
from dataclasses import dataclass

from ..core.objective import Objective
from ..core.records import Result, depth_of_caller


@dataclass(frozen=True)
class LastFit:
    """``note`` is empty if all was well. It holds while the parameters have this ``digest``."""

    note: str = ""
    digest: bytes = b""


class Model(Objective):
    last_fit: LastFit | None = None

    def finished(self, result: Result, notes: tuple[str, ...] = ()) -> None:
        failure = [] if result.converged else [f"The fit ended with {result.status.name}. {result.message}"]
        note = " ".join(failure or notes)
        self.last_fit = LastFit(note, self._digest() if note else b"")

    def warn_unless_fitted(self) -> None:
        """Parameters that an optimiser has moved, or that were loaded, count as fitted."""
        if self.last_fit is None and not any(parameter.any() for parameter in self.parameters()):
            message = f"This {type(self).__name__} is not fitted: its parameters are all 0. Call fit first."
            warnings.warn(message, UserWarning, stacklevel=depth_of_caller())

    def fit_notes(self) -> list[str]:
        """What a summary should say of the fit."""
        last = self.last_fit
        return [last.note] if last and last.note and last.digest == self._digest() else []

    def _digest(self) -> bytes:
        """In float32, so that a change of dtype is no change."""
        parts = (parameter.detach().float().cpu().numpy().tobytes() for parameter in self.parameters())
        return hashlib.sha256(b"".join(parts)).digest()
