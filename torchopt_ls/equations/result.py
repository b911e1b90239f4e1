"""The result of solving an equation."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from ..core.records import Result


@dataclass(frozen=True)
class RootResult(Result):
    """A ``Result`` with the solution. ``loss`` is the largest absolute residual there.

    Attributes:
        x: the solution: a float where the start was a number, else a tensor.
        path: for one unknown, each iterate in order.

    Examples:
        >>> import torchopt_ls as tls
        >>> result = tls.secant(lambda x: x * x - 4, 1.0)
        >>> result.converged, round(result.x, 9)
        (True, 2.0)
    """

    x: Any = None
    path: tuple[float, ...] = field(default=(), repr=False)

    def __str__(self) -> str:
        return f"{super().__str__()}  x              {self.x}\n"
