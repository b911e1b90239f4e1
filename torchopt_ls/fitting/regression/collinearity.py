"""Finding the columns that add nothing to a regression with no penalty."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch

from ...design.algebra import Cholesky, SingularError, as_tensor
from ...design.qr import is_trusted
from ...losses.columns import collinearity_message
from ..preconditioners.sampling import dtype_for
from .problem import Regression

# Where there are no more rows than columns, these are examined only up to this many.
FEW_COLUMNS = 64
# Pivots above this, in float32 and from a few rows, show that no column is near the others' span.
CLEAR_PIVOT = 1e-3

NOT_UNIQUE = "X has no fewer columns than rows, so the coefficients are not unique. Add l2 or l1."
NOT_TESTED = (
    "The test for collinear columns was skipped for its cost. If there are any, they share their coefficient."
)


@dataclass(frozen=True)
class Collinearity:
    """What the test found.

    Attributes:
        problem: with any dependent columns held at 0.
        tested: whether the free columns are now known not to be collinear.
    """

    problem: Regression
    warnings: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()
    tested: bool = False


def find_collinearity(problem: Regression) -> Collinearity:
    """A penalty settles the coefficients of collinear columns, so under one there is nothing to find."""
    model = problem.model
    if problem.l1 or problem.l2:
        return Collinearity(problem)
    if model.columns > max(FEW_COLUMNS, problem.survey.rows - 1):
        return Collinearity(problem, warnings=(NOT_UNIQUE,))
    if not problem.costs.can_afford_gram:
        return Collinearity(problem, remarks=(NOT_TESTED,))

    columns, center = np.flatnonzero(problem.free), problem.base.center
    curvature = problem.data.even_curvature()
    dependent = problem.columns.constant
    try:
        share = min((2 * len(columns) + 1000) / problem.survey.rows, 1.0)
        sample = curvature.gram(columns, center, share, dtype_for(problem, False))
        problem = replace(problem, worst_ratio=10 / Cholesky(sample, CLEAR_PIVOT).least_pivot)
    except SingularError:
        if not is_trusted(as_tensor(curvature.gram(columns, center, 1.0, torch.float64))):
            problem, found = problem.with_independent_columns()
            dependent |= found
    warnings = (collinearity_message(dependent, model.names()),) if dependent else ()
    return Collinearity(problem, warnings, tested=True)
