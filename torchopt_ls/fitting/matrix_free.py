"""Regressions too wide for a Hessian: sparse data, more columns than rows, or many classes."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..core.records import Result, Status
from ..design.features import Features
from ..design.matrix import DenseDesign
from ..design.sparse import SparseDesign
from ..design.standardise import (
    require_finite_squares,
    rough_center,
    unit_multiplier,
    whole_center,
    with_exact_shift,
)
from ..inputs.labels import listing
from ..losses.rows import Binomial, Softmax
from ..losses.separation import separating_columns, separation_message
from ..losses.summed import LinearLoss
from ..optim.proximal_gradient import ProximalGradient
from .inner import Inner
from .newton_phase import NewtonTest, newton_phase
from .preconditioners.factors import DiagonalPreconditioner, KroneckerPreconditioner, Preconditioner
from .proximal_newton import ProximalNewton
from .quick_phase import GapTest, gap_tolerance, quick_optimizer
from .run import Run
from .sample import centred_copy
from .setting import Setting

# Up to this many columns, a multinomial fit is preconditioned with a Gram matrix.
LARGEST_KRONECKER = 4096
# Iterations after which that preconditioner is first made anew. The spacing then doubles.
FIRST_REFRESH = 25
# Without a penalty, Newton's method takes over at this gap, to tell convergence from separation.
HANDOVER_GAP = 1e-8
# A multinomial fit to a gap no finer than this works on a float32 copy of up to this many entries.
FLOAT32_GAP, LARGEST_COPY = 1e-11, 2**26
# A sparse entry costs about as much as this many dense ones.
SPARSE_WORK = 8
# Under l1, the most columns in a working set, and multiplications in its Hessian.
LARGEST_WORKING_SET, WORKING_SET_WORK = 1500, 3e10
# Numbers that the L-BFGS history may hold.
HISTORY_ENTRIES = 2**23


def fit_matrix_free(setting: Setting, run: Run) -> Result:
    features = _diagonally_scaled(setting)
    loss = setting.loss(features)
    theta = setting.null_theta(features)
    if setting.l1:
        return _with_l1(setting, run, features, theta)
    if not setting.l2 and setting.design.columns >= setting.count:
        run.warnings.append(
            "X has no fewer columns than rows, so the coefficients are not unique. Add l2 or l1."
        )
    inner, test, result = _minimise(setting, run, loss, theta)
    if not setting.can_diverge or not result.converged:
        return result
    if reason := _separating_columns(setting, features):
        return replace(result, status=Status.UNBOUNDED, message=separation_message(reason))
    loss = setting.loss(replace(features, design=features.design.in_float64()))
    return newton_phase(
        run, Inner(loss, inner.theta(), inner.preconditioner), setting.total_weight, True, test.first_loss
    )


def _with_l1(setting: Setting, run: Run, features: Features, theta: Tensor) -> Result:
    """Newton's method on the columns in use, for as long as they are few."""
    loss = setting.loss(replace(features, design=features.design.in_float64()))
    inner = Inner(loss, theta, lasso=setting.lasso(features), scale_search=setting.scale_search)
    most = min(LARGEST_WORKING_SET, int(math.sqrt(WORKING_SET_WORK / setting.count)))
    result = run.solve(
        ProximalNewton(inner, NewtonTest(inner, setting.total_weight, False, None), most), inner
    )
    return run.solve(ProximalGradient([inner.u]), inner) if result.status is Status.MAX_EVAL else result


def _minimise(setting: Setting, run: Run, loss: LinearLoss, theta: Tensor) -> tuple[Inner, GapTest, Result]:
    design = setting.design
    sparse = isinstance(design, SparseDesign)
    entries = (
        SPARSE_WORK * len(design.values) if isinstance(design, SparseDesign) else design.rows * design.columns
    )
    work = setting.ranks.sum(theta.new_tensor(entries * math.prod(loss.features.outputs))).item()
    tolerance = HANDOVER_GAP if setting.can_diverge else max(gap_tolerance(work), 100 * setting.eps**2)
    history = min(max(HISTORY_ENTRIES // len(theta), 10), 100)
    kronecker = isinstance(loss.rows, Softmax) and not sparse
    kronecker = kronecker and design.columns <= min(LARGEST_KRONECKER, setting.count)
    current = _in_float32(setting, loss) if kronecker and tolerance >= FLOAT32_GAP else loss
    budget, first_loss, preconditioner = FIRST_REFRESH if kronecker else run.max_iter, math.nan, None
    while True:
        preconditioner = preconditioner or (
            _kronecker_preconditioner(setting, current, theta)
            if kronecker
            else _uniform_preconditioner(setting, theta)
        )
        inner = Inner(current, theta, preconditioner, scale_search=setting.scale_search)
        test = GapTest(inner, tolerance, first_loss=first_loss)
        result = run.solve(quick_optimizer(test, history), inner, budget)
        theta, first_loss = inner.theta(), test.first_loss
        if result.status is Status.MAX_ITER and run.iterations < run.max_iter:
            budget, preconditioner = 2 * budget, None
        elif current is loss or result.status is Status.STOPPED:
            return inner, test, result
        else:  # only the data itself can confirm the answer
            current = loss


def _in_float32(setting: Setting, loss: LinearLoss) -> LinearLoss:
    """The loss on a centred float32 copy, if one is affordable. Its passes take half the time."""
    design, features = setting.design, loss.features
    assert isinstance(design, DenseDesign) and features.multiplier is not None
    in_range = ((features.multiplier == 0) | (features.multiplier.log().abs() < 25)).all()
    if design.dtype == torch.float32 or setting.count * design.columns > LARGEST_COPY or not in_range:
        return loss
    copy = centred_copy(design, None, whole_center(features))
    return setting.loss(replace(features, design=DenseDesign(copy), center=None))


def _diagonally_scaled(setting: Setting) -> Features:
    """Columns scaled so that the Hessian at the start has a level diagonal."""
    design, ranks, weights = setting.design, setting.ranks, setting.rows.weights
    center = rough_center(design, weights, ranks) if setting.intercept else None
    dense = isinstance(design, DenseDesign)
    centred = replace(design, shift=center) if isinstance(design, DenseDesign) else design.in_float64()
    squares = centred.column_sums(weights, 2)
    variances = ranks.sum(squares) / setting.total_weight
    require_finite_squares(variances)
    if center is not None and not dense:
        variances = torch.maximum(variances - center.square(), 1e-15 * variances)
    varies = unit_multiplier(variances, center, setting.eps) > 0
    if setting.l2 and not setting.l1 and design.columns > setting.count:
        # The optimum lies in the span of the rows, and one common scale keeps the iterates there.
        variances = variances.clamp(min=variances.topk(int(setting.count // 2) + 1).values[-1])
    multiplier = (variances + setting.l2 / setting.total_weight / setting.null_curvature()).rsqrt()
    return with_exact_shift(
        Features(design, setting.intercept, (), center, multiplier.masked_fill(~varies, 0), ranks)
    )


def _uniform_preconditioner(setting: Setting, theta: Tensor) -> Preconditioner:
    return DiagonalPreconditioner(torch.full_like(theta, setting.total_weight * setting.null_curvature()))


def _kronecker_preconditioner(setting: Setting, loss: LinearLoss, theta: Tensor) -> Preconditioner:
    """Each row's curvature is taken as a multiple of one matrix over the classes."""
    features = loss.features
    assert isinstance(loss.rows, Softmax)
    classes, sizes = loss.rows.factored_curvature(features.times(theta))
    classes = setting.ranks.sum(classes.double())
    gram = features.gram(sizes, torch.float32)  # a preconditioner needs few digits
    ridge = torch.zeros_like(theta) if loss.ridge is None else loss.ridge
    try:
        return KroneckerPreconditioner(features, classes / classes.trace(), gram, ridge)
    except torch.linalg.LinAlgError:
        return _uniform_preconditioner(setting, theta)


def _separating_columns(setting: Setting, features: Features) -> str | None:
    if not isinstance(setting.design, SparseDesign) or not isinstance(setting.rows, Binomial):
        return None
    names = setting.model.names()
    columns = [names[index] for index in separating_columns(features, setting.rows)]
    return f"where {listing(columns)} is not zero, its sign gives the class" if columns else None
