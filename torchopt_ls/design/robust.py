"""The centre and spread of a column, in forms that are robust to outliers."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..core.vector import widest_dtype

# Rows that estimate them.
SAMPLE_ROWS = 4096


def counted(values: Tensor, weights: Tensor | None) -> Tensor:
    """The values of the rows that have weight."""
    return values if weights is None else values[weights > 0]


def median(values: Tensor, weights: Tensor | None) -> float:
    """The median, as if each value were repeated by its weight."""
    if weights is None and values.is_cpu:  # NumPy selects several times faster than torch
        parted, middle = np.partition(values.numpy(), len(values) // 2), len(values) // 2
        return float(parted[middle] if len(values) % 2 else parted[:middle].max() / 2 + parted[middle] / 2)
    if weights is None:
        lower = values.median()
        above = torch.where(values > lower, values, torch.inf).min()
        return torch.where(2 * (values <= lower).sum() > len(values), lower, (lower + above) / 2).item()
    ordered, order = values.sort()
    mass = weights[order].to(widest_dtype(values.device)).cumsum(0)
    halves = mass[-1] / 2 * mass.new_tensor([1 - 1e-12, 1 + 1e-12])
    places = torch.searchsorted(mass, halves[:1]), torch.searchsorted(mass, halves[1:], right=True)
    return ordered[torch.cat(places).clamp(max=len(mass) - 1)].mean().item()


def rough_median(values: Tensor) -> Tensor:
    """Return the median of an evenly spaced sample. ``values`` must not be empty."""
    return values[:: len(values) // SAMPLE_ROWS + 1].median()


def robust_center_and_spread(values: Tensor, weights: Tensor | None) -> tuple[float, float]:
    """About the median, and the median distance from it of the values that differ. That is 1 if none does."""
    values = counted(values, weights)
    center = rough_median(values)
    others = values[values != center]
    return center.item(), rough_median(others.sub_(center).abs_()).item() if len(others) else 1.0
