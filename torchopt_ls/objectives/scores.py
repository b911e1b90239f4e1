"""Each row's gradient, in the sums that the sandwich estimator needs."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..design.matrix import Part, block_bytes
from ..losses.data import Data
from ..losses.standardised import Standardised
from .sandwich import Clusters


def cluster_sums(
    blocks: Callable[[Tensor], Iterator[tuple[slice, Tensor]]],
    size: int,
    clusters: Clusters,
    data: Data,
) -> Iterator[Tensor]:
    """Sums over all ranks, for a few clusters at a time, since there may be nearly as many as rows.

    ``blocks`` gives ``size`` values for each of the rows that it is asked for.
    """
    device = data.design.device
    codes, order = clusters.codes.to(device).sort()
    step = max(block_bytes(device) // (8 * max(size, 1)), 1)
    starts = torch.arange(0, clusters.size + step, step, device=device)
    edges = torch.searchsorted(codes, starts).tolist()
    for start, first, last in zip(starts.tolist(), edges, edges[1:], strict=False):
        sums = torch.zeros((min(step, clusters.size - start), size), dtype=torch.float64, device=device)
        for span, values in blocks(order[first:last]):
            sums.index_add_(0, codes[first:last][span] - start, values)
        yield data.ranks.sum(sums)


@dataclass
class RowScores:
    """At ``theta``, in the coordinates of ``columns``, and of ``contrasts`` between several outputs.

    ``copies`` is how many independent observations each row stands for, if not one.
    """

    columns: Standardised
    theta: Tensor
    contrasts: Tensor | None
    copies: Tensor | None

    def __post_init__(self) -> None:
        self.size = self.theta.shape[-1] * (1 if self.contrasts is None else len(self.contrasts))

    def by_row(self) -> Tensor:
        total = self.theta.new_zeros((self.size, self.size))
        for span, scores in self._blocks(None):
            if self.copies is not None:
                scores = scores * self.copies[span, None].rsqrt().nan_to_num(posinf=0.0)
            total.addmm_(scores.T, scores)
        return self.columns.data.ranks.sum(total)

    def by_cluster(self, clusters: Clusters) -> Tensor:
        total = self.theta.new_zeros((self.size, self.size))
        for sums in cluster_sums(self._blocks, self.size, clusters, self.columns.data):
            total.addmm_(sums.T, sums)
        return total

    def _blocks(self, index: Tensor | None) -> Iterator[tuple[slice, Tensor]]:
        data = self.columns.data
        for span, block in data.design.dense_blocks(
            Part(index), spare=self.size + 6 * self.theta[..., :1].numel()
        ):
            rows = span if index is None else index[span]
            block = self.columns.rows_of(block)
            eta = block @ self.theta.movedim(0, -1)
            slopes = data.rows.select(rows).value_and_slope(
                eta if data.offset is None else eta + data.offset[rows]
            )[1]
            slopes = slopes[:, None] if self.contrasts is None else slopes @ self.contrasts.T
            yield span, (slopes[:, :, None] * block[:, None]).flatten(1)
