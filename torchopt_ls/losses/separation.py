"""Whether a regression has no finite optimum, and what to tell the user. Every route to a fit asks here."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from ..core.vector import to_host, widest_dtype
from ..design.algebra import Array, as_tensor
from ..design.matrix import with_intercept
from ..inputs.labels import listing
from ..inputs.schema import Schema
from .columns import Columns
from .data import Data
from .recession import has_recession

# The share of its weight under which a row gives no curvature to speak of: a logit of 16.
NO_CURVATURE = 1e-7
PARTLY_TESTED = (
    "Some rows are fitted with certainty. No one column separates them, but the full test for "
    "separation was skipped for its cost."
)


@dataclass(frozen=True)
class Unknowns:
    """What is fitted, and what it is called.

    Attributes:
        independent: whether the free columns are known not to be collinear.
    """

    schema: Schema
    columns: Columns
    independent: bool = False


@dataclass(frozen=True)
class Diagnosis:
    """``message`` is given if there is no finite optimum. ``remarks`` say what was not examined."""

    message: str | None = None
    remarks: tuple[str, ...] = ()


def diagnose(data: Data, unknowns: Unknowns, theta: Array = None, converged: bool = False) -> Diagnosis:
    """Test a loss with no penalty, whose intercept alone has an optimum.

    Without ``theta`` it makes only the tests that take one pass. A run that has ``converged`` has had those.
    """
    rows = data.rows
    if not converged and (levels := _separating_levels(data, unknowns.schema)):
        subject = f"level {listing(levels)}" if len(levels) == 1 else f"each of the levels {listing(levels)}"
        lack = "a class that never occurs in it" if rows.classifies else "no events"
        return _separated(data, f"{subject} has {lack}")
    if theta is None and not data.stored.sparse:
        return Diagnosis()
    recedes = False if theta is None else has_recession(data, theta, unknowns.columns)
    if converged and recedes is False:
        return Diagnosis()

    if names := _separating_columns(data, unknowns):
        subject = f"column {listing(names)}" if len(names) == 1 else f"each of the columns {listing(names)}"
        beyond = "a class always or never occurs" if rows.classifies else "there are no events"
        return _separated(data, f"{subject} has a value past which {beyond}")
    if theta is None:
        return Diagnosis()
    if rows.classifies and not _count_rows(replace(data, all_offsets=None), 1e9 * theta)[-1]:
        detail = "these coefficients put every row on its own class's side"
    elif recedes:
        detail = "some combination of the columns fits some rows ever better, and none worse"
    elif recedes is False:
        return Diagnosis()
    else:
        *uncertain, counted, _ = _count_rows(data, theta)
        # With fewer of them than unknowns, only certain rows bound the fit in some direction. Collinear
        # columns count for no unknown, so where there may be some, most rows must be certain too.
        free = unknowns.columns.free.sum()
        enough = free if unknowns.independent else min(free, counted / 2)
        if min(uncertain) >= enough:
            return Diagnosis(remarks=(PARTLY_TESTED,) * (min(uncertain) < counted))
        detail = "the loss has lost its curvature along some combination of the columns"
    return _separated(data, detail, _leading(data, unknowns, theta))


def no_intercept_message(classifies: bool, absent: list[Any], others_fitted: bool) -> str:
    """``absent`` is empty where ``y`` never showed a second class."""
    if not classifies:
        return "y has no events, so the intercept has no finite optimum. No penalty mends that."
    what = f"y has no row with weight in class {listing(absent)}" if absent else "y has only one class"
    rest = " The other classes are fitted as if it did not exist, and it gets a probability of about 0."
    return (
        f"{what}, so the intercept has no finite optimum. This is separation that l2 cannot mend, "
        f"since the intercept is not penalised: add rows of every class.{rest * others_fitted}"
    )


def _separated(data: Data, detail: str, more: str = "") -> Diagnosis:
    subject = "The classes show" if data.rows.classifies else "The data shows"
    return Diagnosis(
        f"{subject} complete or quasi-complete separation: {detail}, so there is no finite "
        f"optimum. Add a penalty, such as l2=1.0.{more}"
    )


def _separating_columns(data: Data, unknowns: Unknowns) -> list[str]:
    """Name the columns with a threshold that parts one class from the rest. Without an intercept it is 0."""
    design, intercept = data.stored, unknowns.columns.free[-1]
    own = torch.stack([design.ranges(members.nonzero()[:, 0]) for members in data.all_rows.members()])
    both = to_host(data.ranks.stack(own.nan_to_num()))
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
    names = unknowns.schema.column_names() if (found & varies).any() else []
    return [names[column] for column in np.flatnonzero(found & varies)]


def _separating_levels(data: Data, schema: Schema) -> list[str]:
    """The levels that have rows, but none of some class. They are counted in one pass."""
    if not schema.levels:
        return []
    design = data.stored
    counts = torch.zeros((), dtype=widest_dtype(design.device), device=design.device)
    for span, block in design.blocks(max(data.rows.output_shape, default=2)):
        members = torch.stack(list(data.all_rows.select(span).members()), dim=1).to(design.dtype)
        counts = counts + with_intercept(block.transposed_times(members), members.sum(dim=0)).to(counts.dtype)
    table = to_host(data.ranks.sum(counts))
    table = table[table[:, -1] > 0]
    found, sources = [], schema.source_names()
    for column, indicators in zip(sorted(schema.levels), schema.indicator_groups(), strict=True):
        levels = table[:, indicators]
        if schema.baseline:  # the first level has no indicator
            levels = np.column_stack([table[:, -1] - levels.sum(axis=1), levels])
        lacking = np.flatnonzero(levels.any(axis=0) & ~levels.all(axis=0))
        found += [f"{sources[column]}[{schema.levels[column][level]}]" for level in lacking]
    return found


def _count_rows(data: Data, theta: Array) -> list[int]:
    """For each output, the rows that give it curvature. Then all that have weight, and those not yet open."""
    counts = torch.zeros((), dtype=torch.long, device=data.design.device)
    for _, rows, eta in data.blocks(theta):
        weights = rows.weigh(torch.ones_like(eta)).reshape(len(eta), -1)
        curved = rows.curvature(eta).abs().reshape(len(eta), -1) > NO_CURVATURE * weights
        rivals = max(weights.shape[1] - 1, 1)
        closed = rows.open_sides(eta).reshape(len(eta), -1).count_nonzero(dim=1) < rivals
        counted = weights[:, 0] > 0
        counts = counts + torch.column_stack([curved, counted, counted & closed]).sum(dim=0)
    return data.ranks.sum(counts).tolist()


def _leading(data: Data, unknowns: Unknowns, theta: Array) -> str:
    """A sentence that names the columns with most part in the fit."""
    squares = Columns.of(replace(data, design=data.stored), bool(unknowns.columns.free[-1])).squares
    table = np.atleast_2d(to_host(data.design.to_user(as_tensor(theta))))
    sizes = (np.abs(table).max(axis=0) * np.sqrt(squares))[:-1]
    names = unknowns.schema.column_names()
    leading = [names[column] for column in np.argsort(-sizes)[:5] if sizes[column] > sizes.max() / 4]
    return f" The largest standardised coefficients are those of {listing(leading)}." if leading else ""
