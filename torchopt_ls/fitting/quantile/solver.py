"""Fitting a quantile regression, with Portnoy and Koenker's reduction for many rows.

Rows far from the optimal plane matter only by their side of it. Those that a first fit puts
clearly above are merged into one row, and so are those below. The merged loss never exceeds the
true one, and equals it while they keep their sides: so if they do, its optimum is exact.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from ...core.criteria import compare
from ...core.records import Status, Stop
from ...core.vector import to_host
from ...design.algebra import dot, read, solve_semidefinite
from ...design.matrix import DenseDesign
from ...design.robust import robust_center_and_spread
from ...design.sample import draw_rows
from ...losses.columns import collinearity_message
from ...losses.rows import Pinball
from ...losses.standardised import Standardised
from ...objectives.linear_model import LinearModel
from ..monitor import Estimate, Iterate, Monitor, Report, angle
from .interior_point import FINAL_GAP, Candidate, InteriorPoint
from .problem import QuantileProblem

# The reduction is tried where its sample and its band are each under this share of the rows.
LARGEST_SHARE = 0.25
# The first fit need only place the band.
SAMPLE_GAP = 1e-3
# The band reaches this many of the first fit's standard errors to each side.
BAND_ERRORS = 3.5
MAX_ROUNDS = 6
# A value of y is an outlier past this many typical deviations from the median.
OUTLIER_SPREADS = 1e4


def fit_quantile(model: LinearModel, monitor: Monitor, tolerance: float | None) -> Report:
    """The method needs a start inside its bounds, so it has no use for a warm one."""
    columns = Standardised.of(model.as_data(), model.has_intercept, model.l2, model.host_scales())
    rows, tolerance = cast(Pinball, columns.data.rows), max(tolerance or 0.0, FINAL_GAP)
    loss = QuantileProblem(columns, rows, columns.ridge, bool(model.l2))
    estimate = partial(_estimate, columns)
    gram = columns.even_gram + torch.diag(columns.ridge)
    center, spread = robust_center_and_spread(rows.y, rows.weights)
    limit = OUTLIER_SPREADS * spread
    theta = solve_semidefinite(
        gram, columns.transposed_times(rows.weigh(rows.y.clamp(center - limit, center + limit)))
    )
    value, gradient = loss.value_and_gradient(theta)
    point, gap = Iterate(to_host(theta), value.item(), to_host(gradient)), math.inf if value else 0.0
    monitor.count_pass()
    candidates = _with_outliers_clipped(loss, theta, gram, tolerance, center, limit)
    while True:
        met, standing = compare("relative duality gap", gap, tolerance)
        if met or monitor.exhausted:
            stop = Stop(Status.CONVERGED, f"The {standing}.") if met else monitor.out_of_iterations(standing)
            break
        if (candidate := next(candidates, None)) is None:
            message = f"The interior point method is stuck: {standing}. Rescale y, or remove extreme rows."
            stop = Stop(Status.LINE_SEARCH_FAILED if math.isfinite(gap) else Status.NON_FINITE, message)
            break
        start, point, gap = (
            point,
            Iterate(to_host(candidate[0]), candidate[1], to_host(candidate[2])),
            candidate[3],
        )
        monitor.count_pass()
        if monitor.count_step(start, point, estimate, partial(_details, start, point, gap)):
            stop = monitor.stopped_by_callback()
            break
    notes = [collinearity_message(columns.dependent, model.names())] if columns.dependent else []
    notes += columns.columns.coarse_warnings(model.names)
    return Report(monitor.finish(stop, point, estimate(point)), tuple(notes))


def _with_outliers_clipped(
    loss: QuantileProblem, theta: Tensor, gram: Tensor, tolerance: float, center: float, limit: float
) -> Iterator[Candidate]:
    """An outlier would cost the other rows their precision, and it matters only by its side of the plane.

    So it is brought in to ``limit``, which is raised until the plane does not reach it.
    """
    rows = loss.rows
    while (sides := rows.weigh(rows.y - (y := rows.y.clamp(center - limit, center + limit))).sign()).any():
        for iterate, _, _, gap in _iterates(replace(loss, rows=replace(rows, y=y)), theta, gram, tolerance):
            margins = sides * (y - loss.Z.times(iterate))
            reached = bool((margins[sides != 0] < limit / 100).any())
            value, gradient = loss.value_and_gradient(iterate)
            yield iterate, value.item(), gradient, 1.0 if reached else gap
            if gap <= tolerance:
                break
        limit *= OUTLIER_SPREADS
    # Only rows of no weight are still clipped.
    yield from _iterates(replace(loss, rows=replace(rows, y=y)), theta, gram, tolerance)


def _iterates(loss: QuantileProblem, theta: Tensor, gram: Tensor, tolerance: float) -> Iterator[Candidate]:
    rows, columns = loss.rows, cast(Standardised, loss.Z)
    # With m rows in the sample, the band holds about this share times sqrt(1 / m).
    width, count = 2 * BAND_ERRORS * math.sqrt(rows.quantile * (1 - rows.quantile) * len(theta)), len(rows.y)
    sample = max((width * count) ** (2 / 3), 100 * len(theta), 2000)
    if sample < LARGEST_SHARE * count:
        index, factors = draw_rows(columns.data.design, sample / count, rows.weights)
        first = replace(
            loss, Z=_by_columns(columns.dense_rows(index)), rows=rows.select(index).reweighted(factors)
        )
        start = _solved(first, theta, SAMPLE_GAP)[0]
        sides = _sides(columns, rows, start, gram, min(width / math.sqrt(sample), LARGEST_SHARE))
        # Each round solves the merged problem, and unmerges the rows that changed sides.
        for _ in range(MAX_ROUNDS):
            start, gap = _solved(_merged(loss, sides), start, tolerance)
            if gap > tolerance:
                break
            crossed = rows.weigh(sides * (rows.y - loss.Z.times(start))) < 0
            sides, (value, gradient) = sides.masked_fill(crossed, 0), loss.value_and_gradient(start)
            yield start, value.item(), gradient, math.inf if crossed.any() else gap
    yield from InteriorPoint(loss, theta).iterates(tolerance)


def _solved(loss: QuantileProblem, theta: Tensor, tolerance: float) -> tuple[Tensor, float]:
    *_, last = (theta, 0.0, theta, math.inf), *InteriorPoint(loss, theta).iterates(tolerance)
    return last[0], last[3]


def _merged(loss: QuantileProblem, sides: Tensor) -> QuantileProblem:
    """``sides`` is +1 for a row that is merged above, -1 for one below, and 0 for one that is kept."""
    rows = loss.rows
    weights, kept = rows.weigh(torch.ones_like(sides)), (sides == 0).nonzero()[:, 0]
    groups = torch.stack([sides > 0, sides < 0], dim=1) * weights[:, None]
    masses = groups.sum(dim=0)
    shares = groups / masses.clamp(min=torch.finfo(masses.dtype).tiny)
    means = loss.Z.transposed_times(shares)
    merged = replace(
        rows, weights=torch.cat([weights[kept], masses]), y=torch.cat([rows.y[kept], rows.y @ shares])
    )
    return replace(loss, Z=_by_columns(torch.cat([loss.Z.dense_rows(kept), means])), rows=merged)


def _by_columns(matrix: Tensor) -> DenseDesign:
    """That layout makes the method's products quicker."""
    return DenseDesign(matrix.T.contiguous().T)


def _sides(columns: Standardised, rows: Pinball, theta: Tensor, gram: Tensor, share: float) -> Tensor:
    """Keep the rows nearest the plane, in units of the fit's own error at each."""
    inverse = solve_semidefinite(gram)
    blocks = (columns.rows_of(block) for _, block in columns.data.design.dense_blocks())
    leverages = torch.cat([(block @ inverse).mul_(block).sum(dim=1) for block in blocks])
    scores = ((rows.y - columns.times(theta)) * leverages.rsqrt()).nan_to_num(0.0)
    edge = scores.abs().kthvalue(max(round(share * len(scores)), 1)).values
    return scores.sign() * (scores.abs() > edge)


def _estimate(columns: Standardised, point: Iterate) -> Estimate:
    theta, gradient = (
        torch.from_numpy(part).to(columns.ridge.device) for part in (point.theta, point.gradient)
    )
    tables = to_host(columns.to_user(theta)), to_host(columns.gradient_to_user(gradient))
    parts: dict[str, Any] = (
        {"coef": slice(-1), "intercept": -1} if columns.columns.free[-1] else {"coef": slice(-1)}
    )
    return Estimate(*({name: table[part] for name, part in parts.items()} for table in tables))


def _details(start: Iterate, end: Iterate, gap: float) -> dict[str, Any]:
    step = end.theta - start.theta
    slope, *squares = read(dot(step, start.gradient), dot(step, step), dot(start.gradient, start.gradient))
    cosine = -slope / math.sqrt(math.prod(squares)) if math.prod(squares) else math.nan
    return {"step_size": 1.0, "angle": angle(cosine), "extras": {"duality_gap": gap}}
