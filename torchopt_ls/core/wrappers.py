"""How ``step`` presents itself to ``torch.compile`` and to code that inspects it."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import torch

_UNTRACED: dict[Callable[..., Any], Callable[..., Any]] = {}


def untraced(function: Callable[..., Any]) -> Callable[..., Any]:
    """``function``, hidden from ``torch.compile``: a search branches on values, and cannot be traced.

    A decorator would load the compiler whenever this package is imported.
    """
    if function not in _UNTRACED:
        _UNTRACED[function] = torch.compiler.disable(function)
    return _UNTRACED[function]


def without_defaults(function: Callable[..., Any]) -> inspect.Signature:
    """The signature of ``function``, with every argument shown as required."""
    signature = inspect.signature(function)
    return signature.replace(parameters=[p.replace(default=p.empty) for p in signature.parameters.values()])
