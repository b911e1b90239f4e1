"""Fits of one regression for many penalties and folds."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from torch import Tensor

from ...core.ranks import Ranks
from ...core.records import ConvergenceWarning, Result, depth_of_caller
from ...losses.data import Data
from ...objectives.linear_model import LinearModel
from ..structured import fit_structured
from .folds import Folds
from .follower import Follower, Penalty
from .validation import held_out_rows, mean_loss

# The relative gap for a costly classifier's fit that is only scored. Folds differ far more than it errs.
SCORING_GAP = 1e-7
# The same past the best penalty, where nearly separable classes can take hundreds of passes.
ROUGH_GAP = 1e-5
# A penalty is past the best once a fold's held-out loss has risen by this factor.
PAST_THE_BEST = 1.02
# With fewer multiplications in a pass, a looser gap saves only milliseconds.
LEAST_COSTLY_WORK = 5e5


@dataclass(frozen=True)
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
    """The model is changed only by ``settle``."""

    def __init__(self, model: LinearModel, ranks: Ranks, max_iter: int, tolerance: float | None) -> None:
        self.model = model
        self.ranks = ranks
        self.max_iter = max_iter
        self.tolerance = tolerance
        self.failures: list[str] = []
        work = sum(ranks.gather(model.design().work)) * model.intercept.numel()
        self.costly = model.row_loss().classifies and tolerance is None and work >= LEAST_COSTLY_WORK

    def run(
        self,
        penalties: Sequence[Penalty],
        folds: Folds | None,
        best: Callable[[], Iterable[int]],
        validation: Data | None = None,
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
        settings = self._common_settings(penalties[order[-1]]) if scored else {}

        def begin(fold: int | None, start: Tensor | None = None) -> tuple[Follower, Data | None]:
            if folds is None or fold is None:
                return self.follower(None, start), validation
            return self.follower(folds.training(fold), start), held_out_rows(self.model, folds.held_out(fold))

        def fit(
            index: int, fold: int | None, follower: Follower, held_out: Data | None, rough: bool
        ) -> Fitted:
            gap = ROUGH_GAP if rough else SCORING_GAP
            table, result = follower.fit(penalties[index], gap if scored and self.costly else self.tolerance)
            self._note_failure(penalties[index], result)
            score = None if held_out is None else mean_loss(held_out, follower.model, settings, self.ranks)
            return Fitted(index, fold, table, result, score, rough)

        approximate: dict[int, list[Fitted]] = {}
        for fold in [*range(len(folds or ())), *([None] if all_rows else [])]:
            follower, held_out = begin(fold)
            losses: list[float] = []
            for index in order:
                if held_out is None:
                    rough = index in approximate
                else:
                    rough = self.costly and bool(losses) and losses[-1] > PAST_THE_BEST * min(losses)
                fitted = fit(index, fold, follower, held_out, rough)
                if fitted.score is not None:
                    losses.append(fitted.score)
                if rough:
                    approximate.setdefault(index, []).append(fitted)
                yield fitted
        while approximate and (chosen := approximate.keys() & set(best())):
            for fitted in approximate.pop(min(chosen)):
                yield fit(fitted.index, fitted.fold, *begin(fitted.fold, fitted.table), rough=False)

    def follower(self, factors: Tensor | None, start: Tensor | None = None) -> Follower:
        return Follower(self.model, factors, self.ranks, self.max_iter, start)

    def settle(self, penalty: Penalty, start: Tensor) -> Tensor:
        """Fit the model itself to all rows, to full accuracy."""
        twin = self.model.twin(penalty=penalty)
        twin.assign(start[..., :-1], start[..., -1])
        report = fit_structured(twin, [], self.ranks, self.max_iter, self.tolerance, warm_start=True)
        self._note_failure(penalty, report.result)
        self.model.adopt(twin, sharded=self.ranks.size > 1)
        for note in report.warnings:
            warnings.warn(note, UserWarning, stacklevel=depth_of_caller())
        return twin.coefficient_table()

    def warn_of_failures(self, category: type[Warning] = ConvergenceWarning) -> None:
        if self.failures:
            message = (
                f"{len(self.failures)} of the path's fits did not converge, the first at {self.failures[0]}"
            )
            warnings.warn(message, category, stacklevel=depth_of_caller())

    def _note_failure(self, penalty: Penalty, result: Result) -> None:
        if not result.converged:
            self.failures.append(
                f"l1={penalty.l1:g}, l2={penalty.l2:g}. {result.status.name}: {result.message}"
            )

    def _common_settings(self, weakest: Penalty) -> dict[str, float]:
        """Losses that tune a setting can be compared only at one value. It is that of the closest fit."""
        if not self.model.row_loss().tuned:
            return {}
        twin = self.model.twin(penalty=weakest)
        fit_structured(twin, [], self.ranks, self.max_iter, self.tolerance, warm_start=False)
        return twin.row_loss().tuned
