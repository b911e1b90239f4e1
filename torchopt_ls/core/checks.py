"""Checks of scalar arguments and of sizes."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any

import torch

# The default limit on one dense matrix: 16,384 unknowns in float64.
MAX_BYTES = 2**31


def number(name: str, value: Any, *, positive: bool = False, below: float = math.inf) -> float:
    """``value`` as a float in ``[0, below)``, or in ``(0, below)``."""
    if isinstance(value, torch.Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    result = float(value)
    if not 0 <= result < below or (positive and result == 0):
        least = "above 0" if positive else "at least 0"
        most = "finite" if below == math.inf else f"below {below:g}"
        raise ValueError(f"{name} must be {least} and {most}, got {value!r}")
    return result


def count(name: str, value: Any, *, least: int = 1) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def limit(name: str, value: Any, *, least: int = 1) -> float:
    """A budget. As in torch it may be a fraction, which is rounded down, or infinite."""
    if isinstance(value, Real) and not isinstance(value, Integral) and not math.isnan(value):
        return math.inf if value == math.inf else count(name, math.floor(max(float(value), -1)), least=least)
    return count(name, value, least=least)


def tolerance(name: str, value: Any) -> float | None:
    """As in torch, a negative tolerance is one that is never met, and an infinite one is always met."""
    if isinstance(value, Real) and (float(value) < 0 or value == math.inf):
        return float(value)
    return None if value is None else number(name, value)


def choice(name: str, value: Any, options: Collection[Any]) -> Any:
    if not any(value is option or (isinstance(value, str) and value == option) for option in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def exception_types(name: str, value: Any) -> tuple[type[Exception], ...]:
    kinds = tuple(value) if isinstance(value, Iterable) else () if value is None else (value,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
        raise TypeError(f"{name} must hold exception types such as ValueError, got {value!r}")
    return kinds


def matrix_fits(owner: str, rows: int, columns: int, dtype: torch.dtype, limit: int, advice: str) -> None:
    """Refuse a dense matrix past ``limit`` bytes, before it is allocated."""
    needed = rows * columns * dtype.itemsize
    if needed > limit:
        raise ValueError(
            f"{owner} needs a {rows:,} x {columns:,} matrix of {needed:,} bytes "
            f"({needed / 2**30:.3g} GiB), past max_bytes={limit:,}. {advice}"
        )


def flag(name: str, value: Any) -> bool:
    if getattr(value, "ndim", 0) or value not in (True, False):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)
