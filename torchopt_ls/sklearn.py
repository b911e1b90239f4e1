"""``LogisticRegression`` and ``LogisticRegressionCV`` with scikit-learn's interface. NumPy in, NumPy out.

This module needs the ``sklearn`` extra. Both estimators solve to the accuracy of ``torchopt_ls.fit``,
so the arguments that choose or tune scikit-learn's solver are accepted and ignored: ``solver``, ``dual``,
``tol``, ``max_iter``, ``intercept_scaling``, ``random_state`` and ``n_jobs``. As with every
solver there but liblinear, the intercept is not penalised.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.metrics import get_scorer, log_loss, make_scorer
    from sklearn.model_selection import check_cv
    from sklearn.utils.class_weight import compute_class_weight
    from sklearn.utils.extmath import safe_sparse_dot, softmax
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'torchopt_ls.sklearn needs scikit-learn 1.6 or later: install torchopt_ls with its "sklearn" extra'
    ) from error

from .core import checks
from .core.progress import ProgressBar, counted
from .core.ranks import Ranks
from .core.vector import from_host, widest_dtype
from .fitting.folds import Folds
from .fitting.structured import fit_structured
from .fitting.sweep import Penalty, Sweep
from .inputs import arrays
from .objectives import logistic, multinomial
from .objectives.linear_model import LinearModel

__all__ = ["LogisticRegression", "LogisticRegressionCV"]

MAX_ITER = 10_000
UNSET = "deprecated"  # scikit-learn's own default for `penalty`, which `l1_ratio` has replaced


class _Classifier(ClassifierMixin, BaseEstimator):
    """The fitted attributes are arrays, so a pickle holds no data and needs no device."""

    fit_intercept: bool
    class_weight: Any
    device: Any
    penalty: str | None

    def decision_function(self, X: Any) -> np.ndarray:
        """The linear predictor: of ``classes_[1]`` if there are two classes, and otherwise of each."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        scores = safe_sparse_dot(X, self.coef_.T, dense_output=True) + self.intercept_
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The most probable label for each row."""
        best = self._class_scores(X).argmax(axis=1)
        return self.classes_[best]

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each of ``classes_``, for each row."""
        return softmax(self._class_scores(X), copy=False)

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithms of those."""
        return torch.from_numpy(self._class_scores(X)).log_softmax(dim=1).numpy()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _class_scores(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        return scores if scores.ndim > 1 else np.column_stack([np.zeros_like(scores), scores])

    def _checked(self, X: Any, y: Any) -> tuple[Any, np.ndarray]:
        """The model reads ``X`` for NaN in any case, so it is not read twice."""
        dtypes = [np.float64, np.float32]
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=dtypes, ensure_all_finite=False)
        check_classification_targets(y)
        return X, y

    def _model(self, X: Any, y: np.ndarray, sample_weight: Any) -> tuple[LinearModel, np.ndarray]:
        """The library's model of this data, with no penalty yet, and the classes."""
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(f"y must have at least 2 classes, but has only one class: {classes[0]!r}")
        given = arrays.as_amounts("sample_weight", sample_weight, len(y), torch.device("cpu"), torch.float64)
        weights = None if given is None else given.numpy()
        if self.class_weight is not None:
            weights = self._class_weights(classes, codes, weights)[codes] * (
                1.0 if weights is None else weights
            )
        kind = logistic.LogisticRegression if len(classes) == 2 else multinomial.MultinomialRegression
        model, device = kind(X, codes, weights=weights, intercept=self.fit_intercept), _device(self.device)
        return (model if widest_dtype(device) == torch.float64 else model.float()).to(device), classes

    def _class_weights(
        self, classes: np.ndarray, codes: np.ndarray, weights: np.ndarray | None
    ) -> np.ndarray:
        if isinstance(self.class_weight, dict):
            return compute_class_weight(self.class_weight, classes=classes, y=classes)
        checks.choice("class_weight", self.class_weight, (None, "balanced"))
        totals = np.bincount(codes, weights)
        return totals.mean() / np.where(totals > 0, totals, np.inf)

    def _penalty(self, C: Any, l1_ratio: Any) -> Penalty:
        """``penalty``, where it is given, overrules ``l1_ratio``."""
        kind = checks.choice("penalty", self.penalty, (UNSET, "l2", "l1", "elasticnet", None))
        if not isinstance(C, Real) or not float(C) > 0:
            raise ValueError(f"C must be a number above 0, got {C!r}")
        ratio = {"l2": 0.0, "l1": 1.0}.get(
            kind, 0.0 if l1_ratio is None and kind != "elasticnet" else l1_ratio
        )
        if not isinstance(ratio, Real) or not 0 <= float(ratio) <= 1:
            raise ValueError(f"l1_ratio must be a number from 0 to 1, got {l1_ratio!r}")
        strength = 0.0 if kind is None else 1 / float(C)
        return Penalty(strength * float(ratio), strength * (1 - float(ratio)))

    def _keep(self, table: np.ndarray, classes: np.ndarray) -> None:
        table = np.atleast_2d(table)
        self.classes_, self.coef_, self.intercept_ = classes, table[:, :-1].copy(), table[:, -1].copy()


class LogisticRegression(_Classifier):
    """Logistic regression, multinomial past two classes, as ``sklearn.linear_model.LogisticRegression``.

    It minimises ``C sum(weight * loss) + l1_ratio |coef|_1 + (1 - l1_ratio) / 2 |coef|^2``.

    Args:
        penalty: the older way to choose it: ``"l2"``, ``"l1"``, ``"elasticnet"`` or ``None``.
        C: the inverse of the penalty's strength. ``np.inf`` means no penalty.
        l1_ratio: the lasso's share of the penalty, from 0 to 1.
        dual: ignored.
        tol: ignored.
        fit_intercept: whether to fit one.
        intercept_scaling: ignored.
        class_weight: a weight for each class, in a dictionary, or ``"balanced"``.
        random_state: ignored.
        solver: ignored.
        max_iter: ignored.
        verbose: show a progress bar.
        warm_start: start each ``fit`` from the last one's coefficients.
        n_jobs: ignored. The fit uses torch's threads.
        device: where to fit, such as ``"cuda"``. Left out, the CPU.

    Attributes:
        classes_: the labels.
        coef_: classes by columns, or one row if there are two classes.
        intercept_: one for each row of ``coef_``.
        n_iter_: the iterations, in an array of one.
        n_features_in_: the number of columns. With named ones there is also ``feature_names_in_``.

    Examples:
        >>> from sklearn.datasets import load_iris
        >>> from torchopt_ls.sklearn import LogisticRegression
        >>> X, y = load_iris(return_X_y=True)
        >>> LogisticRegression(C=10).fit(X, y).score(X, y) > 0.95
        True
    """

    def __init__(
        self,
        penalty: str | None = UNSET,
        *,
        C: float = 1.0,
        l1_ratio: float | None = 0.0,
        dual: bool = False,
        tol: float = 1e-4,
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: Any = None,
        random_state: Any = None,
        solver: str = "lbfgs",
        max_iter: int = 100,
        verbose: int = 0,
        warm_start: bool = False,
        n_jobs: int | None = None,
        device: Any = None,
    ) -> None:
        self.penalty, self.C, self.l1_ratio, self.fit_intercept = penalty, C, l1_ratio, fit_intercept
        self.class_weight, self.warm_start = class_weight, warm_start
        self.verbose, self.device = verbose, device
        self.solver, self.tol, self.max_iter, self.n_jobs = solver, tol, max_iter, n_jobs
        self.dual, self.intercept_scaling, self.random_state = dual, intercept_scaling, random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> LogisticRegression:
        """Fit the model, and return it.

        Args:
            X: rows by columns: an array, a data frame or a sparse matrix.
            y: a label for each row.
            sample_weight: a weight for each row.
        """
        penalty = self._penalty(self.C, self.l1_ratio)
        model, classes = self._model(*self._checked(X, y), sample_weight)
        model.l1, model.l2 = penalty
        warm = bool(self.warm_start) and hasattr(self, "coef_") and self.coef_.size == model.coef.numel()
        if warm:
            coef, intercept = (
                torch.tensor(part, dtype=model.coef.dtype) for part in (self.coef_, self.intercept_)
            )
            model.assign(coef.reshape(model.coef.shape), intercept.reshape(model.intercept.shape))
        result, notes = fit_structured(
            model, [ProgressBar()] if self.verbose else [], Ranks(), MAX_ITER, None, warm
        )
        for note in notes:
            warnings.warn(note, UserWarning, stacklevel=2)
        if not result.converged:
            warnings.warn(
                f"{result.status.name}: {result.message} Here l2 is 1 / C.", ConvergenceWarning, stacklevel=2
            )
        self._keep(model.coefficient_table().numpy(force=True), classes)
        self.n_iter_ = np.array([result.iterations], np.int32)
        return self


class LogisticRegressionCV(_Classifier):
    """Logistic regression with ``C`` chosen by cross-validation, as scikit-learn's class of this name.

    The fits are those of ``torchopt_ls.fit_path``, so each starts from an earlier one.

    Args:
        Cs: the values of ``C``, or how many to take from 1e-4 to 1e4.
        l1_ratios: the values of ``l1_ratio``. Left out, the penalty is a ridge.
        fit_intercept: whether to fit one.
        cv: the number of stratified folds, a splitter, or pairs of training and test indices.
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
        device: where to fit, such as ``"cuda"``. Left out, the CPU.

    Attributes:
        C_: the best ``C``, and ``l1_ratio_`` the best ratio.
        Cs_: the values that were tried, and ``l1_ratios_`` the ratios.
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

    def __init__(
        self,
        *,
        Cs: Any = 10,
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
        use_legacy_attributes: bool = True,
        device: Any = None,
    ) -> None:
        self.Cs, self.l1_ratios, self.penalty, self.fit_intercept = Cs, l1_ratios, penalty, fit_intercept
        self.cv, self.scoring, self.refit = cv, scoring, refit
        self.use_legacy_attributes = use_legacy_attributes
        self.class_weight, self.verbose, self.device = class_weight, verbose, device
        self.solver, self.tol, self.max_iter, self.n_jobs = solver, tol, max_iter, n_jobs
        self.dual, self.intercept_scaling, self.random_state = dual, intercept_scaling, random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> LogisticRegressionCV:
        """Score every value on every fold, fit the model at the best, and return it.

        Args:
            X: rows by columns: an array, a data frame or a sparse matrix.
            y: a label for each row.
            sample_weight: a weight for each row, in the fits and in the scores.
            groups: a label for each row, for a splitter that needs them.
        """
        Cs, ratios = self._grid()
        penalties = [[self._penalty(C, ratio) for C in Cs] for ratio in ratios]
        X, y = self._checked(X, y)
        model, classes = self._model(X, y, sample_weight)
        splits = _Splits(list(check_cv(self.cv, y, classifier=True).split(X, y, groups)), len(y), model.coef)
        sweep, scorer = Sweep(model, Ranks(), MAX_ITER, None), self._fold_scorer(X, y, sample_weight, classes)
        scores, paths, iterations = self._search(sweep, penalties, splits, scorer)
        columns, rows = self._best_places(scores)
        table = paths[range(len(splits)), rows, columns].mean(axis=0)
        if self.refit:
            like = model.coefficient_table()
            start = from_host(table, like).view(like.shape)
            table = sweep.settle(penalties[rows[0]][columns[0]], start).numpy(force=True)
        sweep.warn_of_failures(ConvergenceWarning)
        self._keep(table, classes)
        self.Cs_, self.l1_ratios_ = Cs, np.array(ratios)
        best_ratio = None if ratios[0] is None else float(np.mean(self.l1_ratios_[rows]))
        paths = paths if self.fit_intercept else paths[..., :-1]
        self._keep_search(float(np.mean(Cs[columns])), best_ratio, scores, paths, iterations)
        return self

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The score of ``scoring`` on these rows."""
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        return get_scorer(self.scoring or "accuracy")(self, X, y, **weights)

    def _grid(self) -> tuple[np.ndarray, list[Any]]:
        Cs = (
            np.logspace(-4, 4, checks.count("Cs", self.Cs))
            if isinstance(self.Cs, Integral)
            else np.array(self.Cs)
        )
        ratios = [None] if self.l1_ratios is None else np.array(self.l1_ratios, ndmin=1).tolist()
        if Cs.ndim != 1 or not len(Cs) or not ratios:
            raise ValueError(
                f"Cs and l1_ratios must each hold a value, got {self.Cs!r} and {self.l1_ratios!r}"
            )
        return Cs, ratios

    def _search(
        self, sweep: Sweep, penalties: list[list[Penalty]], splits: _Splits, scorer: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each fit's score, coefficients and iterations, by fold, ratio and ``C``."""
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
                    place = fitted.fold, row, fitted.index
                    paths[place], iterations[place] = fitted.table.numpy(force=True), fitted.result.iterations
                    scores[place] = scorer(paths[place], splits.pairs[fitted.fold][1])
        return scores, paths, iterations

    def _best_places(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of ``C`` and the ratio: one pair with ``refit``, and otherwise one for each fold."""
        # Among equal scores scikit-learn takes the first C, and then the first ratio.
        ranked = np.nan_to_num(scores, nan=-math.inf).swapaxes(1, 2).reshape(len(scores), -1)
        totals = ranked.sum(axis=0, keepdims=True) if self.refit else ranked
        return np.divmod(totals.argmax(axis=1), scores.shape[1])

    def _fold_scorer(self, X: Any, y: np.ndarray, sample_weight: Any, classes: np.ndarray) -> Any:
        """A function of a table of coefficients and the rows to score it on."""
        scorer, stand_in = get_scorer(self.scoring or "accuracy"), LogisticRegression()
        weights = None if sample_weight is None else np.broadcast_to(np.asarray(sample_weight, float), len(y))
        # A fold may lack a class, so the log loss must be told of them all.
        if isinstance(self.scoring, str) and self.scoring == "neg_log_loss":
            scorer = make_scorer(
                log_loss, greater_is_better=False, response_method="predict_proba", labels=classes
            )

        def score(table: np.ndarray, rows: np.ndarray) -> float:
            stand_in._keep(table, classes)
            return scorer(
                stand_in, X[rows], y[rows], **({} if weights is None else {"sample_weight": weights[rows]})
            )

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
        if self.use_legacy_attributes:
            scores, paths, iterations = (
                part[:, 0] if ratio is None else part.swapaxes(1, 2) for part in (scores, paths, iterations)
            )
            labels = self.classes_[-len(self.coef_) :]
            self.C_, self.l1_ratio_ = np.full(len(labels), C), np.full(len(labels), ratio)
            self.scores_, self.n_iter_ = dict.fromkeys(labels, scores), iterations[None]
            self.coefs_paths_ = dict(zip(labels, np.moveaxis(paths, -2, 0), strict=True))


@dataclass
class _Splits(Folds):
    """A splitter's pairs of training and test indices. A row may be in neither, or be drawn twice."""

    pairs: list[tuple[np.ndarray, np.ndarray]]
    rows: int
    like: Tensor

    def __post_init__(self) -> None:
        everyone = np.arange(self.rows)
        self.pairs = [(everyone[training], everyone[test]) for training, test in self.pairs]
        if not self.pairs or not all(len(rows) for pair in self.pairs for rows in pair):
            raise ValueError("cv must give at least one split, with training and test rows in each")

    def __len__(self) -> int:
        return len(self.pairs)

    def training(self, fold: int) -> Tensor:
        return self._counts(self.pairs[fold][0])

    def held_out(self, fold: int) -> Tensor:
        return self._counts(self.pairs[fold][1])

    def _counts(self, rows: np.ndarray) -> Tensor:
        return from_host(np.bincount(rows, minlength=self.rows), self.like)


def _device(given: Any) -> torch.device:
    try:
        return torch.empty(0, device="cpu" if given is None else given).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise ValueError(f"device {given!r} cannot be used: {error}") from error
