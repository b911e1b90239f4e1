"""Regressions too wide for a Hessian: sparse data, more columns than rows, or many classes."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..core.records import Result, Status
from ..objectives.design import DenseDesign
from ..objectives.features import Features
from ..objectives.labels import listing
from ..objectives.linear_loss import LinearLoss
from ..objectives.pointwise import Binomial, Softmax
from ..objectives.separation import separating_columns, separation_message
from ..objectives.sparse import SparseDesign
from ..objectives.standardise import rough_center, unit_multiplier, with_exact_shift
from ..optim.proximal_gradient import ProximalGradient
from .inner import Inner
from .newton_phase import newton_phase
from .quick_phase import GapTest, gap_tolerance, quick_optimizer
from .roots import DiagonalRoot, KroneckerRoot, Root
from .run import Run
from .setting import Setting

# Up to this many columns, a multinomial fit is preconditioned with a Gram matrix.
LARGEST_KRONECKER = 4096
GRAM_ROWS_PER_COLUMN = 20
# Iterations after which that preconditioner is first made anew. The spacing then doubles.
FIRST_REFRESH = 25
# Without a penalty, Newton's method takes over at this gap, to tell convergence from separation.
HANDOVER_GAP = 1e-8
# Numbers that the L-BFGS history may hold.
HISTORY_ENTRIES = 2**23


def fit_matrix_free(setting: Setting, run: Run) -> Result:
    features = _diagonally_scaled(setting)
    loss = setting.loss(features)
    theta = setting.null_theta(features)
    if setting.l1:
        inner = Inner(loss, theta, lasso=setting.lasso(features), scale_search=setting.scale_search)
        return run.solve(ProximalGradient([inner.u]), inner)
    if not setting.l2 and setting.design.columns >= setting.count:
        run.warnings.append("X has no fewer columns than rows, so the coefficients are not unique. Add l2 or l1.")
    inner, test, result = _minimise(setting, run, loss, theta)
    if not setting.can_diverge or not result.converged:
        return result
    if reason := _separating_columns(setting, features):
        return replace(result, status=Status.UNBOUNDED, message=separation_message(reason))
    loss = setting.loss(replace(features, design=features.design.in_float64()))
    return newton_phase(run, Inner(loss, inner.theta(), inner.root), setting.total_weight, True, test.first_loss)


def _minimise(setting: Setting, run: Run, loss: LinearLoss, theta: Tensor) -> tuple[Inner, GapTest, Result]:
    design = setting.design
    entries = len(design.values) if isinstance(design, SparseDesign) else design.rows * design.columns
    work = setting.ranks.sum(theta.new_tensor(entries)).item()
    tolerance = HANDOVER_GAP if setting.can_diverge else max(gap_tolerance(work), 100 * setting.eps**2)
    history = min(max(HISTORY_ENTRIES // len(theta), 10), 100)
    kronecker = isinstance(loss.rows, Softmax) and isinstance(design, DenseDesign)
    kronecker = kronecker and design.columns <= min(LARGEST_KRONECKER, setting.count)
    budget, first_loss = FIRST_REFRESH if kronecker else run.max_iter, float("nan")
    while True:
        root = _kronecker_root(setting, loss, theta) if kronecker else _uniform_root(setting, theta)
        inner = Inner(loss, theta, root, scale_search=setting.scale_search)
        test = GapTest(inner, tolerance, first_loss=first_loss)
        result = run.solve(quick_optimizer(test, history), inner, budget)
        if result.status is not Status.MAX_ITER or run.iterations >= run.max_iter:
            return inner, test, result
        theta, budget, first_loss = inner.theta(), 2 * budget, test.first_loss


def _diagonally_scaled(setting: Setting) -> Features:
    """Columns scaled so that the Hessian at the start has a level diagonal."""
    design, ranks, weights = setting.design, setting.ranks, setting.rows.weights
    center = rough_center(design, weights, ranks) if setting.intercept else None
    dense = isinstance(design, DenseDesign)
    centred = replace(design, shift=center) if isinstance(design, DenseDesign) else design.in_float64()
    squares = torch.zeros(design.columns, dtype=torch.float64, device=design.device)
    for rows, block in centred.blocks():
        ones = torch.ones(block.rows, dtype=block.dtype, device=block.device)
        squares += block.squares_times(ones if weights is None else weights[rows].to(block.dtype))
    variances = ranks.sum(squares) / setting.total_weight
    if center is not None and not dense:
        variances = torch.maximum(variances - center.square(), 1e-15 * variances)
    varies = unit_multiplier(variances, center, setting.eps) > 0
    if setting.l2 and not setting.l1 and design.columns > setting.count:
        # The optimum lies in the span of the rows, and one common scale keeps the iterates there.
        variances = variances.clamp(min=variances.topk(int(setting.count // 2) + 1).values[-1])
    multiplier = (variances + setting.l2 / setting.total_weight / setting.null_curvature()).rsqrt()
    return with_exact_shift(Features(design, setting.intercept, (), center, multiplier.masked_fill(~varies, 0), ranks))


def _uniform_root(setting: Setting, theta: Tensor) -> Root:
    return DiagonalRoot(torch.full_like(theta, setting.total_weight * setting.null_curvature()))


def _kronecker_root(setting: Setting, loss: LinearLoss, theta: Tensor) -> Root:
    """Each row's curvature is taken as a multiple of one matrix over the classes."""
    features, design = loss.features, loss.features.design
    assert isinstance(design, DenseDesign) and isinstance(loss.rows, Softmax)
    # At the start all rows count alike, so some will do. Later a few hard rows hold the curvature.
    started = features.split(theta)[0].any()
    stride = 1 if started else max(int(setting.count) // (GRAM_ROWS_PER_COLUMN * features.width), 1)
    features = replace(features, design=replace(design, matrix=design.matrix[::stride]))
    rows = loss.rows.select(slice(None, None, stride))
    classes, sizes = rows.factored_curvature(features.times(theta))
    classes = setting.ranks.sum(classes.double())
    gram = features.gram(sizes) * stride
    ridge = torch.zeros_like(theta) if loss.ridge is None else loss.ridge
    try:
        return KroneckerRoot(features, classes / classes.trace(), gram, ridge)
    except torch.linalg.LinAlgError:
        return _uniform_root(setting, theta)


def _separating_columns(setting: Setting, features: Features) -> str | None:
    if not isinstance(setting.design, SparseDesign) or not isinstance(setting.rows, Binomial):
        return None
    names = setting.model.names()
    columns = [names[index] for index in separating_columns(features, setting.rows)]
    return f"where {listing(columns)} is not zero, its sign gives the class" if columns else None
