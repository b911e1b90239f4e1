"""Signs that a classifier's loss has no finite optimum."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.ranks import Ranks
from ..core.vector import to_host, widest_dtype
from ..design.features import Features
from ..design.matrix import Design, StoredDesign
from ..inputs.labels import listing
from ..inputs.schema import Schema
from .rows import Binomial, RowLoss

# A row counts as fitted with certainty past this logit: a probability of 3e-4.
CERTAIN = 8.0
# The share of its weight under which a row gives no curvature to speak of: a logit of 16.
NO_CURVATURE = 1e-7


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


def separating_levels(
    design: Design, rows: RowLoss, groups: list[range], baseline: bool, ranks: Ranks
) -> list[tuple[int, int]]:
    """The levels that have rows, but none of some class. They are counted in one pass.

    ``groups`` has the indicator columns of each category. With ``baseline``, its first level has none.
    Returns the positions of the category and of the level.
    """
    if not groups or not rows.classifies:
        return []
    classes = len(rows.totals())
    counts = torch.zeros(
        (classes, design.columns + 1), dtype=widest_dtype(design.device), device=design.device
    )
    for span, block in design.blocks(classes):
        members = torch.stack(list(rows.select(span).members()), dim=1).to(design.dtype)
        counts[:, :-1] += block.transposed_times(members)
        counts[:, -1] += members.sum(dim=0)
    table = to_host(ranks.sum(counts))
    table = table[table[:, -1] > 0]
    found = []
    for group, columns in enumerate(groups):
        levels = table[:, columns]
        if baseline:
            levels = np.column_stack([table[:, -1] - levels.sum(axis=1), levels])
        found += [(group, int(level)) for level in np.flatnonzero(levels.any(axis=0) & ~levels.all(axis=0))]
    return found


def by_levels(schema: Schema, found: list[tuple[int, int]]) -> str:
    columns, sources = sorted(schema.levels), schema.source_names()
    names = [f"{sources[columns[group]]}[{schema.levels[columns[group]][level]}]" for group, level in found]
    subject = f"level {listing(names)}" if len(names) == 1 else f"each of the levels {listing(names)}"
    return f"{subject} has a class that never occurs in it"


def uncertain_rows(
    design: Design, rows: RowLoss, coef: Tensor, intercept: Tensor, ranks: Ranks
) -> tuple[np.ndarray, float]:
    """For each output, how many rows still give it curvature; and how many rows have weight."""
    counts = torch.zeros(intercept.numel() + 1, dtype=torch.long, device=design.device)
    for span, block in design.blocks(intercept.numel()):
        own = rows.select(span)
        eta = block.affine(coef, intercept)
        weights = own.weigh(torch.ones_like(eta))
        counts[:-1] += (own.curvature(eta).abs() > NO_CURVATURE * weights).sum(dim=0)
        counts[-1] += block.rows if own.weights is None else own.weights.count_nonzero()
    totals = to_host(ranks.sum(counts))
    return totals[:-1], float(totals[-1])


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
