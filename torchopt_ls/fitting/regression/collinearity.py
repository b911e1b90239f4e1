"""Finding the columns that add nothing to a regression with no penalty."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace

import numpy as np
import torch

from ...design.algebra import Array, Cholesky, SingularError, as_tensor, placed, take
from ...design.qr import is_trusted
from ...inputs.labels import listing, quoted
from ..preconditioners.sampling import dtype_for
from .build import columns_of
from .problem import Regression

# Where there are no more rows than columns, these are examined only up to this many.
FEW_COLUMNS = 64
# Pivots above this, in float32 and from a few rows, show that no column is near the others' span.
CLEAR_PIVOT = 1e-3
# A Gram matrix of all rows is made up to this many columns, if it costs no more than so many passes,
# or than about a second on a CPU.
MOST_COLUMNS, MOST_PASSES, MOST_COST = 4096, 1000, 1e9
NOT_UNIQUE = "X has no fewer columns than rows, so the coefficients are not unique. Add l2 or l1."
NOT_TESTED = (
    "The test for collinear columns was skipped for its cost. If there are any, they share their coefficient."
)


@dataclass(frozen=True)
class Collinearity:
    """What the test found.

    Attributes:
        problem: with any dependent columns held at 0.
        gram: the exact Gram matrix of its free columns, if that had to be made.
    """

    problem: Regression
    warnings: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()
    gram: Array = None


def can_afford_gram(problem: Regression) -> bool:
    costs, columns = problem.costs, len(problem.free) - 1
    cost = costs.of_gram(costs.rows, columns, torch.float64) + costs.of_factor(columns, torch.float64)
    return columns <= MOST_COLUMNS and cost <= max(MOST_PASSES * costs.of_pass, MOST_COST)


def find_collinearity(problem: Regression) -> Collinearity:
    """A penalty settles the coefficients of collinear columns, so under one there is nothing to find."""
    model = problem.model
    if problem.l1 or problem.l2:
        return Collinearity(problem)
    if model.columns > max(FEW_COLUMNS, problem.survey.rows - 1):
        return Collinearity(problem, warnings=(NOT_UNIQUE,))
    if not can_afford_gram(problem):
        return Collinearity(problem, remarks=(NOT_TESTED,))
    problem = replace(problem, independent=True)
    constant: dict[int, list[int]] = {int(column): [] for column in np.flatnonzero(~problem.free[:-1])}
    columns, center = np.flatnonzero(problem.free[:-1]), problem.base.center
    curvature = problem.data.even_curvature()
    with contextlib.suppress(SingularError):
        share = min((2 * len(columns) + 1000) / problem.survey.rows, 1.0)
        sample = curvature.gram(columns, center, share, dtype_for(problem, False), model.has_intercept)
        worst_ratio = 10 / Cholesky(sample, CLEAR_PIVOT).least_pivot
        return Collinearity(replace(problem, worst_ratio=worst_ratio), _warnings(constant, problem))

    gram = curvature.gram(columns, center, 1.0, torch.float64, model.has_intercept)
    if is_trusted(as_tensor(gram)):
        return Collinearity(problem, _warnings(constant, problem), gram=gram)
    independent, dependent = orthogonalised(problem)
    warnings = _warnings(constant | dependent, problem)
    if independent.units.recombined:
        return Collinearity(independent, warnings)
    kept = placed(np.flatnonzero(independent.free[problem.free]), gram)
    return Collinearity(independent, warnings, gram=take(take(gram, kept, 0), kept))


def orthogonalised(problem: Regression) -> tuple[Regression, dict[int, list[int]]]:
    """With nearly collinear columns recombined, and dependent ones held at 0. Returns those too."""
    intercept = problem.model.has_intercept
    dependent, recombination = problem.data.find_dependent(
        problem.units.means[:-1] if intercept else None, problem.l2
    )
    if recombination is not None:
        data = problem.data.recombined(*recombination)
        survey = data.survey(intercept)
        columns = columns_of(data.design, survey, False, data.template)
        units = replace(problem.units, design=data.design)
        problem = replace(problem, data=data, survey=survey, columns=columns, units=units)
    return replace(problem, columns=problem.columns.holding(list(dependent))), dependent


def _warnings(dependent: dict[int, list[int]], problem: Regression) -> tuple[str, ...]:
    return (collinearity_message(dependent, problem.model.names()),) if dependent else ()


def collinearity_message(dependent: dict[int, list[int]], names: list[str]) -> str:
    clauses = []
    for column, sources in sorted(dependent.items())[:20]:
        others = [names[source] for source in sources]
        relation = f"is a linear function of {listing(others)}" if others else "is constant"
        clauses.append(f"{quoted(names[column])} {relation}")
    if len(dependent) > 20:
        clauses.append(f"and {len(dependent) - 20:,} more")
    return (
        f"X has collinear columns: {'; '.join(clauses)}. Each such coefficient is held at 0, "
        "which leaves the fitted values as they are. Drop these columns, or add l2."
    )
