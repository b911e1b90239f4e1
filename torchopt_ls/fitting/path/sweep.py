"""Fits of one regression for many penalties and folds.

A fold knows only its own rows. Each has a path of its own, with its own starts and preconditioner.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.ranks import Ranks
from ...core.records import ConvergenceWarning, Result, depth_of_caller
from ...core.vector import widest_dtype
from ...design.matrix import StoredDesign
from ...losses.rows import Huber, RowLoss
from ...objectives.huber import HuberRegression
from ...objectives.linear_model import LinearModel
from ..carry import Carry
from ..structured import fit_structured
from .folds import Folds

# The relative gap for a costly classifier's fit that is only scored. Folds differ far more than it errs.
SCORING_GAP = 1e-7
# The same past the best penalty, where nearly separable classes can take hundreds of passes.
ROUGH_GAP = 3e-7
# A penalty is past the best once a fold's held-out loss has risen by this factor.
PAST_THE_BEST = 1.02
# With fewer multiplications in a pass, a looser gap saves only milliseconds.
LEAST_COSTLY_WORK = 5e5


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
        approximate: whether it was held only to ``ROUGH_GAP``.
    """

    index: int
    fold: int | None
    table: Tensor
    result: Result
    score: float | None
    approximate: bool


class Sweep:
    """Works on ``twin``, which shares the model's data. The model itself is changed only by ``settle``."""

    def __init__(self, model: LinearModel, ranks: Ranks, max_iter: int, tolerance: float | None) -> None:
        self.model, self.ranks, self.max_iter, self.tolerance = model, ranks, max_iter, tolerance
        self.twin = model.twin()
        self.carry = Carry()
        self.failures: list[str] = []
        work = sum(ranks.gather(model.design().work)) * model.intercept.numel()
        self.costly = model.row_loss().classifies and tolerance is None and work >= LEAST_COSTLY_WORK

    def run(
        self,
        penalties: Sequence[Penalty],
        folds: Folds | None,
        best: Callable[[], Iterable[int]],
        validation: tuple[StoredDesign, RowLoss] | None = None,
        all_rows: bool = True,
    ) -> Iterator[Fitted]:
        """Follow each fold's path from the strongest penalty down, and then that of all rows.

        Args:
            penalties: in any order.
            folds: each is left out in turn.
            best: gives the positions that the caller would choose, from the fits so far. An approximate
                one is fitted and yielded again, until none is chosen.
            validation: rows that score the fit to all rows.
            all_rows: whether to make that fit.
        """
        order = sorted(range(len(penalties)), key=lambda index: -sum(penalties[index]))
        scored = bool(folds or validation)
        design, rows = validation or (self.model.design(), self.model.row_loss())
        if scored and (delta := self._common_delta(penalties[order[-1]])):
            assert isinstance(rows, Huber)
            rows = replace(rows, delta=delta)

        def fit_and_score(index: int, fold: int | None, start: Tensor | None, rough: bool) -> Fitted:
            gap = (ROUGH_GAP if rough else SCORING_GAP) if scored and self.costly else None
            kept = None if folds is None or fold is None else folds.training(fold)
            table, result = self.fit(penalties[index], start, kept, gap)
            score = None
            if folds is not None and fold is not None:
                score = self._mean_loss(design, rows.reweighted(folds.held_out(fold)))
            elif validation:
                score = self._mean_loss(design, rows)
            return Fitted(index, fold, table, result, score, rough)

        parts: list[int | None] = [*range(len(folds or ())), *([None] if all_rows else [])]
        approximate: dict[int, list[Fitted]] = {}
        for fold in parts:
            self.carry.forget()
            start, losses = None, list[float]()
            for index in order:
                if folds and fold is None:
                    rough = index in approximate
                else:
                    rough = self.costly and bool(losses) and losses[-1] > PAST_THE_BEST * min(losses)
                fitted = fit_and_score(index, fold, start, rough)
                start = fitted.table
                if fitted.score is not None:
                    losses.append(fitted.score)
                if rough:
                    approximate.setdefault(index, []).append(fitted)
                yield fitted
        while approximate and (chosen := approximate.keys() & set(best())):
            for fitted in approximate.pop(min(chosen)):
                self.carry.forget()
                yield fit_and_score(fitted.index, fitted.fold, fitted.table, rough=False)
        self.carry.forget()

    def fit(
        self, penalty: Penalty, start: Tensor | None, kept: Tensor | None = None, gap: float | None = None
    ) -> tuple[Tensor, Result]:
        """One fit, from a table like the one it returns.

        ``kept`` multiplies the rows' weights, and ``gap`` is the tolerance unless the user gave one.
        """
        twin, weights = self.twin, self.model.weights
        twin.l1, twin.l2 = penalty
        twin.weights = weights if kept is None else kept if weights is None else kept * weights
        if start is not None:
            twin.assign(start[..., :-1], start[..., -1])
        tolerance = gap if self.tolerance is None else self.tolerance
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
