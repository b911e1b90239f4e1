"""Fits of one set of rows along a path of penalties. Each starts from those before it."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from ...core.leader import Leader
from ...core.ranks import Ranks
from ...core.records import Result
from ...objectives.linear_model import LinearModel
from ..monitor import ModelWriter, Monitor
from ..regression.build import regression_for
from ..regression.fit import DIVERGING_GAP, fit_regression
from ..regression.problem import Regression
from ..regression.start import WarmStart, rounded_copy
from ..structured import fit_structured, solver_modes


class Penalty(NamedTuple):
    l1: float
    l2: float


class Follower:
    """It sees only the rows that ``factors`` keeps, so nothing of the others can reach its fits.

    Attributes:
        model: a twin of the user's, which holds the latest fit.
        table: its coefficients, and ``earlier_table`` those of the fit before.
    """

    def __init__(
        self,
        model: LinearModel,
        factors: Tensor | None,
        ranks: Ranks,
        max_iter: int,
        start: Tensor | None = None,
    ) -> None:
        self.model = model.twin(factors)
        self.ranks = ranks
        self.max_iter = max_iter
        self.table = start
        self.earlier_table: Tensor | None = None
        if factors is not None:
            self.model.measure_columns(ranks)
        self.has_kinks = model.row_loss().has_kinks
        if not self.has_kinks:
            self.leader = Leader(ranks, model.coef.device)
            self.writer = self.leader.of(ModelWriter(self.model, ranks))
            with solver_modes(model.coef.device):
                self.problem = regression_for(self.model, self.leader, warm_start=False, many_fits=True)

    def fit(self, penalty: Penalty, tolerance: float | None) -> tuple[Tensor, Result]:
        """The coefficients, with the intercept in a last column."""
        if self.has_kinks:  # whose method has no use for a start
            self.model = self.model.twin(penalty=penalty)
            result = fit_structured(self.model, [], self.ranks, self.max_iter, tolerance, False).result
        else:
            with solver_modes(self.model.coef.device):
                result = self.leader.run(lambda: self._fit_regression(penalty, tolerance))
        self.earlier_table = self.table
        self.table = self.model.coefficient_table()
        return self.table, result

    def _fit_regression(self, penalty: Penalty, tolerance: float | None) -> Result:
        # A fit that is only scored needs no more digits than float32 has.
        rough = penalty.l2 and not penalty.l1 and tolerance is not None and tolerance > DIVERGING_GAP
        problem = replace(self._rounded if rough else self.problem, l1=penalty.l1, l2=penalty.l2)
        if self.table is not None:
            problem = problem.retuned(self.model.row_loss().tuned)
        warm = None if self.table is None else WarmStart(self.table, self.earlier_table)
        return fit_regression(problem, warm, tolerance, Monitor(self.max_iter, self.writer)).result

    @cached_property
    def _rounded(self) -> Regression:
        ridged = replace(self.problem, l1=0.0)
        return rounded_copy(ridged) or ridged
