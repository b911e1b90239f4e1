"""The Gram matrix of a sparse matrix with short rows, from the pairs of entries within each row."""

from __future__ import annotations

from typing import Protocol

import torch
from torch import Tensor

from ..core.vector import moved
from .matrix import Part, block_bytes, spans

# Bytes of temporaries for each pair.
PAIR_BYTES = 24


class ShortRows(Protocol):
    """What is needed of a sparse matrix."""

    indices: Tensor
    rows: int
    columns: int
    device: torch.device

    @property
    def longest_row(self) -> int: ...

    def padded_rows(self, rows: slice) -> tuple[Tensor, Tensor]: ...

    def dense_rows(self, rows: slice, columns: Tensor) -> Tensor: ...


def gram_by_pairs(design: ShortRows, weights: Tensor | None, part: Part) -> Tensor:
    """As ``Design.gram``. ``design`` must give float64, and hold only the rows of ``part``."""
    device = design.device
    chosen = torch.arange(design.columns, device=device) if part.columns is None else part.columns.to(device)
    size = len(chosen) + 1  # with the ones
    center = torch.zeros(size, dtype=torch.float64, device=device)
    if part.center is not None:
        center[:-1] = moved(part.center, device, torch.float64)
    # Centring a mostly empty column by algebra loses little. The others are centred entry by entry.
    counts = design.indices.bincount(minlength=design.columns).to(device)
    full = (2 * counts[chosen] > design.rows).nonzero()[:, 0]
    places = torch.full((design.columns,), -1, device=device)
    places[chosen] = torch.arange(size - 1, device=device)
    places[chosen[full]] = -1
    always = torch.nn.functional.pad(full, (0, 1), value=size - 1)

    total = center.new_zeros(size * size)
    width = design.longest_row + len(always)
    for span in spans(design.rows, block_bytes(device) // (PAIR_BYTES * width**2)):
        columns, values = design.padded_rows(span)
        columns = places[columns]
        centred = design.dense_rows(span, chosen[full]) - center[full]
        values = torch.cat([values * (columns >= 0), centred, values.new_ones((len(values), 1))], dim=1)
        columns = torch.cat([columns.clamp(min=0), always.expand(len(columns), -1)], dim=1)
        weighted = (
            values if weights is None else values * moved(weights[span], device, torch.float64)[:, None]
        )
        pairs = columns[:, :, None] * size + columns[:, None]
        total.scatter_add_(0, pairs.view(-1), (weighted[:, :, None] * values[:, None]).view(-1))

    gram = total.view(size, size)
    center[full] = 0
    gram.addr_(center, gram[-1].clone(), alpha=-1)
    gram.addr_(gram[:, -1].clone(), center, alpha=-1)
    return gram if part.ones else gram[:-1, :-1]
