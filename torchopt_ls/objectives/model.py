"""What the library's statistical models share: they remember how their last fit ended."""

from __future__ import annotations

import hashlib
import warnings
from dataclasses import dataclass

import torch
from torch import nn

from ..core.objective import Objective
from ..core.records import Result, depth_of_caller
from .own_loss import OwnLoss

OWN_LOSS = "The errors and statistics are those of the library's loss, and not of this model's own forward."


@dataclass(frozen=True)
class LastFit:
    """``note`` is empty if all was well. It holds while the parameters have this ``digest``."""

    note: str = ""
    digest: bytes = b""


class Model(Objective):
    last_fit: LastFit | None = None

    @property
    def has_own_loss(self) -> bool:
        """Whether the user has replaced the loss. The analytic shortcuts then describe another one."""
        library = __name__.rpartition(".")[0]
        methods = self.forward, self.smooth_loss
        return any(
            not getattr(each, "__module__", "").startswith((library, Objective.__module__))
            for each in methods
        )

    def as_minimised(self) -> Objective:
        return OwnLoss(self) if self.has_own_loss else self

    def finished(self, result: Result, notes: tuple[str, ...] = ()) -> None:
        failure = [] if result.converged else [f"The fit ended with {result.status.name}. {result.message}"]
        note = " ".join(failure or notes)
        self.last_fit = LastFit(note, self._digest() if note else b"")

    def prepare_to_fit(self) -> None:
        """Refuse parameters that are too coarse, and replace any that inference mode has made read-only."""
        for name, parameter in self.named_parameters():
            if parameter.dtype not in (torch.float32, torch.float64):
                raise ValueError(
                    f"objective has its {name} in {parameter.dtype}, which is too coarse to fit. To keep "
                    "X in half precision, build the model from such an X, and do not call half() on it."
                )
        with torch.inference_mode(False), torch.no_grad():
            for name, tensor in self.state_dict(keep_vars=True).items():
                if tensor.is_inference() and "." not in name:
                    is_parameter = isinstance(tensor, nn.Parameter)
                    copy = tensor.clone()
                    setattr(self, name, nn.Parameter(copy, tensor.requires_grad) if is_parameter else copy)

    def warn_unless_fitted(self) -> None:
        """Parameters that an optimiser has moved, or that were loaded, count as fitted."""
        if self.last_fit is None and not any(parameter.any() for parameter in self.parameters()):
            message = f"This {type(self).__name__} is not fitted: its parameters are all 0. Call fit first."
            warnings.warn(message, UserWarning, stacklevel=depth_of_caller())

    def fit_notes(self) -> list[str]:
        """What a summary should say of the fit."""
        last = self.last_fit
        notes = [last.note] if last and last.note and last.digest == self._digest() else []
        return notes + [OWN_LOSS] * self.has_own_loss

    def _digest(self) -> bytes:
        """Hash the parameters in float32, so that a change of dtype is no change."""
        parts = (parameter.detach().float().cpu().numpy().tobytes() for parameter in self.parameters())
        return hashlib.sha256(b"".join(parts)).digest()
