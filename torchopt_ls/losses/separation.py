"""Signs that a classifier's loss has no finite optimum."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.ranks import Ranks
from ..core.vector import to_host
from ..design.features import Features
from ..design.matrix import Design, StoredDesign
from ..inputs.labels import listing
from .rows import Binomial, RowLoss

# A row counts as fitted with certainty past this logit: a probability of 3e-4.
CERTAIN = 8.0


def separation_message(detail: str) -> str:
    return (
        f"The classes show complete or quasi-complete separation: {detail}, so there is no finite "
        "optimum. Add a penalty, such as l2=1.0."
    )


def one_class_message(absent: Sequence[Any], others_fitted: bool) -> str:
    """``absent`` is empty where ``y`` never showed a second class."""
    what = f"y has no row with weight in class {listing(absent)}" if absent else "y has only one class"
    rest = " The other classes are fitted as if it did not exist, and it gets a probability of about 0."
    return (
        f"{what}, so the intercept has no finite optimum. This is separation that l2 cannot mend, "
        f"since the intercept is not penalised: add rows of every class.{rest * others_fitted}"
    )


def by_columns(names: Sequence[str]) -> str:
    subject = f"column {listing(names)}" if len(names) == 1 else f"each of the columns {listing(names)}"
    return f"{subject} has a value past which a class always or never occurs"


def separating_columns(design: Design, rows: RowLoss, intercept: bool, ranks: Ranks) -> list[int]:
    """Those in which one class lies wholly to one side of the others; without an intercept, of 0."""
    if not isinstance(design, StoredDesign) or not rows.classifies:
        return []
    own = torch.stack([design.ranges(members.nonzero()[:, 0]) for members in rows.members()])
    both = to_host(ranks.stack(own.nan_to_num()))
    low, high = both[:, :, 0].min(axis=0), both[:, :, 1].max(axis=0)
    present = (low <= high).all(axis=1)
    low, high = low[present], high[present]
    if len(low) < 2:
        return []
    found = np.zeros(design.columns, bool)
    for least, most in ((low, high), (-high, -low)):
        ordered = np.sort(most, axis=0)
        rivals = np.where(most == ordered[-1], ordered[-2], ordered[-1])
        found |= ((least >= rivals) & (intercept or (least >= 0) & (rivals <= 0))).any(axis=0)
    varies = high.max(axis=0) > low.min(axis=0)
    return np.flatnonzero(found & varies).tolist()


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
