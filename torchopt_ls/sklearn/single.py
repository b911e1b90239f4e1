"""The estimator for one penalty."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning

from ..core.progress import ProgressBar
from ..core.ranks import Ranks
from ..core.records import depth_of_caller
from ..fitting.structured import fit_structured
from .classifier import MAX_ITER, UNSET, Classifier, inverse_of


class LogisticRegression(Classifier):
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
        device: where to fit, such as ``"cuda"``. Left out, where ``X`` is.
        multi_class: ``"auto"`` or ``"multinomial"``, as older scripts have it. Neither changes the model.
        alpha: ``1 / C``, which takes its place from scikit-learn 1.10. Give only one of them.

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

    alpha: float | None = None  # for those that were pickled before it was an argument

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
        multi_class: str = UNSET,
        alpha: float | None = None,
    ) -> None:
        self.penalty = penalty
        self.C = C
        self.l1_ratio = l1_ratio
        self.dual = dual
        self.tol = tol
        self.fit_intercept = fit_intercept
        self.intercept_scaling = intercept_scaling
        self.class_weight = class_weight
        self.random_state = random_state
        self.solver = solver
        self.max_iter = max_iter
        self.verbose = verbose
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.device = device
        self.multi_class = multi_class
        self.alpha = alpha

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> LogisticRegression:
        """Fit the model, and return it.

        Args:
            X: rows by columns: an array, a tensor, a data frame or a sparse matrix.
            y: a label for each row.
            sample_weight: a weight for each row.
        """
        with self._whole_or_not_at_all():
            self._fit(X, y, sample_weight)
        return self

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> None:
        penalty = self._penalty(self._inverse_strength(), self.l1_ratio)
        model, classes = self._model(*self._checked(X, y), sample_weight)
        model.l1, model.l2 = penalty
        warm = (
            bool(self.warm_start)
            and hasattr(self, "coef_")
            and np.prod(self.coef_.shape) == model.coef.numel()
        )
        if warm:
            coef = torch.tensor(self._dense_coef(), dtype=model.coef.dtype)
            intercept = torch.tensor(self.intercept_, dtype=model.coef.dtype)
            model.assign(coef.reshape(model.coef.shape), intercept.reshape(model.intercept.shape))
        report = fit_structured(model, [ProgressBar()] if self.verbose else [], Ranks(), MAX_ITER, None, warm)
        result = report.result
        for note in report.warnings:
            warnings.warn(note, UserWarning, stacklevel=depth_of_caller())
        if not result.converged:
            warnings.warn(
                f"{result.status.name}: {result.message} Here l2 is 1 / C.",
                ConvergenceWarning,
                stacklevel=depth_of_caller(),
            )
        self._keep(model.coefficient_table().numpy(force=True), classes)
        self.n_iter_ = np.array([result.iterations], np.int32)

    def _inverse_strength(self) -> Any:
        if self.alpha is None:
            return self.C
        if self.C not in (1.0, UNSET):
            raise ValueError(f"give C or alpha, but not both: got C={self.C!r} and alpha={self.alpha!r}")
        return inverse_of("alpha", self.alpha)
