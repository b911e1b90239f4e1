"""Fits of one regression for many penalties and folds, each helped by those before."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.ranks import Ranks
from ..core.records import ConvergenceWarning, Result, depth_of_caller
from ..core.vector import widest_dtype
from ..design.matrix import StoredDesign
from ..losses.rows import Huber, RowLoss
from ..objectives.huber import HuberRegression
from ..objectives.linear_model import LinearModel
from .carry import Carry
from .folds import Folds
from .solver import COMPROMISED, Compromise
from .structured import fit_structured

# The relative gap for a fit that is only scored. Its score then errs far less than folds differ.
SCORING_GAP = 1e-7
# A weak penalty on classes that are nearly separable can take a thousand passes. So a fit that has
# become costly settles for less: for much less, once the scores have risen this far past their best.
BEATEN = 1.02
WHOLE, WHOLE_BEATEN = Compromise(10, 1e8, 1e-8), Compromise(10, 1e8, 1e-4)
FOLD, FOLD_BEATEN = Compromise(10, 5e7, 1e-7), Compromise(12, 5e7, math.inf)
# The most by which a fold's departure from the fit to all rows is expected to grow with the coefficients.
MOST_GROWTH = 3.0


class Penalty(NamedTuple):
    l1: float
    l2: float


@dataclass
class Fitted:
    """One fit of a sweep.

    Attributes:
        index: its penalty's position.
        fold: the one that it left out, or ``None`` for all rows.
        table: its coefficients, with the intercept in a last column.
        score: its mean loss on the held-out rows, if there are any.
        beaten: whether the scores had risen clearly past their best before this penalty.
    """

    index: int
    fold: int | None
    table: Tensor
    result: Result
    score: float | None
    beaten: bool

    @property
    def approximate(self) -> bool:
        return self.beaten and self.result.message == COMPROMISED.message


class Sweep:
    """Works on ``twin``, which shares the model's data. The model itself is changed only by ``settle``."""

    def __init__(self, model: LinearModel, ranks: Ranks, max_iter: int, tolerance: float | None) -> None:
        self.model, self.ranks, self.max_iter, self.tolerance = model, ranks, max_iter, tolerance
        self.twin, self.carry = model.twin(), Carry()
        self.failures: list[str] = []

    def run(
        self,
        penalties: Sequence[Penalty],
        folds: Folds | None,
        validation: tuple[StoredDesign, RowLoss] | None = None,
    ) -> Iterator[Fitted]:
        """From the strongest penalty down: the fit to all rows, then that without each fold.

        A fold starts from the fit to all rows, with the departure from it that it had at the last penalty.
        """
        order = sorted(range(len(penalties)), key=lambda index: -sum(penalties[index]))
        design, rows = validation or (self.model.design(), self.model.row_loss())
        scored, means = bool(folds or validation), list[float]()
        delta = self._common_delta(penalties[order[-1]]) if scored else None
        rows = replace(rows, delta=delta) if isinstance(rows, Huber) and delta else rows
        whole, last = None, dict[int, Tensor]()
        for index in order:
            beaten, before = bool(means) and means[-1] > BEATEN * min(means), whole
            terms = (WHOLE_BEATEN if beaten else WHOLE) if scored else None
            whole, result = self.fit(penalties[index], before, terms=terms)
            scores = [self._mean_loss(design, rows)] if validation else []
            yield Fitted(index, None, whole, result, scores[0] if scores else None, beaten)
            for fold in range(len(folds or ())):
                assert folds is not None
                start = whole if before is None else _departed(whole, before, last[fold])
                last[fold], result = self.fit(
                    penalties[index], start, folds.training(fold), FOLD_BEATEN if beaten else FOLD
                )
                scores.append(self._mean_loss(design, rows.reweighted(folds.held_out(fold))))
                yield Fitted(index, fold, last[fold], result, scores[-1], beaten)
            means += [sum(scores) / len(scores)] if scores else []

    def fit(
        self,
        penalty: Penalty,
        start: Tensor | None,
        kept: Tensor | None = None,
        terms: Compromise | None = None,
    ) -> tuple[Tensor, Result]:
        """One fit, from a table like the one it returns. ``kept`` multiplies the rows' weights."""
        twin, weights, tolerance = self.twin, self.model.weights, self.tolerance
        twin.l1, twin.l2 = penalty
        twin.weights = weights if kept is None else kept if weights is None else kept * weights
        if start is not None:
            twin.assign(start[..., :-1], start[..., -1])
        self.carry.compromise = terms if tolerance is None else None
        tolerance = (
            SCORING_GAP
            if tolerance is None and kept is not None and self.model.row_loss().classifies
            else tolerance
        )
        result, self.notes = fit_structured(
            twin, [], self.ranks, self.max_iter, tolerance, start is not None, self.carry
        )
        if not result.converged:
            self.failures.append(
                f"l1={penalty.l1:g}, l2={penalty.l2:g}. {result.status.name}: {result.message}"
            )
        return twin.coefficient_table(), result

    def settle(self, penalty: Penalty, start: Tensor) -> Tensor:
        """Fit the model itself to all rows, to full accuracy."""
        table = self.fit(penalty, start)[0]
        self.model.l1, self.model.l2 = penalty
        self.model.load_state_dict(self.twin.state_dict())
        self.model.sharded, self.model.last_fit = self.ranks.size > 1, self.twin.last_fit
        for note in self.notes:
            warnings.warn(note, UserWarning, stacklevel=depth_of_caller())
        return table

    def warn_of_failures(self, category: type[Warning] = ConvergenceWarning) -> None:
        if self.failures:
            message = (
                f"{len(self.failures)} of the path's fits did not converge, the first at {self.failures[0]}"
            )
            warnings.warn(message, category, stacklevel=depth_of_caller())

    def _common_delta(self, weakest: Penalty) -> float | None:
        """Huber's losses can be compared only at one threshold. It is that of the closest fit."""
        if not (isinstance(self.twin, HuberRegression) and self.twin.estimates_delta):
            return None
        self.fit(weakest, None)
        return self.twin.delta.item()

    def _mean_loss(self, design: StoredDesign, rows: RowLoss) -> float:
        like = self.twin.intercept
        rows, wide = rows.to(like.dtype, like.device), widest_dtype(like.device)
        total = torch.zeros(2, dtype=wide, device=like.device)
        if design.rows:
            losses = self.twin.map_predictor(
                design, lambda eta, span: rows.select(span).value_and_slope(eta)[0]
            )
            total[0] = losses.sum(dtype=wide)
            total[1] = design.rows if rows.weights is None else rows.weights.sum(dtype=wide)
        loss, weight = self.ranks.sum(total).tolist()
        return loss / weight if weight else math.nan


def _departed(whole: Tensor, before: Tensor, own: Tensor) -> Tensor:
    """``whole``, plus the departure of ``own`` from ``before``. Coefficients that are 0 stay so."""
    growth = (whole[..., :-1].norm() / before[..., :-1].norm()).nan_to_num(1.0).clamp(max=MOST_GROWTH)
    return whole + growth * (own - before) * (whole != 0)
