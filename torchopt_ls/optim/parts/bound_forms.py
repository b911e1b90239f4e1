"""Reading ``bounds``, in our own form and in SciPy's."""

from __future__ import annotations

import math
import reprlib
import warnings
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core import groups
from ...core.evaluation.regions import Box, Region
from ...core.records import depth_of_caller
from ...core.vector import FlatVector, pieces_of

AMBIGUOUS = (
    "With two unknowns, bounds={bounds!r} is read as (lower bounds, upper bounds), which {fault}. If you "
    "meant a pair for each unknown, as in SciPy, write bounds={meant!r}."
)


def checked_bounds(bounds: Any, parameters: list[Tensor]) -> tuple[Any, Any] | None:
    """``(low, high)`` as floats or private tensors that fit ``parameters``."""
    if bounds is None:
        return None
    if any(parameter.is_complex() for parameter in parameters):
        raise ValueError("bounds are not supported for complex parameters")
    low, high = _sides(bounds, sum(parameter.numel() for parameter in parameters))
    low, high = _plain(low, -math.inf), _plain(high, math.inf)
    for lower, upper in zip(_pieces(low, parameters), _pieces(high, parameters), strict=True):
        if not ((lower <= upper) & (lower < math.inf) & (upper > -math.inf)).all():
            raise ValueError("bounds need low <= high in every entry, with a finite value between and no NaN")
    return low, high


def box_of(param_groups: groups.Groups, vector: FlatVector) -> Region:
    if all(group["bounds"] is None for group in param_groups):
        return Region()
    sides = []
    for side, absent in enumerate((-math.inf, math.inf)):
        pieces: dict[Tensor, Tensor] = {}
        for group in param_groups:
            bound = absent if group["bounds"] is None else group["bounds"][side]
            pieces.update(zip(group["params"], _pieces(bound, group["params"]), strict=True))
        sides.append(vector.flatten([pieces[parameter] for parameter in vector.parameters]))
    return Box(*sides)


def _sides(bounds: Any, unknowns: int) -> tuple[Any, Any]:
    """The lower and the upper bounds, from any of the three forms."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return _squeezed(bounds.lb), _squeezed(bounds.ub)
    if isinstance(bounds, np.ndarray | Tensor) and bounds.shape == (unknowns, 2):
        bounds = bounds.tolist()
    listed = isinstance(bounds, tuple | list)
    if listed and len(bounds) == unknowns and all(map(_is_pair, bounds)):
        lows = [-math.inf if low is None else float(low) for low, _ in bounds]
        highs = [math.inf if high is None else float(high) for _, high in bounds]
        # Only SciPy's form has None within a pair.
        if unknowns != 2 or any(end is None for pair in bounds for end in pair):
            return lows, highs
        _warn_if_misread(bounds, lows, highs)
    if not listed or len(bounds) != 2:
        raise ValueError(
            f"bounds must be (low, high), a pair for each of the {unknowns} unknowns, or an object with "
            f"lb and ub, got {reprlib.repr(bounds)}"
        )
    return bounds[0], bounds[1]


def _squeezed(side: Any) -> Any:
    """SciPy keeps a single number as an array of one."""
    return side.item() if isinstance(side, np.ndarray) and side.size == 1 else side


def _is_pair(entry: Any) -> bool:
    if isinstance(entry, np.ndarray | Tensor):
        return entry.shape == (2,)
    return isinstance(entry, tuple | list) and len(entry) == 2 and all(map(_is_end, entry))


def _is_end(value: Any) -> bool:
    return value is None or isinstance(value, Real) or getattr(value, "shape", None) == ()


def _warn_if_misread(bounds: Any, lows: list[float], highs: list[float]) -> None:
    """``lows`` and ``highs`` are the other reading of two pairs."""
    if not (lows[0] < highs[0] and lows[1] < highs[1]):
        return
    if lows[0] > lows[1] or highs[0] > highs[1]:
        fault = "puts a lower bound above its upper one"
    elif lows[0] == lows[1] or highs[0] == highs[1]:
        fault = "fixes an unknown"
    else:
        return
    message = AMBIGUOUS.format(bounds=bounds, fault=fault, meant=(lows, highs))
    warnings.warn(message, UserWarning, stacklevel=depth_of_caller())


def _plain(bound: Any, absent: float) -> float | Tensor:
    if bound is None or isinstance(bound, int | float):
        return absent if bound is None else float(bound)
    if isinstance(bound, Tensor):
        return bound.detach().clone()
    try:
        return torch.tensor(bound, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"bounds must hold numbers, tensors or None, got {bound!r}") from error


def _pieces(bound: float | Tensor, parameters: list[Tensor]) -> list[Tensor]:
    """The bound in each parameter's shape: broadcast to each, or split among them."""
    if not isinstance(bound, Tensor):
        bound = torch.tensor(bound, dtype=torch.float64, device="cpu")
    sizes = [parameter.numel() for parameter in parameters]
    if bound.shape == (sum(sizes),):
        parts = [part.view(p.shape) for part, p in zip(pieces_of(bound, sizes), parameters, strict=True)]
    else:
        try:
            parts = [bound.expand(parameter.shape) for parameter in parameters]
        except RuntimeError as error:
            raise ValueError(
                f"bounds of shape {tuple(bound.shape)} neither broadcast to every parameter of "
                f"their group nor list all its {sum(sizes)} entries"
            ) from error
    return [part.to(p.dtype).to(p.device) for part, p in zip(parts, parameters, strict=True)]
