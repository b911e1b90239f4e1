"""Finding the columns that add nothing to a regression with no penalty."""

from __future__ import annotations

import contextlib

import numpy as np
import torch

from ..design.host import Array, Cholesky
from ..design.qr import is_trusted
from ..inputs.labels import listing, quoted
from .regression import Regression

# Where there are no more rows than columns, these are examined only up to this many.
FEW_COLUMNS = 64
# Pivots above this, in float32 and from a few rows, show that no column is near the others' span.
CLEAR_PIVOT = 1e-3


def hold_collinear_columns(problem: Regression) -> tuple[list[str], Array | None]:
    """Returns warnings, and the exact Gram matrix of the free entries if one was needed."""
    model, curvature, data = problem.model, problem.curvature, problem.data
    if model.columns > max(FEW_COLUMNS, problem.survey.rows - 1):
        return ["X has no fewer columns than rows, so the coefficients are not unique. Add l2 or l1."], None
    if not problem.can_afford_gram():
        return [], None
    problem.independent, free = True, problem.free.reshape(-1, model.columns + 1)[0]
    columns, center = np.flatnonzero(free[:-1]), problem.base.center
    dependent: dict[int, list[int]] = {int(column): [] for column in np.flatnonzero(~free[:-1])}
    data.weigh_evenly()
    with contextlib.suppress(np.linalg.LinAlgError):
        share = min((2 * len(columns) + 1000) / problem.survey.rows, 1.0)
        sample = data.gram(columns, center, share, curvature.dtype, model.has_intercept)
        problem.base.doubt = 10 / Cholesky(sample, CLEAR_PIVOT).least_pivot
        return _warnings(dependent, model.names()), None
    gram = data.gram(columns, center, 1.0, torch.float64, model.has_intercept)
    if is_trusted(torch.from_numpy(gram)):
        return _warnings(dependent, model.names()), gram
    dependent |= problem.orthogonalise()
    if problem.recombined:
        return _warnings(dependent, model.names()), None
    kept = np.append(free[columns], [True][: model.has_intercept]).astype(bool)
    return _warnings(dependent, model.names()), gram[kept][:, kept]


def _warnings(dependent: dict[int, list[int]], names: list[str]) -> list[str]:
    return [collinearity_message(dependent, names)] if dependent else []


def collinearity_message(dependent: dict[int, list[int]], names: list[str]) -> str:
    clauses = []
    for column, sources in sorted(dependent.items())[:20]:
        others = [names[source] for source in sources]
        relation = f"is a linear function of {listing(others)}" if others else "is constant"
        clauses.append(f"{quoted(names[column])} {relation}")
    more = f"; and {len(dependent) - 20:,} more" if len(dependent) > 20 else ""
    return (
        f"X has collinear columns: {'; '.join(clauses)}{more}. Each such coefficient is held at 0, "
        "which leaves the fitted values as they are. Drop these columns, or add l2."
    )
