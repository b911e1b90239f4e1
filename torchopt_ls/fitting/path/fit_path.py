"""``fit_path``: fits along a sequence of penalties, and the choice among them."""

from __future__ import annotations

import contextlib
import math
import os
from typing import Any

import torch
from torch import nn

from ...core import checks
from ...core.progress import counted
from ...core.ranks import Ranks, is_first_rank
from ...monitor.events import EventWriter, unused_folder
from ...objectives.linear_model import LinearModel
from ..sharding import join_shards, require_rows
from ..structured import is_structured
from .folds import make_folds
from .follower import Penalty
from .penalties import read_penalties
from .result import PenaltyPath
from .sweep import Fitted, Sweep
from .validation import read_validation


def fit_path(
    objective: nn.Module,
    *,
    l2: Any = None,
    l1: Any = None,
    folds: Any = 5,
    validation: tuple[Any, ...] | None = None,
    seed: int = 0,
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool = False,
    process_group: Any = None,
    max_iter: int = 10_000,
    tolerance: float | None = None,
) -> PenaltyPath:
    """Fit a regression for a sequence of penalties, and leave it fitted to all rows at the best.

    Each fold starts from its own fit at the penalty before. Folds are weights of 0, so a large ``X``
    is not copied. With ``folds=None`` and no ``validation`` there is no best, and the model is unchanged.

    Args:
        objective: one of the library's regressions. The penalty that is not swept keeps its value.
        l2: a sequence of ridge penalties, or a whole number of them to choose from the data.
        l1: the same for the lasso. A chosen path starts at the least penalty that zeroes every
            coefficient. Give either this or ``l2``.
        folds: how many folds to draw, stratified by class; or a label for each row that names its fold.
        validation: ``(X, y)`` to score on, in place of folds. Weights and then an offset may follow.
        seed: for drawing the folds.
        log_dir: write the scores and their plot to a TensorBoard run here.
        progress: show a bar that counts the fits.
        process_group: as for ``fit``. Each rank gives its own part of ``folds`` and ``validation``.
        max_iter: the most iterations of each fit.
        tolerance: as for ``fit``, for every fit. Left out, a large classifier's fits that are
            only scored stop at 1e-7, and past the best penalty at 1e-5. ``approximate`` marks those.

    References:
        Friedman, Hastie and Tibshirani, Regularization paths for generalized linear models via coordinate
        descent (2010).

    Examples:
        >>> import torch, torchopt_ls as tls
        >>> X = torch.randn(200, 10)
        >>> model = tls.LogisticRegression(X, X[:, 0] + torch.randn(200) > 0)
        >>> path = tls.fit_path(model, l1=8)
        >>> model.l1 == path.best, path.coefs[0].any().item()
        (True, False)
    """
    ranks = Ranks(process_group)
    with ranks.together():
        model, name = _checked_model(objective, l1, l2, ranks), "l2" if l1 is None else "l1"
        tolerance = None if tolerance is None else checks.number("tolerance", tolerance, below=1.0)
        sweep = Sweep(model, ranks, checks.count("max_iter", max_iter), tolerance)
        held_out = None if validation is None else read_validation(model, validation)
        seed, unsplit = checks.count("seed", seed, least=0), folds is None or held_out is not None
        parts = None if unsplit else make_folds(folds, seed, model, ranks)
        values = ranks.first_object(read_penalties(name, l2 if l1 is None else l1, sweep))
        penalties = [
            Penalty(value, model.l2) if name == "l1" else Penalty(model.l1, value) for value in values
        ]
        found = _Findings(model, values, len(parts or ()))
        fits = sweep.run(penalties, parts, lambda: [found.best()], held_out)
        with counted(fits, "fit_path", len(values) * (1 + len(parts or ())), "fit", progress) as bar:
            for fitted in bar:
                found.add(fitted)
        best = None if parts is None and held_out is None else found.best()
        tables = found.tables
        if best is not None:
            tables[best] = sweep.settle(penalties[best], tables[best])
    path = PenaltyPath(
        name,
        torch.tensor(values, dtype=torch.float64, device="cpu"),
        tables[..., :-1].to(model.coef.dtype),
        tables[..., -1],
        None if best is None else found.scores.mean(dim=0),
        None if parts is None else found.scores,
        None if best is None else values[best],
        found.approximate.any(dim=0),
    )
    if log_dir is not None and is_first_rank():
        _log(path, log_dir)
    sweep.warn_of_failures()
    return path


def _checked_model(objective: Any, l1: Any, l2: Any, ranks: Ranks) -> LinearModel:
    if not (is_structured(objective) and isinstance(objective, LinearModel)):
        raise ValueError(
            "objective must be one of the library's regressions, with its own loss and no frozen "
            f"parameter, got {type(objective).__name__}"
        )
    if (l1 is None) == (l2 is None):
        raise ValueError(
            "give one of l2 and l1, such as l2=10 or l2=[100.0, 10.0, 1.0]. Set the other on the model."
        )
    if l1 is not None and not objective.supports_l1:
        raise ValueError(f"l1 is not supported by {type(objective).__name__}")
    if not objective.columns:
        raise ValueError("objective has no columns, so there is nothing to penalise")
    objective.prepare_to_fit()
    if ranks.size > 1:
        join_shards(objective, ranks, True)
    require_rows(objective, ranks)
    objective.measure_columns(ranks)
    return objective


class _Findings:
    """The coefficients from all rows, each fold's scores, and which fits are approximate."""

    def __init__(self, model: LinearModel, penalties: list[float], folds: int) -> None:
        table, count = model.coefficient_table(), len(penalties)
        self.penalties = penalties
        self.tables = table.new_empty((count, *table.shape))
        self.scores = torch.full((max(folds, 1), count), math.nan, dtype=torch.float64, device="cpu")
        self.approximate = torch.zeros((folds + 1, count), dtype=torch.bool, device="cpu")

    def add(self, fitted: Fitted) -> None:
        if fitted.fold is None:
            self.tables[fitted.index] = fitted.table
        if fitted.score is not None:
            self.scores[fitted.fold or 0, fitted.index] = fitted.score
        self.approximate[-1 if fitted.fold is None else fitted.fold, fitted.index] = fitted.approximate

    def best(self) -> int:
        """Among equal scores, the strongest penalty."""
        means = self.scores.mean(dim=0).nan_to_num(math.inf).tolist()
        return min(range(len(means)), key=lambda index: (means[index], -self.penalties[index]))


def _log(path: PenaltyPath, log_dir: str | os.PathLike[str]) -> None:
    with contextlib.closing(EventWriter(unused_folder(log_dir, "fit_path"))) as events, events.guarded():
        for step, index in enumerate(path.penalties.argsort(descending=True).tolist()):
            figures = {
                "path/log10_penalty": path.penalties[index].log10().item(),
                "path/nonzero": float(path.coefs[index].count_nonzero()),
                "path/score": math.nan if path.scores is None else path.scores[index].item(),
            }
            events.scalars(figures, step)
        events.text("path/table", str(path), 0)
        events.picture("path/plot", path.plot, 0)
