"""Signs that a classifier's loss has no finite optimum."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..core.ranks import Ranks
from ..design.features import Features
from ..design.matrix import Design
from ..design.sparse import SparseDesign
from .rows import Binomial, RowLoss

# A row counts as fitted with certainty past this logit: a probability of 3e-4.
CERTAIN = 8.0


def separation_message(detail: str) -> str:
    return (
        f"The classes show complete or quasi-complete separation: {detail}, so there is no finite "
        "optimum. Add a penalty, such as l2=1.0."
    )


def one_class_message(what: str) -> str:
    return (
        f"{what}, so the intercept has no finite optimum. This is separation that l2 cannot mend, "
        "since the intercept is not penalised: add rows of every class."
    )


def separating_columns(design: Design, rows: RowLoss, ranks: Ranks) -> list[int]:
    """Sparse columns whose non-zero entries all point to the same one of two classes."""
    if not isinstance(design, SparseDesign) or not isinstance(rows, Binomial):
        return []
    counts = torch.stack([rows.successes, rows.failures], dim=1)
    sides = (
        replace(design, values=(sign * design.values > 0).to(design.values.dtype), spare_bytes=0)
        for sign in (1, -1)
    )
    above, below = (
        Features(side, False, (2,), ranks=ranks).transposed_times(counts).view(2, -1) for side in sides
    )
    agree, disagree = above[0] + below[1], above[1] + below[0]
    return ((agree == 0) != (disagree == 0)).nonzero()[:, 0].tolist()


def escapes(features: Features, rows: Binomial, theta: Tensor) -> bool:
    """Whether the part of ``theta`` that only certain rows determine moves them all the right way.

    That part is then a direction along which the loss falls for ever.
    """
    eta = features.times(theta)
    pure = torch.where(eta > 0, rows.failures, rows.successes) == 0
    counted = rows.successes + rows.failures > 0
    certain = pure & (eta.abs() > CERTAIN) & counted
    values, vectors = torch.linalg.eigh(features.gram((counted & ~certain).double()))
    free = vectors[:, values <= 1e-12 * values[-1]]
    gains = (features.times(free @ (free.T @ theta)) * eta.sign())[certain]
    return len(gains) > 0 and bool(gains.max() > 1) and bool(gains.min() > -1e-6 * gains.max())
