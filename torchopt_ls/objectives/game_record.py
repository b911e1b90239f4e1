"""The single games behind a Bradley-Terry model's totals, which robust and clustered errors need."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.ranks import Ranks
from ..design.matrix import Part
from ..design.sparse import SparseDesign, quiet_sparse
from ..inputs import labels
from ..inputs.row_order import RowOrder
from .sandwich import Clusters, read_clusters


@dataclass
class GameRecord:
    """On the host. ``pairs``, ``points`` and ``weights`` are as in ``Games``.

    Attributes:
        ranking_sizes: for a model from rankings, the games that each one made, in order.
    """

    pairs: np.ndarray
    points: np.ndarray
    weights: np.ndarray | None
    order: RowOrder
    ranking_sizes: np.ndarray | None = None

    def clusters(self, given: Any, robust: bool, frequency_weights: bool) -> Clusters | None:
        """The user's, or else the rankings. Unless ``robust``, a ranking's weight is so many clusters."""
        weights, sizes = None if self.weights is None else torch.from_numpy(self.weights), self.ranking_sizes
        if given is not None:
            given = replace(self.order).check("clusters", given)
            given = given if sizes is None else labels.as_labels("clusters", given, len(sizes)).repeat(sizes)
            return read_clusters(
                given, len(self.pairs), weights, Ranks(), weights if frequency_weights else None
            )
        if sizes is None:
            return None
        codes = np.arange(len(sizes)).repeat(sizes)
        each = np.bincount(codes, self.weights, len(sizes)) / np.maximum(sizes, 1)
        each = each if frequency_weights or not robust else np.sign(each)
        return Clusters(
            torch.from_numpy(codes),
            len(sizes),
            float(each.sum()),
            float(each @ sizes),
            torch.from_numpy(each),
        )


@dataclass
class GameScores:
    """A game's score is its slope times the row of its pair.

    Attributes:
        pairs: each game's row of ``design``.
        slopes: each game's, with its weight.
        copies: how many independent games each stands for.
    """

    design: SparseDesign
    pairs: Tensor
    slopes: Tensor
    copies: Tensor | float = 1.0

    def by_row(self) -> Tensor:
        squares = self.slopes.new_zeros(self.design.rows).index_add_(
            0, self.pairs, self.copies * self.slopes**2
        )
        return self.design.gram(squares)

    def by_cluster(self, clusters: Clusters) -> Tensor:
        """A cluster mostly meets few items, so its sums are held sparsely, on the host."""
        design, codes, slopes = self.design, clusters.codes.to(self.slopes.device), self.slopes
        if clusters.copies is not None:
            slopes = slopes * clusters.copies.to(slopes).rsqrt().nan_to_num(posinf=0.0)[codes]
        games = design.copy(Part(self.pairs))
        places = torch.stack([games.for_each_entry(codes), games.indices])
        values, shape = games.for_each_entry(slopes) * games.values, (clusters.size, design.columns)
        with quiet_sparse():
            sums = torch.sparse_coo_tensor(
                places.cpu(), values.cpu(), shape, device="cpu", check_invariants=False
            ).coalesce()
            return torch.sparse.mm(sums.T, sums).to_dense().to(values.device)


def game_scores(
    design: SparseDesign, theta: Tensor, wins: Tensor, played: Tensor, record: GameRecord | None, copies: bool
) -> GameScores:
    """Without a record, each pair's totals stand for so many independent wins and losses.

    With ``copies``, so does each game's weight.
    """
    margins = design.times(theta)
    if record is None:
        pairs = torch.arange(design.rows, device=design.device).repeat(2)
        slopes = torch.cat([-margins.neg().sigmoid(), margins.sigmoid()])
        return GameScores(design, pairs, slopes, torch.cat([wins, played - wins]))
    pairs, points = (
        torch.from_numpy(part).to(design.device, torch.long) for part in (record.pairs, record.points)
    )
    slopes = margins.sigmoid()[pairs] - points / 2
    if record.weights is None:
        return GameScores(design, pairs, slopes)
    weights = torch.from_numpy(record.weights).to(design.device)
    return (
        GameScores(design, pairs, slopes, weights) if copies else GameScores(design, pairs, slopes * weights)
    )
