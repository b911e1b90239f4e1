"""The user's closure, called in the surroundings that it expects."""

from __future__ import annotations

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..randomness import RandomState
from ..records import depth_of_caller
from ..vector import widest_dtype

Closure = Callable[[], Any]

EXAMPLE = """
    def closure():
        optimizer.zero_grad()
        loss = criterion(model(x), y)
        loss.backward()
        return loss

    optimizer.step(closure)
"""
MISSING_CLOSURE = (
    f"{{name}} re-evaluates the loss, so it needs a closure:\n{EXAMPLE}\n"
    "A GradScaler cannot pass one on: drop the scaler, and use torch.autocast with bfloat16."
)
NO_GRADIENT = (
    "closure gave no gradient for any parameter. Call loss.backward() in it, or return "
    f"a loss that depends on the parameters and is not detached:\n{EXAMPLE}"
)


class StaleLossError(ValueError, RuntimeError):
    """The closure is a bad argument, and autograd raises ``RuntimeError`` for it."""

    def __str__(self) -> str:
        return (
            "closure uses a loss, or a part of one, that was computed outside it. The optimiser calls it "
            f"at new parameters, so it must run the forward pass each time:\n{EXAMPLE}"
        )

    @staticmethod
    def explains(error: Exception) -> bool:
        return isinstance(error, RuntimeError) and "through the graph a second time" in str(error)


class ClosureContext:
    """Gives the closure grad mode and the caller's autocast, and keeps both from the optimiser.

    With ``replay_random`` every call starts from the same random state, so the streams end
    where a single call would have left them. With ``may_replay`` it can be set after the first call.
    """

    def __init__(
        self, device: torch.device, replay_random: bool, may_replay: bool = False, beyond_torch: bool = False
    ) -> None:
        self.device, self.replay_random = device, replay_random
        kind = device.type
        self.autocast = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        keeps_state = replay_random or may_replay
        self.random_state = RandomState([device], beyond_torch=beyond_torch) if keeps_state else None

    @contextlib.contextmanager
    def of_optimizer(self) -> Iterator[None]:
        with torch.no_grad(), self._autocast(False):
            yield

    def call(self, closure: Closure) -> Any:
        if self.replay_random and self.random_state is not None:
            self.random_state.restore()
        # Autocast keeps its low-precision copies of the weights even after they are changed.
        torch.clear_autocast_cache()
        with torch.set_grad_enabled(True):
            if not self.autocast:
                return closure()
            with self._autocast(True):
                return closure()

    def _autocast(self, enabled: bool) -> contextlib.AbstractContextManager[Any]:
        if self.autocast:
            return torch.autocast(self.device.type, enabled=enabled)
        return contextlib.nullcontext()


def no_gradient(message: str) -> ValueError:
    """The error for a result without a graph. In inference mode that is not the closure's fault."""
    if torch.is_inference_mode_enabled():
        message = (
            "Autograd records nothing under torch.inference_mode(), so the closure has no gradient. Make the "
            "parameters and run the optimiser within torch.inference_mode(False), or use torch.no_grad(). In "
            "Lightning, give Trainer(inference_mode=False)."
        )
    return ValueError(message)


def as_loss(returned: Any, device: torch.device) -> Tensor:
    """What the closure returned, as a real scalar tensor."""
    if not isinstance(returned, Tensor):
        returned = _as_tensor(returned)
    if returned.numel() != 1:
        raise ValueError(
            f"closure must return one number, got shape {tuple(returned.shape)}. Sum it, or give "
            "residuals to LevenbergMarquardt."
        )
    if returned.is_complex():
        raise ValueError("closure must return a real loss, got a complex one")
    if returned.device == device and returned.is_floating_point():
        return returned
    coarse = returned.is_floating_point() and returned.dtype != torch.float64
    return returned.to(device, returned.dtype if coarse else widest_dtype(device))


def _as_tensor(number: Any) -> Tensor:
    if isinstance(number, np.ndarray | np.generic) and number.dtype.kind in "iuf":
        return torch.tensor(number, device="cpu")
    if isinstance(number, Real):
        return torch.tensor(float(number), dtype=torch.float64, device="cpu")
    raise TypeError(f"closure must return the loss, got {type(number).__name__}")


def note_trial(error: Exception) -> None:
    """Tell the user that the closure failed at a point of the optimiser's choosing."""
    note = (
        "The closure raised this at a trial point, and the parameters are back at the last accepted one. "
        f"To shorten such steps instead, pass recover_from=({type(error).__name__},) to the optimiser, "
        "or limit them with max_step."
    )
    notes = vars(error).setdefault("__notes__", [])  # as `add_note` does from Python 3.11
    if note in notes:
        return
    notes.append(note)
    if sys.version_info < (3, 11):  # whose tracebacks do not show notes
        _show_note(error, note)


def _show_note(error: Exception, note: str) -> None:
    if error.args == (str(error),):
        error.args = (f"{error}\n{note}",)
    else:  # its arguments are more than a message, and a handler may need them
        warnings.warn(f"{type(error).__name__}: {note}", UserWarning, stacklevel=depth_of_caller())
