"""The penalties of a path: the user's, or a number of them that suit the data."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
import torch

from ...core import checks
from ...core.evaluation.closure import ClosureContext
from ...core.vector import to_host
from ...design.robust import robust_center_and_spread
from ...inputs import arrays
from ...losses.columns import Columns
from ...losses.survey import Survey
from ..structured import fit_structured
from .sweep import Sweep

# An l1 path ends at this share of its start: with more rows than columns, and with fewer.
L1_RANGE, WIDE_L1_RANGE = 1e-3, 1e-2
# Columns whose spreads differ by under this factor count as being in one unit.
ALIKE = 3.0
# An l1 penalty under which no column can enter. It is finite, so that it can multiply a zero.
PROHIBITIVE = 1e300
# Each penalty's coefficients are kept, and more than this many is a mistake.
MOST_PENALTIES = 10_000


def read_penalties(name: str, given: Any, sweep: Sweep) -> list[float]:
    if isinstance(given, Integral):
        if (count := checks.count(name, given)) > MOST_PENALTIES:
            raise ValueError(f"{name} asks for {count:,} penalties, past the limit of {MOST_PENALTIES:,}")
        return np.geomspace(*(_l1_ends(sweep) if name == "l1" else _l2_ends(sweep)), count).tolist()
    values = to_host(arrays.as_floats(name, given))
    if values.ndim != 1 or not 0 < len(values) <= MOST_PENALTIES:
        raise ValueError(
            f"{name} must be a sequence of 1 to {MOST_PENALTIES:,} penalties, such as [10.0, 1.0, 0.1], or a "
            f"whole number of them to choose, got {given if values.size < 2 else values.shape!r}"
        )
    return [checks.number(f"{name}[{index}]", value) for index, value in enumerate(values.tolist())]


def _l1_ends(sweep: Sweep) -> tuple[float, float]:
    """Return the ends of an l1 path. It starts at the least penalty that keeps every coefficient at 0."""
    twin = sweep.model.twin(penalty=(PROHIBITIVE, sweep.model.l2))
    fit_structured(twin, [], sweep.ranks, sweep.max_iter, sweep.tolerance, warm_start=False)
    with ClosureContext(twin.coef.device, False).of_optimizer():  # keeps autocast out
        gradient = sweep.ranks.sum(twin.loss_and_gradient()[1][: twin.coef.numel()])
    columns = _columns(sweep)
    slopes = to_host(gradient.view(-1, twin.columns).abs().amax(dim=0))[columns.penalised]
    slopes = slopes / columns.scales[:-1][columns.penalised]
    largest = slopes.max(initial=0.0) or 1.0
    largest *= 1 + 1e-9 + 64 * torch.finfo(twin.coef.dtype).eps
    rows = sum(sweep.ranks.gather(twin.design().rows))
    share = L1_RANGE if rows > twin.columns else WIDE_L1_RANGE
    if not slopes.any():
        return largest, share * largest
    # A column in large units enters long before the others, so the end is found from one of typical spread.
    spreads = columns.penalised_squares**0.5
    typical = (slopes / spreads).max() * np.median(spreads)
    return largest, share * min(largest, ALIKE * typical)


def _l2_ends(sweep: Sweep) -> tuple[float, float]:
    """Return the ends of an l2 path: above the largest curvature, and far under a typical column's."""
    model = sweep.model
    survey, columns = Survey(model.as_data(sweep.ranks), model.has_intercept), _columns(sweep)
    squares = columns.penalised_squares
    if not len(squares):
        return 1.0, 1e-3
    # A quantile's loss has only kinks, which on average bend it by the density of y.
    y = model.y if model.row_offset is None else model.y - model.row_offset
    spread = robust_center_and_spread(y, model.weights)[1] if model.row_loss().has_kinks else 1.0
    curvatures = survey.weight * survey.curvature.mean() / spread * squares
    return 3 * curvatures.sum(), np.median(curvatures) * min(1e-3, len(squares) / survey.rows / 100)


def _columns(sweep: Sweep) -> Columns:
    model = sweep.model
    return Columns.of(model.as_data(sweep.ranks), model.has_intercept, model.host_scales())
