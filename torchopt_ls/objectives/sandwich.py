"""The sandwich estimator ``H^-1 M H^-1``. Its middle sums the outer products of independent scores."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ..core.ranks import Ranks
from ..inputs import labels

# With fewer clusters than this, the errors tend to be too small.
FEW_CLUSTERS = 30


@dataclass
class Clusters:
    """``codes`` numbers each row's cluster, over all ranks. The counts leave out what has no weight.

    Attributes:
        size: the clusters that are numbered.
        count: the clusters that count.
        rows: the rows that count.
        copies: how many identical clusters each stands for, if not one.
    """

    codes: Tensor
    size: int
    count: float
    rows: float
    copies: Tensor | None = None

    def correction(self, unknowns: float) -> float:
        """The small-sample factor of Stata and statsmodels: ``G / (G - 1) * (N - 1) / (N - K)``."""
        if self.count <= 1 or self.rows <= unknowns:
            return math.nan
        return self.count / (self.count - 1) * (self.rows - 1) / (self.rows - unknowns)

    def notes(self, what: str = "clusters") -> list[str]:
        note = f"Standard errors are clustered, in {self.count:,.10g} {what}."
        if self.count < FEW_CLUSTERS:
            note += (
                f" That is too few: with under {FEW_CLUSTERS}, the errors tend to be too small, "
                "and so do these p-values, which are the normal distribution's."
            )
        return [note]


@dataclass
class Observations:
    """What is independent: the ``clusters``, or else the rows, which may each stand for many ``copies``."""

    clusters: Clusters | None
    copies: Tensor | None


class Scores(Protocol):
    """Each row's gradient at the estimates, with its weight. Results are summed over the ranks."""

    def by_row(self) -> Tensor:
        """The sum of their outer products."""

    def by_cluster(self, clusters: Clusters) -> Tensor:
        """The same for their sums within each cluster."""


def sandwich(inverse: Tensor, scores: Scores, clusters: Clusters | None, unknowns: float) -> Tensor:
    """Without clusters this is White's HC0, which has no small-sample factor."""
    middle = (
        scores.by_row() if clusters is None else scores.by_cluster(clusters) * clusters.correction(unknowns)
    )
    return inverse @ middle @ inverse


def sandwich_notes(clusters: Clusters | None, weighted: bool, frequency_weights: bool) -> list[str]:
    notes = clusters.notes() if clusters else ["Standard errors are robust (HC0)."]
    if weighted and frequency_weights:
        notes.append("Each weight is read as so many copies of its row.")
    elif weighted:
        notes.append(
            "The weights are read as precisions or sampling weights, so each row is one observation. "
            "If they count copies of rows, give frequency_weights=True."
        )
    return notes


def read_clusters(
    given: Any, rows: int, weights: Tensor | None, ranks: Ranks, copies: Tensor | None = None
) -> Clusters:
    """A label means the same cluster on every rank. Each row stands for so many ``copies`` in it."""
    size, codes = labels.agreed_codes("clusters", labels.as_labels("clusters", given, rows), ranks)
    kept = slice(None) if weights is None else weights.numpy(force=True) > 0
    counted = codes[kept]
    sizes = ranks.sum_array(np.bincount(counted, minlength=size))
    if (count := np.count_nonzero(sizes)) < 2:
        raise ValueError("clusters must name at least two clusters, but all rows are in one")
    own = len(counted) if copies is None else copies.numpy(force=True)[kept].sum(dtype=np.float64)
    return Clusters(torch.from_numpy(codes), size, int(count), sum(ranks.gather(float(own))))
