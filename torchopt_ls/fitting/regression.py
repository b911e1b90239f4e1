"""Which phases fit a regression, and in what order."""

from __future__ import annotations

import math

from torch import Tensor

from ..core.records import Result, Status
from ..design.sparse import SparseDesign
from ..design.standardise import Columns, original, standardise, standardised
from ..inputs.labels import listing
from ..losses.rows import Binomial, Pinball, Softmax
from ..losses.separation import one_class_message
from .inner import Inner
from .matrix_free import fit_matrix_free
from .newton_phase import newton_phase
from .quantile.solver import fit_quantile
from .quick_phase import GapTest, gap_tolerance, quick_optimizer
from .run import Run
from .sample import sampled_start
from .setting import Setting

# Unknowns up to which a Hessian is always formed, and past which it never is.
SMALL, LARGE = 64, 4096
# Multiplications in one Hessian, past which sparse or multinomial data goes without.
HESSIAN_WORK = 3e9
QUICK_ITERATIONS = 50


def fit_regression(setting: Setting, run: Run) -> Result:
    if _lacks_a_class(setting):
        loss = setting.model.loss_and_gradient()
        return Result(
            Status.UNBOUNDED,
            one_class_message("y lacks a class"),
            loss[0].item(),
            loss[1].abs().max().item(),
            0,
            1,
        )
    if isinstance(setting.rows, Pinball):
        return fit_quantile(setting, run, _columns(setting, run))
    if not _hessian_is_affordable(setting):
        return fit_matrix_free(setting, run)
    rows = setting.rows
    sampled = (
        sampled_start(setting)
        if rows.convex and not (rows.quadratic or rows.output_shape or setting.l1)
        else None
    )
    if sampled is None:
        return _exact(setting, run, None)
    inner = Inner(sampled.loss, sampled.theta, sampled.preconditioner, scale_search=setting.scale_search)
    if sampled.preconditioner is not None:
        tolerance = max(gap_tolerance(setting.count * setting.design.columns), 100 * setting.eps**2)
        test = GapTest(inner, tolerance, sampled.reach)
        result = run.solve(quick_optimizer(test), inner, QUICK_ITERATIONS)
        if (result.converged and not test.slow) or result.status is Status.STOPPED:
            return result
        setting.adopt_scale(inner.loss.rows)
    return _exact(setting, run, original(inner.loss.features, inner.theta()))


def _exact(setting: Setting, run: Run, start: tuple[Tensor, Tensor] | None) -> Result:
    """Newton's method with the Hessian of all rows, in float64."""
    columns = _columns(setting, run)
    loss = setting.loss(columns.features)
    features = loss.features
    theta, reference = setting.null_theta(features), None
    if start is not None:  # heavy rows that the sample missed can make its optimum a poor start
        warm = standardised(features, *start)
        reference, from_warm = (loss.value_and_gradient(point)[0].item() for point in (theta, warm))
        theta = warm if from_warm < reference else theta
        run.evaluations += 2
    inner = Inner(
        loss, theta, lasso=setting.lasso(features), gram=columns.gram, scale_search=setting.scale_search
    )
    return newton_phase(run, inner, setting.total_weight, setting.can_diverge, reference)


def _columns(setting: Setting, run: Run) -> Columns:
    unique = bool(setting.l2 or setting.l1)  # a penalty shares a coefficient out by itself
    columns = standardise(
        setting.design, setting.rows.weights, setting.intercept, setting.ranks, drop=not unique
    )
    if columns.dependent:
        run.warnings.append(_collinearity_message(columns.dependent, setting.model.names()))
    return columns


def _collinearity_message(dependent: dict[int, list[int]], names: list[str]) -> str:
    clauses = []
    for column, sources in list(dependent.items())[:20]:
        others = [names[source] for source in sources if source >= 0]
        relation = f"is a linear function of {listing(others)}" if others else "is constant"
        clauses.append(f"'{names[column]}' {relation}")
    more = f"; and {len(dependent) - 20:,} more" if len(dependent) > 20 else ""
    return (
        f"X has collinear columns: {'; '.join(clauses)}{more}. Each such coefficient is held at 0, "
        "which leaves the fitted values as they are. Drop these columns, or add l2."
    )


def _lacks_a_class(setting: Setting) -> bool:
    if not isinstance(setting.rows, Binomial | Softmax):
        return False
    return len(setting.totals) < 2 or (setting.intercept and not setting.totals.all())


def _hessian_is_affordable(setting: Setting) -> bool:
    design, outputs = setting.design, math.prod(setting.rows.output_shape)
    size = design.columns * outputs
    if size <= SMALL:
        return True
    if size > LARGE or design.columns > setting.count:
        return False
    costly = isinstance(design, SparseDesign) or outputs > 1
    return not costly or setting.count * size**2 <= HESSIAN_WORK
