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
from typing import Any

import torch
from torch import Tensor

from ...core.criteria import compare
from ...core.ranks import Ranks
from ...core.records import Status, Stop
from ...core.vector import to_host
from ...design.algebra import dot, read
from ...design.features import Features
from ...design.matrix import DenseDesign, StoredDesign
from ...design.robust import robust_center_and_spread
from ...design.sample import draw_rows
from ...design.standardise import original, penalty_weights, solve_semidefinite, standardise
from ...losses.rows import Pinball
from ...losses.summed import LinearLoss
from ...objectives.quantile import QuantileRegression
from ..monitor import Estimate, Iterate, Monitor, Report, angle
from ..regression.collinearity import collinearity_message
from .interior_point import FINAL_GAP, Candidate, InteriorPoint

# The reduction is tried where its sample and its band are each under this share of the rows.
LARGEST_SHARE = 0.25
# The first fit need only place the band.
SAMPLE_GAP = 1e-3
# The band reaches this many of the first fit's standard errors to each side.
BAND_ERRORS = 3.5
MAX_ROUNDS = 6
# A value of y is an outlier past this many typical deviations from the median.
OUTLIER_SPREADS = 1e4


def fit_quantile(model: QuantileRegression, monitor: Monitor, tolerance: float | None) -> Report:
    """The method needs a start inside its bounds, so it has no use for a warm one."""
    columns = standardise(model.design(), model.weights, model.has_intercept, Ranks(), model.l2)
    features, tolerance = columns.features, max(tolerance or 0.0, FINAL_GAP)
    rows, ridge = model.row_loss().to(torch.float64, features.design.device), None
    if model.l2 or columns.dependent:
        # A column that is held out gets a curvature of its own, so that no matrix is singular.
        held = replace(features, multiplier=columns.gram.diagonal()[: model.columns].eq(0).double())
        ridge = penalty_weights(features, model.l2, 2) + penalty_weights(held, rows.totals()[1].item(), 1)
    loss, estimate = LinearLoss(features, rows, ridge), partial(_estimate, features)
    gram = loss.with_ridge(columns.gram)
    center, spread = robust_center_and_spread(rows.y, rows.weights)
    limit = OUTLIER_SPREADS * spread
    theta = _least_squares(loss, gram, rows.y.clamp(center - limit, center + limit))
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
    return Report(monitor.finish(stop, point, estimate(point)), tuple(notes))


def _least_squares(loss: LinearLoss, gram: Tensor, y: Tensor) -> Tensor:
    return solve_semidefinite(gram, loss.features.transposed_times(loss.rows.weigh(y))[:, None])[:, 0]


def _with_outliers_clipped(
    loss: LinearLoss, theta: Tensor, gram: Tensor, tolerance: float, center: float, limit: float
) -> Iterator[Candidate]:
    """A wild value would drown the others' digits, and it matters only by its side of the plane.

    So it is brought in to ``limit``, which is raised until the plane does not reach it.
    """
    rows = loss.rows
    assert isinstance(rows, Pinball)
    while (sides := rows.weigh(rows.y - (y := rows.y.clamp(center - limit, center + limit))).sign()).any():
        clipped = replace(rows, y=y)
        for iterate, _, _, gap in _iterates(replace(loss, rows=clipped), clipped, theta, gram, tolerance):
            margins = sides * (y - loss.features.times(iterate))
            reached = bool((margins[sides != 0] < limit / 100).any())
            value, gradient = loss.value_and_gradient(iterate)
            yield iterate, value.item(), gradient, 1.0 if reached else gap
            if gap <= tolerance:
                break
        limit *= OUTLIER_SPREADS
    clipped = replace(rows, y=y)  # in rows of no weight
    yield from _iterates(replace(loss, rows=clipped), clipped, theta, gram, tolerance)


def _iterates(
    loss: LinearLoss, rows: Pinball, theta: Tensor, gram: Tensor, tolerance: float
) -> Iterator[Candidate]:
    # With m rows in the sample, the band holds about this share times sqrt(1 / m).
    width, count = 2 * BAND_ERRORS * math.sqrt(rows.quantile * (1 - rows.quantile) * len(theta)), len(rows.y)
    sample = max((width * count) ** (2 / 3), 100 * len(theta), 2000)
    if sample < LARGEST_SHARE * count:
        index, factors = draw_rows(count, sample / count, rows.weights, theta.device)
        first = _on_rows(loss, _rows_at(loss, index), rows.select(index).reweighted(factors))
        start = _solved(first, theta, SAMPLE_GAP)[0]
        sides = _sides(loss, start, gram, min(width / math.sqrt(sample), LARGEST_SHARE))
        for _ in range(
            MAX_ROUNDS
        ):  # each solves the merged problem, and unmerges the rows that changed sides
            start, gap = _solved(_merged(loss, rows, sides), start, tolerance)
            if gap > tolerance:
                break
            crossed = rows.weigh(sides * (rows.y - loss.features.times(start))) < 0
            sides, (value, gradient) = sides.masked_fill(crossed, 0), loss.value_and_gradient(start)
            yield start, value.item(), gradient, math.inf if crossed.any() else gap
    yield from InteriorPoint(loss, theta).iterates(tolerance)


def _solved(loss: LinearLoss, theta: Tensor, tolerance: float) -> tuple[Tensor, float]:
    *_, last = (theta, 0.0, theta, math.inf), *InteriorPoint(loss, theta).iterates(tolerance)
    return last[0], last[3]


def _merged(loss: LinearLoss, rows: Pinball, sides: Tensor) -> LinearLoss:
    """``sides`` is +1 for a row that is merged above, -1 for one below, and 0 for one that is kept."""
    weights, kept = rows.weigh(torch.ones_like(sides)), (sides == 0).nonzero()[:, 0]
    groups = torch.stack([sides > 0, sides < 0], dim=1) * weights[:, None]
    masses = groups.sum(dim=0)
    shares = groups / masses.clamp(min=torch.finfo(masses.dtype).tiny)
    means = Features(loss.features.design, False, (2,)).transposed_times(shares).view(2, -1)
    merged = replace(
        rows, weights=torch.cat([weights[kept], masses]), y=torch.cat([rows.y[kept], rows.y @ shares])
    )
    return _on_rows(loss, torch.cat([_rows_at(loss, kept), means]), merged)


def _sides(loss: LinearLoss, theta: Tensor, gram: Tensor, share: float) -> Tensor:
    """Keep the rows nearest the plane, in units of the fit's own error at each."""
    features = loss.features
    assert isinstance(loss.rows, Pinball) and isinstance(features.design, StoredDesign)
    inverse = solve_semidefinite(gram, torch.diag(torch.ones_like(theta)))
    blocks = (features.rows_of(block) for _, block in features.design.dense_blocks())
    leverages = torch.cat([(block @ inverse).mul_(block).sum(dim=1) for block in blocks])
    scores = ((loss.rows.y - features.times(theta)) * leverages.rsqrt()).nan_to_num(0.0)
    edge = scores.abs().kthvalue(max(round(share * len(scores)), 1)).values
    return scores.sign() * (scores.abs() > edge)


def _rows_at(loss: LinearLoss, index: Tensor) -> Tensor:
    assert isinstance(loss.features.design, StoredDesign)
    return loss.features.design.dense_rows(index)


def _on_rows(loss: LinearLoss, matrix: Tensor, rows: Pinball) -> LinearLoss:
    """They are few, so they are standardised once, and held by columns, which makes products quicker."""
    features, units = loss.features, loss.features.multiplier
    assert units is not None
    design, live = (
        DenseDesign(features.rows_of(matrix).T.contiguous().T),
        features.join(units, units.new_ones(())),
    )
    return LinearLoss(Features(design, False, multiplier=live.sign()), rows, loss.ridge)


def _estimate(features: Features, point: Iterate) -> Estimate:
    theta, gradient = (
        torch.from_numpy(part).to(features.design.device) for part in (point.theta, point.gradient)
    )
    (by_slopes, by_level), units = features.split(gradient), features.multiplier
    assert units is not None
    by_coef = (by_slopes / units).masked_fill(units == 0, 0)
    by_coef = by_coef if features.center is None else by_coef + by_level * features.center
    by_coef = features.design.user_gradient(by_coef, by_level).masked_fill(units == 0, 0)
    names = ["coef", "intercept"][: 1 + features.intercept]
    values, gradients = map(to_host, original(features, theta)), map(to_host, (by_coef, by_level))
    return Estimate(dict(zip(names, values, strict=False)), dict(zip(names, gradients, strict=False)))


def _details(start: Iterate, end: Iterate, gap: float) -> dict[str, Any]:
    step = end.theta - start.theta
    slope, *squares = read(dot(step, start.gradient), dot(step, step), dot(start.gradient, start.gradient))
    cosine = -slope / math.sqrt(math.prod(squares)) if math.prod(squares) else math.nan
    return {"step_size": 1.0, "angle": angle(cosine), "extras": {"duality_gap": gap}}
