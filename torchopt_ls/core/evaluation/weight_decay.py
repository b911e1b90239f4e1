"""Weight decay, as a term of the loss."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..vector import FlatVector


@dataclass
class WeightDecay:
    """``sum(weights * x**2) / 2`` of the user's parameters. Arguments are in the vector's units."""

    vector: FlatVector
    weights: float | Tensor

    def loss(self, x: Tensor) -> Tensor:
        return x.dot(self.gradient(x)) / 2

    def gradient(self, x: Tensor) -> Tensor:
        """The gradient at ``x``, which is also the Hessian's product with ``x``."""
        return self.vector.times_units(self.weights * self.vector.times_units(x))

    def curvatures(self) -> Tensor:
        """The Hessian's diagonal."""
        vector = self.vector
        return self.gradient(torch.ones(vector.size, dtype=vector.dtype, device=vector.device))
