"""A start and a Hessian estimate from a small share of the rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..design.features import Features
from ..design.matrix import DenseDesign, Design, block_entries, spans
from ..design.standardise import Columns, rough_center, scale_columns, with_exact_shift
from ..losses.rows import RowLoss
from ..losses.summed import LinearLoss
from ..objectives.huber import ScaleSearch
from .inner import Inner
from .preconditioners.factors import CholeskyPreconditioner
from .quick_phase import GapTest, quick_optimizer
from .run import solve_unseen
from .setting import Setting

# A Hessian from m rows is off by about sqrt(columns / m), which sets the rate on all rows.
LEAST_ROWS, ROWS_PER_COLUMN, LEAST_SHARE = 20_000, 20, 1 / 32
# The sample's own optimum is about 1e-3 of the loss away from the true one, so this is plenty.
SAMPLE_GAP = 2e-5
SAMPLE_ITERATIONS = 60
# Below this share of a column's variance left by the others, float32 sums are too coarse.
FLOAT32_PIVOT = 1e-3


@dataclass
class SampledStart:
    loss: LinearLoss  # on all rows, standardised as the sample was
    theta: Tensor
    preconditioner: (
        CholeskyPreconditioner | None
    )  # `None` if the sample lacks a column, and so its Hessian does too
    reach: Tensor  # each column's largest size in the sample


def sampled_start(setting: Setting) -> SampledStart | None:
    """``None`` where a sample would save little, or could not be fitted."""
    design, rows = setting.design, setting.rows
    share = max(LEAST_ROWS / setting.count, ROWS_PER_COLUMN * design.columns / setting.count, LEAST_SHARE)
    # The float32 copy must stay under a fifth of the data's size.
    if not isinstance(design, DenseDesign) or not design.columns or share > design.dtype.itemsize / 20:
        return None
    index, factors = draw_rows(rows, design, share)
    center = rough_center(design, rows.weights, setting.ranks) if setting.intercept else None
    sample, sample_rows = centred_copy(design, index, center), rows.select(index).reweighted(factors)
    columns = _scaled(setting, DenseDesign(sample), sample_rows, center)
    loss = setting.loss(columns.features, sample_rows)
    try:
        inner = _fitted(setting, loss, columns.gram)
        preconditioner = CholeskyPreconditioner(inner.loss.hessian(inner.theta())) if inner else None
    except torch.linalg.LinAlgError:
        return None
    if inner is None:
        return None
    multiplier = columns.features.multiplier
    assert multiplier is not None
    largest = setting.ranks.stack(torch.maximum(sample.amax(dim=0), -sample.amin(dim=0))).amax(dim=0)
    features = with_exact_shift(replace(columns.features, design=design, center=center))
    reach = features.join(largest * multiplier, multiplier.new_ones(()))
    setting.adopt_scale(inner.loss.rows)
    return SampledStart(
        setting.loss(features), inner.theta(), preconditioner if multiplier.all() else None, reach
    )


def draw_rows(rows: RowLoss, design: Design, share: float) -> tuple[Tensor, Tensor]:
    """One random row from each stretch of equal importance, and the rows that it stands for.

    Sorted rows are covered evenly, and the draw uses a generator of its own.
    """
    count = max(round(share * design.rows), 1)
    jitter = torch.rand(count, generator=torch.Generator().manual_seed(0), dtype=torch.float64, device="cpu")
    places = (jitter.to(design.device) + torch.arange(count, device=design.device)) / count
    importance = rows.importance()
    if importance is None:
        return (places * design.rows).long().clamp(max=design.rows - 1), torch.full_like(
            places, design.rows / count
        )
    mass = importance.double().cumsum(0)
    index = torch.searchsorted(mass, places * mass[-1], right=True).clamp(max=design.rows - 1)
    return index, (mass[-1] / count / importance[index]).nan_to_num(0.0)


def centred_copy(design: DenseDesign, index: Tensor | None, center: Tensor | None) -> Tensor:
    """The rows at ``index``, or all of them, in float32. They are centred before they are rounded."""
    count = design.rows if index is None else len(index)
    sample = design.matrix.new_empty((count, design.columns), dtype=torch.float32)
    for rows in spans(count, max(block_entries(design.device) // design.columns, 1)):
        block = design.matrix[rows] if index is None else design.matrix.index_select(0, index[rows])
        sample[rows] = block if center is None else block - center.to(block.dtype)
    return sample


def _scaled(setting: Setting, sample: DenseDesign, rows: RowLoss, center: Tensor | None) -> Columns:
    features = Features(sample, setting.intercept, ranks=setting.ranks)
    columns = scale_columns(features, rows.weights, center, setting.eps, drop=False)
    factor, failure = torch.linalg.cholesky_ex(columns.gram)
    if failure == 0 and (factor.diagonal().square() > FLOAT32_PIVOT * columns.gram.diagonal()).all():
        return columns
    features = replace(features, design=sample.in_float64())
    return scale_columns(features, rows.weights, center, setting.eps, drop=not setting.l2)


def _fitted(setting: Setting, loss: LinearLoss, gram: Tensor) -> Inner | None:
    loss = replace(loss, rows=loss.rows.to(loss.features.design.dtype))
    preconditioner = CholeskyPreconditioner(loss.with_ridge(setting.null_curvature() * gram))
    search = None if setting.scale_search is None else ScaleSearch(0.01)
    inner = Inner(loss, setting.null_theta(loss.features), preconditioner, scale_search=search)
    test = GapTest(inner, SAMPLE_GAP)
    result = solve_unseen(quick_optimizer(test), inner, SAMPLE_ITERATIONS)
    # A sample that is fitted almost perfectly is separable, and its optimum is no guide.
    separable = loss.rows.saturates and result.loss < 1e-3 * test.first_loss
    return inner if result.converged and not separable else None
