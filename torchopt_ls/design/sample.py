"""Drawing rows that stand for all of them."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..core.vector import float64_device, moved
from .matrix import Design


def draw_rows(design: Design, share: float, importance: Tensor | None) -> tuple[Tensor, Tensor]:
    """One random row from each stretch of equal importance, and the rows that it stands for.

    Sorted rows are covered evenly. The draw is seeded, and uses a generator of its own.
    """
    index, factors = _drawn(design.rows, share, importance, float64_device(design.device))
    return index.to(design.device), moved(factors, design.device, design.dtype)


def _drawn(rows: int, share: float, importance: Tensor | None, device: torch.device) -> tuple[Tensor, Tensor]:
    count = max(round(share * rows), 1)
    offsets = torch.from_numpy(np.random.default_rng(0).random(count, np.float32)).to(device)
    places = (torch.arange(count, dtype=torch.float64, device=device) + offsets) / count
    if importance is None or not importance.any():
        return (places * rows).long().clamp(max=rows - 1), torch.full_like(places, rows / count)
    importance = importance.to(device)
    ends = importance.cumsum(0, dtype=torch.float64)
    drawn = torch.searchsorted(ends, places * ends[-1], right=True).clamp(max=rows - 1)
    index, repeats = drawn.unique_consecutive(return_counts=True)
    sizes = importance[index].double()
    return index, torch.where(sizes > 0, ends[-1] / count * repeats / sizes, 0.0)
