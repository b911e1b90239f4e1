"""The estimator that chooses its penalty by cross-validation."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import check_cv
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from ..core import checks
from ..core.progress import counted
from ..core.ranks import Ranks
from ..core.vector import from_host
from ..fitting.path.follower import Penalty
from ..fitting.path.sweep import Sweep
from ..inputs import arrays
from .classifier import MAX_ITER, UNSET, Classifier, inverse_of
from .scoring import is_unset, scorer_for
from .single import LogisticRegression
from .splits import Splits

FOLDS = 5
COUNT = 10  # of penalties, by default
# From a table of coefficients, the rows to score it on, and its C and l1_ratio.
FoldScorer = Callable[[np.ndarray, np.ndarray, float, float | None], float]


class LogisticRegressionCV(Classifier):
    """Logistic regression with ``C`` chosen by cross-validation, as scikit-learn's class of this name.

    The fits are those of ``torchopt_ls.fit_path``, so each starts from an earlier one.

    Args:
        Cs: the values of ``C``, or how many to take from 1e-4 to 1e4.
        l1_ratios: the values of ``l1_ratio``. Left out, the penalty is a ridge.
        fit_intercept: whether to fit one.
        cv: the number of stratified folds, a splitter, or pairs of training and test indices. Left
            out, five folds, or as many as the largest class has rows.
        dual: ignored.
        penalty: the older way to choose it: ``"l2"``, ``"l1"`` or ``"elasticnet"``.
        scoring: a scorer or its name. Left out, accuracy.
        solver: ignored.
        tol: ignored.
        max_iter: ignored.
        class_weight: a weight for each class, in a dictionary, or ``"balanced"``.
        n_jobs: ignored.
        verbose: show a progress bar.
        refit: fit all rows at the best values. ``False`` averages each fold's own best.
        intercept_scaling: ignored.
        random_state: ignored.
        use_legacy_attributes: give the fitted attributes an entry for each class, as
            scikit-learn does up to 1.9.
        device: where to fit, such as ``"cuda"``. Left out, where ``X`` is.
        multi_class: ``"auto"`` or ``"multinomial"``, as older scripts have it. Neither changes the model.
        alphas: the values of ``1 / C``, or how many, in place of ``Cs``. The search is then that of
            scikit-learn 1.10: it has no legacy attributes, and ``class_weight`` also weighs the scores.

    Attributes:
        C_: the best ``C``, and ``l1_ratio_`` the best ratio.
        Cs_: the values that were tried, and ``l1_ratios_`` the ratios.
        alpha_: the best ``1 / C``, and ``alphas_`` those that were tried.
        scores_: each fold's score at each of them.
        coefs_paths_: each fold's coefficients at each of them, with any intercept last.
        n_iter_: the iterations of those fits. The other attributes are those of ``LogisticRegression``.

    Examples:
        >>> from sklearn.datasets import load_iris
        >>> from torchopt_ls.sklearn import LogisticRegressionCV
        >>> X, y = load_iris(return_X_y=True)
        >>> model = LogisticRegressionCV(Cs=[0.01, 10.0], scoring="neg_log_loss").fit(X, y)
        >>> model.C_.tolist()
        [10.0, 10.0, 10.0]
    """

    alphas: Any = None  # for those that were pickled before it was an argument

    def __init__(
        self,
        *,
        Cs: Any = COUNT,
        l1_ratios: Any = None,
        fit_intercept: bool = True,
        cv: Any = None,
        dual: bool = False,
        penalty: str = UNSET,
        scoring: Any = None,
        solver: str = "lbfgs",
        tol: float = 1e-4,
        max_iter: int = 100,
        class_weight: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        refit: bool = True,
        intercept_scaling: float = 1.0,
        random_state: Any = None,
        use_legacy_attributes: bool | str = True,
        device: Any = None,
        multi_class: str = UNSET,
        alphas: Any = None,
    ) -> None:
        self.Cs = Cs
        self.l1_ratios = l1_ratios
        self.fit_intercept = fit_intercept
        self.cv = cv
        self.dual = dual
        self.penalty = penalty
        self.scoring = scoring
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.class_weight = class_weight
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.refit = refit
        self.intercept_scaling = intercept_scaling
        self.random_state = random_state
        self.use_legacy_attributes = use_legacy_attributes
        self.device = device
        self.multi_class = multi_class
        self.alphas = alphas

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> LogisticRegressionCV:
        """Score every value on every fold, fit the model at the best, and return it.

        Args:
            X: rows by columns: an array, a tensor, a data frame or a sparse matrix.
            y: a label for each row.
            sample_weight: a weight for each row, in the fits and in the scores.
            groups: a label for each row, for a splitter that needs them.
        """
        with self._whole_or_not_at_all():
            self._fit(X, y, sample_weight, groups)
        return self

    def _fit(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> None:
        Cs, ratios = self._grid()
        penalties = [[self._penalty(C, ratio) for C in Cs] for ratio in ratios]
        X, y = self._checked(X, y)
        model, classes = self._model(X, y, sample_weight)
        largest_class = int(np.unique(y, return_counts=True)[1].max())
        cv = check_cv(max(min(FOLDS, largest_class), 2) if self.cv is None else self.cv, y, classifier=True)
        splits = Splits(
            list(cv.split(np.empty((len(y), 0)) if isinstance(X, Tensor) else X, y, groups)),
            len(y),
            model.coef,
        )
        sweep = Sweep(model, Ranks(), MAX_ITER, None)
        scorer = self._fold_scorer(X, y, sample_weight if self.alphas is None else model.weights, classes)
        scores, paths, iterations = self._search(sweep, penalties, splits, scorer)
        columns, rows = self._best_places(scores)
        table = paths[range(len(splits)), rows, columns].mean(axis=0)
        if self.refit:
            like = model.coefficient_table()
            start = from_host(table, like).view(like.shape)
            table = sweep.settle(penalties[rows[0]][columns[0]], start).numpy(force=True)
        sweep.warn_of_failures(ConvergenceWarning)
        self._keep(table, classes)
        self.Cs_ = Cs
        self.alphas_ = 1 / Cs
        self.alpha_ = float(np.mean(self.alphas_[columns]))
        self.l1_ratios_ = np.array(ratios)
        best_ratio = None if ratios[0] is None else float(np.mean(self.l1_ratios_[rows]))
        paths = paths if self.fit_intercept else paths[..., :-1]
        self._keep_search(float(np.mean(Cs[columns])), best_ratio, scores, paths, iterations)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The score of ``scoring`` on these rows."""
        check_is_fitted(self)
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        return scorer_for(self.scoring, self.classes_, knows_all_classes=False)(self, X, y, **weights)

    def _grid(self) -> tuple[np.ndarray, list[Any]]:
        Cs = self._inverse_strengths()
        ratios = [None] if is_unset(self.l1_ratios) else np.array(self.l1_ratios, ndmin=1).tolist()
        if Cs.ndim != 1 or not len(Cs) or not ratios:
            raise ValueError(
                f"Cs and l1_ratios must each hold a value, got {self.Cs!r} and {self.l1_ratios!r}"
            )
        return Cs, ratios

    def _inverse_strengths(self) -> np.ndarray:
        name, given = ("Cs", self.Cs) if self.alphas is None else ("alphas", self.alphas)
        if name == "alphas" and not (np.isscalar(self.Cs) and self.Cs in (COUNT, UNSET)):
            raise ValueError(
                f"give Cs or alphas, but not both: got Cs={self.Cs!r} and alphas={self.alphas!r}"
            )
        if isinstance(given, Integral):
            return np.logspace(-4, 4, checks.count(name, given))
        if name == "Cs":
            return np.array(given)
        return np.array([inverse_of(name, alpha) for alpha in np.array(given, ndmin=1).tolist()])

    def _search(
        self, sweep: Sweep, penalties: list[list[Penalty]], splits: Splits, scorer: FoldScorer
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each fit's score, coefficients and iterations, by fold, ratio and ``C``."""
        Cs, ratios = self._grid()
        shape = (len(splits), len(penalties), len(penalties[0]))
        like = np.atleast_2d(sweep.model.coefficient_table().numpy(force=True))
        scores, iterations = np.empty(shape), np.empty(shape, np.int32)
        paths = np.empty((*shape, *like.shape), like.dtype)

        def best_columns(row: int) -> list[int]:
            return self._best_places(scores[:, row : row + 1])[0].tolist()

        fits = (
            (row, fitted)
            for row, values in enumerate(penalties)
            for fitted in sweep.run(values, splits, partial(best_columns, row), all_rows=False)
        )
        with counted(fits, type(self).__name__, scores.size, "fit", bool(self.verbose)) as bar:
            for row, fitted in bar:
                if fitted.fold is not None:
                    held_out = splits.pairs[fitted.fold][1]
                    place = fitted.fold, row, fitted.index
                    paths[place], iterations[place] = fitted.table.numpy(force=True), fitted.result.iterations
                    scores[place] = scorer(paths[place], held_out, Cs[fitted.index], ratios[row])
        return scores, paths, iterations

    def _best_places(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of ``C`` and the ratio: one pair with ``refit``, and otherwise one for each fold."""
        # Among equal scores scikit-learn takes the first C, and then the first ratio.
        ranked = np.nan_to_num(scores, nan=-math.inf).swapaxes(1, 2).reshape(len(scores), -1)
        totals = ranked.sum(axis=0, keepdims=True) if self.refit else ranked
        return np.divmod(totals.argmax(axis=1), scores.shape[1])

    def _fold_scorer(self, X: Any, y: np.ndarray, sample_weight: Any, classes: np.ndarray) -> FoldScorer:
        scorer = scorer_for(self.scoring, classes, knows_all_classes=True)
        given = arrays.as_amounts("sample_weight", sample_weight, len(y), torch.device("cpu"), torch.float64)
        weights = None if given is None else given.numpy()

        def score(table: np.ndarray, rows: np.ndarray, C: float, l1_ratio: float | None) -> float:
            fitted = LogisticRegression(C=C, l1_ratio=l1_ratio or 0.0, fit_intercept=self.fit_intercept)
            fitted._keep(table, classes)
            fitted.n_features_in_ = X.shape[1]
            weighting = {} if weights is None else {"sample_weight": weights[rows]}
            return scorer(fitted, _rows_of(X, rows), y[rows], **weighting)

        return score

    def _keep_search(
        self, C: float, ratio: float | None, scores: np.ndarray, paths: np.ndarray, iterations: np.ndarray
    ) -> None:
        """The arrays are by fold, ratio and ``C``."""
        self.C_: Any = C
        self.l1_ratio_: Any = float(self.penalty == "l1") if ratio is None else ratio
        self.scores_: Any = scores
        self.coefs_paths_: Any = paths
        self.n_iter_ = iterations
        if self.use_legacy_attributes and self.use_legacy_attributes != UNSET and self.alphas is None:
            scores, paths, iterations = (
                part[:, 0] if ratio is None else part.swapaxes(1, 2) for part in (scores, paths, iterations)
            )
            labels = self.classes_[-len(self.coef_) :]
            self.C_, self.l1_ratio_ = np.full(len(labels), C), np.full(len(labels), ratio)
            self.scores_, self.n_iter_ = dict.fromkeys(labels, scores), iterations[None]
            self.coefs_paths_ = dict(zip(labels, np.moveaxis(paths, -2, 0), strict=True))


def _rows_of(X: Any, rows: np.ndarray) -> Any:
    if not isinstance(X, Tensor):
        return X[rows]
    whole = X.to_sparse_coo() if arrays.is_sparse(X) else X
    return whole.detach().index_select(0, torch.from_numpy(rows).to(X.device))
