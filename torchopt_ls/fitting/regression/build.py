"""From a model to the problem that the solver takes."""

from __future__ import annotations

from dataclasses import replace

import torch

from ...core.leader import Leader
from ...design.matrix import Part
from ...losses.columns import Columns, near_zero
from ...losses.data import Data
from ...losses.survey import Survey
from ...objectives.linear_model import LinearModel
from .. import preconditioners
from .problem import Regression
from .units import SolverUnits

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
    data, intercept = model.as_data(leader.ranks), model.has_intercept
    if many_fits:
        data = _without_idle_rows(data)
    data = replace(data, all_rows=data.all_rows.for_solver(intercept, warm_start))
    survey = Survey(data, intercept)
    present = None
    if survey.lacks_a_class and survey.level.ndim and survey.present.sum() > 1:
        present = survey.present
        data = replace(data, all_rows=data.all_rows.with_classes(torch.from_numpy(present)))
        survey = Survey(data, intercept)

    stored, own_columns = data.stored, Columns.of(data, intercept, model.host_scales())
    spare_bytes = max(SPARE_BYTES, SPARE_SHARE * survey.entries * stored.entry_bytes(stored.dtype))
    data, columns = near_zero(replace(data, spare_bytes=spare_bytes), own_columns)
    narrow = model.intercept.dtype == stored.dtype and _suits_float32(data, survey, columns)
    data = data if narrow else data.in_float64()
    return Regression(
        data=leader.of(data),
        model=model,
        survey=survey,
        columns=columns,
        units=SolverUnits(data.design, own_columns.center, model.coef.dtype, present, data.template),
        kinds=preconditioners.FOR_REGRESSIONS,
        narrow=narrow,
        mass=survey.mass,
        l1=model.l1,
        l2=model.l2,
    )


def _without_idle_rows(data: Data) -> Data:
    stored, weights = data.design, data.all_rows.weights
    if weights is None or stored.entries * stored.entry_bytes(stored.dtype) > SPARE_BYTES:
        return data
    kept = weights.nonzero()[:, 0]
    return data.copy(Part(kept)) if 0 < len(kept) < stored.rows else data


def _suits_float32(data: Data, survey: Survey, columns: Columns) -> bool:
    if data.stored.device.type == "cpu" and (
        data.all_rows.quadratic or survey.work * survey.level.size < SMALL_WORK
    ):
        return False  # the passes are few, or cost only their calls
    variances = columns.squares[columns.squares > 0]
    in_range = variances.min(initial=1) > 1 / VARIANCE_RANGE and variances.max(initial=1) < VARIANCE_RANGE
    return bool(in_range and 1 / LOSS_RANGE < survey.null_loss < LOSS_RANGE)
