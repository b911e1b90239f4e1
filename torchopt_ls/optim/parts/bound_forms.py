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
from ...core.vector import FlatVector, pieces_of, widest_dtype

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
    low, high = sides_of(bounds, sum(parameter.numel() for parameter in parameters))
    low, high = _plain(low), _plain(high)
    for lower, upper in zip(_pieces(low, parameters), _pieces(high, parameters), strict=True):
        check_order(lower, upper)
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


def sides_of(bounds: Any, unknowns: int, two_lists_are_sides: bool = False) -> tuple[Any, Any]:
    """The lower and the upper bounds, from any of the three forms. Neither is or holds ``None``.

    With two unknowns the forms look alike, and ``None`` within a pair marks SciPy's. The functions make an
    exception of a tuple of two lists.
    """
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return _squeezed(bounds.lb), _squeezed(bounds.ub)
    if isinstance(bounds, np.ndarray | Tensor) and bounds.shape == (unknowns, 2):
        if unknowns != 2:
            return bounds[:, 0], bounds[:, 1]
        bounds = list(bounds)
    listed = isinstance(bounds, tuple | list)
    if listed and len(bounds) == unknowns and all(map(_is_pair, bounds)):
        lows, highs = _without_none([low for low, _ in bounds], [high for _, high in bounds])
        marked = any(end is None for pair in bounds for end in pair)
        if two_lists_are_sides and isinstance(bounds, tuple) and isinstance(bounds[0], list):
            marked = False
        if unknowns != 2 or marked:
            return lows, highs
        _warn_if_misread(bounds, _numbers(lows), _numbers(highs))
    if not listed or len(bounds) != 2:
        raise ValueError(
            f"bounds must be (lower, upper), a pair for each of the {unknowns} unknowns, or an object with "
            f"lb and ub, got {reprlib.repr(bounds)}"
        )
    return _without_none(*bounds)


def _without_none(lower: Any, upper: Any) -> tuple[Any, Any]:
    """With an infinity for each bound that is absent."""
    return _filled(lower, -math.inf), _filled(upper, math.inf)


def check_order(lower: Tensor, upper: Tensor) -> None:
    if not ((lower <= upper) & (lower < math.inf) & (upper > -math.inf)).all():
        raise ValueError(
            "bounds need lower <= upper (low <= high) in every entry, with a finite value between and no NaN"
        )


def _filled(side: Any, absent: float) -> Any:
    if not isinstance(side, tuple | list):
        return absent if side is None else side
    ends = [absent if end is None else end for end in side]
    tensors = [end for end in ends if isinstance(end, Tensor) and end.is_floating_point()]
    if not tensors or not all(map(_is_end, ends)):
        return ends
    dtype, device = widest_dtype(tensors[0].device), tensors[0].device
    return torch.stack(
        [torch.as_tensor(end, dtype=dtype, device=device) for end in ends]
    )  # with their graphs


def _numbers(side: Any) -> list[float]:
    return side.tolist() if isinstance(side, Tensor) else [float(end) for end in side]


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
    ranges = list(zip(*map(_numbers, _without_none(*bounds)), strict=True))
    if any(lower > upper for lower, upper in ranges):
        fault = "puts a lower bound above its upper one"
    elif any(lower == upper for lower, upper in ranges):
        fault = "fixes an unknown"
    else:
        return
    message = AMBIGUOUS.format(bounds=bounds, fault=fault, meant=(lows, highs))
    warnings.warn(message, UserWarning, stacklevel=depth_of_caller())


def _plain(bound: Any) -> float | Tensor:
    if isinstance(bound, int | float):
        return float(bound)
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
