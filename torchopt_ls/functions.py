"""Small textbook objectives. Each holds its point in the parameter ``x``.

``function()`` is the value at ``x``, and ``function.value(point)`` the value anywhere else.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn

from .core.objective import Objective
from .inputs.arrays import as_floats

__all__ = ["CauchyLocation", "DOptimalDesign", "NormalMixture", "Quadratic", "Rosenbrock", "Saddle"]


class ExampleFunction(Objective):
    def __init__(self, start: Any, size: int | None = None) -> None:
        super().__init__()
        point = _finite("start", start).reshape(-1)
        if size is not None and len(point) != size:
            raise ValueError(f"start must have {size} entries, got {len(point)}")
        self.x = nn.Parameter(point.clone())

    def keep(self, name: str, data: Tensor) -> None:
        self.register_buffer(name, data.to(self.x.detach()), persistent=False)

    def forward(self) -> Tensor:
        return self.value(self.x)

    def value(self, x: Tensor) -> Tensor:
        raise NotImplementedError


class Rosenbrock(ExampleFunction):
    """``sum_i 100 (x[i+1] - x[i]^2)^2 + (1 - x[i])^2``, with its minimum 0 at all ones.

    Args:
        start: two or more entries.

    References:
        Rosenbrock, An automatic method for finding the greatest or least value of a function (1960).

    Examples:
        >>> import torchopt_ls as tls
        >>> problem = tls.functions.Rosenbrock()
        >>> result = tls.fit(problem)
        >>> [round(value, 4) for value in problem.x.tolist()]
        [1.0, 1.0]
    """

    def __init__(self, start: Any = (-1.2, 1.0)) -> None:
        super().__init__(start)
        if len(self.x) < 2:
            raise ValueError("start must have at least 2 entries")

    def value(self, x: Tensor) -> Tensor:
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    def residuals(self) -> Tensor:
        return math.sqrt(2) * torch.cat([10 * (self.x[1:] - self.x[:-1] ** 2), 1 - self.x[:-1]])


class Quadratic(ExampleFunction):
    """``x'Ax / 2 - b'x``.

    Args:
        A: a square matrix, or its diagonal.
        b: zero if left out.
        start: all ones if left out.

    Examples:
        >>> import torchopt_ls as tls
        >>> problem = tls.functions.Quadratic([1.0, 4.0], b=[1.0, 2.0])
        >>> result = tls.fit(problem)
        >>> [round(value, 4) for value in problem.x.tolist()]
        [1.0, 0.5]
    """

    A: Tensor
    b: Tensor

    def __init__(self, A: Any = (0.5, 2.0), b: Any = None, start: Any = None) -> None:
        matrix = _finite("A", A)
        matrix = torch.diag(matrix) if matrix.ndim == 1 else matrix
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise ValueError(f"A must be a square matrix or a diagonal, got shape {tuple(matrix.shape)}")
        linear = torch.zeros_like(matrix[0]) if b is None else _finite("b", b)
        if linear.shape != matrix[0].shape:
            raise ValueError(f"b must have shape ({len(matrix)},), got {tuple(linear.shape)}")
        super().__init__(torch.ones_like(matrix[0]) if start is None else start, len(matrix))
        self.keep("A", matrix)
        self.keep("b", linear)

    def value(self, x: Tensor) -> Tensor:
        return x.dot(self.A.mv(x) / 2 - self.b)


class NormalMixture(ExampleFunction):
    """The density of the equal mixture of ``N((0, 0), 0.6 I)`` and ``N((1.5, 1.2), 0.5 I)``.

    It is to be maximised, and has a global and a local maximum with a saddle between them.

    Args:
        start: two entries.

    Examples:
        >>> import torchopt_ls as tls
        >>> problem = tls.functions.NormalMixture()
        >>> result = tls.fit(problem)
        >>> [round(value, 4) for value in problem.x.tolist()]
        [1.4411, 1.1529]
    """

    maximize = True

    def __init__(self, start: Any = (1.5, 1.2)) -> None:
        super().__init__(start, 2)

    def value(self, x: Tensor) -> Tensor:
        near, far = x.dot(x), (x[0] - 1.5) ** 2 + (x[1] - 1.2) ** 2
        return ((-near / 1.2).exp() / 0.6 + (-far).exp() / 0.5) / (4 * math.pi)


class Saddle(ExampleFunction):
    """``-3 x^2 - 4 y^2 + x y^3``: a local maximum at the origin, and saddles at ``+-(4/3, 2)``.

    Args:
        start: two entries.

    Examples:
        >>> import torchopt_ls as tls
        >>> tls.theory.classify(tls.functions.Saddle([4 / 3, 2.0])).kind
        'saddle'
    """

    maximize = True

    def __init__(self, start: Any = (0.5, 0.5)) -> None:
        super().__init__(start, 2)

    def value(self, x: Tensor) -> Tensor:
        return -3 * x[0] ** 2 - 4 * x[1] ** 2 + x[0] * x[1] ** 3


class CauchyLocation(ExampleFunction):
    """``sum_i log(pi (1 + (data_i - x)^2))``: a negative log-likelihood with many local minima.

    Args:
        data: the observations.
        start: their median if left out.

    Examples:
        >>> import torchopt_ls as tls
        >>> problem = tls.functions.CauchyLocation([1.0, 2.0])
        >>> result = tls.fit(problem)
        >>> [round(value, 4) for value in problem.x.tolist()]
        [1.5]
    """

    data: Tensor

    def __init__(self, data: Any, start: Any = None) -> None:
        observed = _finite("data", data).reshape(-1)
        super().__init__(observed.median() if start is None else start, 1)
        self.keep("data", observed)

    def value(self, x: Tensor) -> Tensor:
        return ((self.data - x).square().log1p() + math.log(math.pi)).sum()


class DOptimalDesign(ExampleFunction):
    """``-log det(X'X)`` for a polynomial fitted at -1, 1 and the points ``x`` between them.

    ``X`` is the square Vandermonde matrix, so the degree is ``len(x) + 1``. The loss is
    infinite outside the interval.

    Args:
        start: distinct points strictly between -1 and 1. Two give the cubic design.

    Examples:
        >>> import torchopt_ls as tls
        >>> problem = tls.functions.DOptimalDesign()
        >>> result = tls.fit(problem)
        >>> [round(value, 4) for value in problem.x.tolist()]
        [-0.4472, 0.4472]
    """

    def __init__(self, start: Any = (-0.3, 0.3)) -> None:
        super().__init__(start)

    def value(self, x: Tensor) -> Tensor:
        first, second = torch.triu_indices(len(x), len(x), 1, device=x.device)
        to_ends = (1 - x * x).clamp(min=0).log().sum()
        return -2 * (math.log(2) + to_ends + (x[first] - x[second]).abs().log().sum())


def _finite(name: str, data: Any) -> Tensor:
    values = as_floats(name, data)
    if not values.numel() or not values.isfinite().all():
        raise ValueError(f"{name} must hold at least one number, and none that is NaN or infinite")
    return values
