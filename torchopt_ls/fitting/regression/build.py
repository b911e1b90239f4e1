"""From a model to the problem that the solver takes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from ...core.leader import Leader
from ...core.vector import moved
from ...design.algebra import Array, on_host, template_for
from ...design.matrix import Design, Part, StoredDesign
from ...design.standardise import LARGE_OFFSET
from ...losses.data import Data
from ...losses.rows import Huber, RowLoss, Softmax
from ...losses.survey import Survey
from ...objectives.huber import HuberRegression
from ...objectives.linear_model import LinearModel
from .columns import Columns
from .problem import Regression
from .units import SolverUnits

# With a trace of curvature in Huber's outliers, a Newton step exists however few rows are inliers.
OUTLIER_SHARE = 1e-8
# A copy of the data may take this many bytes, or this share of the data's own.
SPARE_BYTES, SPARE_SHARE = 40e6, 1 / 6
# float32 cannot hold the sums if a column's variance, or the loss, is past these or under their inverses.
VARIANCE_RANGE, LOSS_RANGE = 1e22, 1e16
# On a CPU, float64 costs next to nothing up to so many multiplications in a pass.
SMALL_WORK = 1.5e5


def regression_for(
    model: LinearModel, leader: Leader, warm_start: bool, many_fits: bool = False
) -> Regression:
    """Every rank makes this call. For ``many_fits``, a copy without the rows of no weight may pay."""
    stored, rows = model.rows_to_fit()
    if many_fits:
        stored, rows = _without_idle_rows(stored, rows)
    if isinstance(model, HuberRegression) and isinstance(rows, Huber):
        delta = model.first_delta() if model.estimates_delta and not warm_start else rows.delta
        rows = replace(rows, delta=delta, outlier_share=OUTLIER_SHARE)
    survey = Survey(stored, rows, model.has_intercept, leader.ranks)
    present = None
    if isinstance(rows, Softmax) and survey.lacks_a_class and survey.present.sum() > 1:
        present = survey.present
        rows = rows.among(torch.from_numpy(present))
        survey = Survey(stored, rows, model.has_intercept, leader.ranks)

    shifted = _shifted(stored, survey)
    narrow = model.intercept.dtype == stored.dtype and _suits_float32(stored, rows, survey)
    design = shifted if narrow else shifted.in_float64()
    template = template_for(stored.device)
    spare_bytes = max(SPARE_BYTES, SPARE_SHARE * survey.entries * stored.entry_bytes(stored.dtype))
    return Regression(
        data=leader.of(Data(stored, design, rows, leader.ranks, spare_bytes)),
        model=model,
        survey=survey,
        columns=columns_of(design, survey, narrow, template),
        units=SolverUnits(
            design, survey.center, np.sqrt(survey.squares[:-1]), model.coef.dtype, present, template
        ),
        l1=model.l1,
        l2=model.l2,
    )


def columns_of(design: Design, survey: Survey, narrow: bool, template: Array) -> Columns:
    center = survey.center if design.shift is None else survey.center - np.append(on_host(design.shift), 0.0)
    mass = np.asarray(survey.weight * survey.curvature)
    return Columns(center, survey.squares, survey.squares > 0, mass, narrow, template)


def _without_idle_rows(stored: StoredDesign, rows: RowLoss) -> tuple[StoredDesign, RowLoss]:
    if rows.weights is None or stored.entries * stored.entry_bytes(stored.dtype) > SPARE_BYTES:
        return stored, rows
    kept = rows.weights.nonzero()[:, 0]
    return (stored.copy(Part(kept)), rows.select(kept)) if 0 < len(kept) < stored.rows else (stored, rows)


def _shifted(stored: StoredDesign, survey: Survey) -> StoredDesign:
    """A column that lies far from 0 is centred in each block, since algebra would lose its digits."""
    far = survey.center**2 > LARGE_OFFSET[stored.dtype] ** 2 * survey.squares
    if not far.any():
        return stored
    shift = torch.from_numpy(np.where(far, survey.center, 0.0)[:-1])
    return stored.shifted(moved(shift, stored.device, stored.dtype))


def _suits_float32(stored: StoredDesign, rows: RowLoss, survey: Survey) -> bool:
    if stored.device.type == "cpu" and (rows.quadratic or survey.work * survey.level.size < SMALL_WORK):
        return False  # the passes are few, or cost only their calls
    variances = survey.squares[survey.squares > 0]
    in_range = variances.min(initial=1) > 1 / VARIANCE_RANGE and variances.max(initial=1) < VARIANCE_RANGE
    return bool(in_range and 1 / LOSS_RANGE < survey.null_loss < LOSS_RANGE)
