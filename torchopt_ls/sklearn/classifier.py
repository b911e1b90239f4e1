"""What both estimators share: reading the data, and predicting."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.linear_model import SGDClassifier
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.extmath import safe_sparse_dot, softmax
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from ..core import checks
from ..core.evaluation.closure import ClosureContext
from ..core.vector import moved, widest_dtype
from ..design.matrix import CPU_BLOCK, spans
from ..design.products import product
from ..fitting.path.follower import Penalty
from ..inputs import arrays
from ..objectives import logistic, multinomial
from ..objectives.linear_model import LinearModel

if TYPE_CHECKING:
    from typing_extensions import Self

MAX_ITER = 10_000
UNSET = "deprecated"  # scikit-learn's own default for each argument that it has replaced


class Classifier(ClassifierMixin, BaseEstimator):
    """The fitted attributes are arrays, so a pickle holds no data and needs no device."""

    fit_intercept: bool
    class_weight: Any
    device: Any
    penalty: str | None
    coef_: Any
    multi_class: str = UNSET  # for those that were pickled before it was an argument

    def decision_function(self, X: Any) -> np.ndarray:
        """The linear predictor: of ``classes_[1]`` if there are two classes, and otherwise of each."""
        check_is_fitted(self)
        if isinstance(X, Tensor):
            self._check_tensor(X, reset=False)
            scores = self._scores_on_device(X)
        else:
            _refuse_masked(X=X)
            X = validate_data(self, X, accept_sparse="csr", reset=False)
            scores = _product(X, self.coef_) + self.intercept_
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

    def sparsify(self) -> Self:
        """Store ``coef_`` as a sparse matrix, which saves memory if a lasso has left it mostly zero."""
        check_is_fitted(self)
        return SGDClassifier.sparsify(self)

    def densify(self) -> Self:
        """Store ``coef_`` as an array again."""
        check_is_fitted(self)
        return SGDClassifier.densify(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _scores_on_device(self, X: Tensor) -> np.ndarray:
        design = arrays.as_design("X", X)
        coef = moved(torch.tensor(self._dense_coef()), design.device, design.dtype)
        with ClosureContext(design.device, False).of_optimizer():  # keeps autocast out
            blocks = [block.times(coef) for _, block in design.blocks(len(coef))]
        return torch.cat(blocks).numpy(force=True) + self.intercept_

    def _dense_coef(self) -> np.ndarray:
        return self.coef_.toarray() if arrays.is_sparse(self.coef_) else self.coef_

    def _class_scores(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        return scores if scores.ndim > 1 else np.column_stack([np.zeros_like(scores), scores])

    @contextlib.contextmanager
    def _whole_or_not_at_all(self) -> Iterator[None]:
        """scikit-learn's checks write ``n_features_in_`` before a fit is known to succeed."""
        before = vars(self).copy()
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def _checked(self, X: Any, y: Any) -> tuple[Any, np.ndarray]:
        """The model reads ``X`` for NaN in any case, so it is not read twice."""
        if self.multi_class == "ovr":
            raise ValueError('multi_class="ovr" is not supported: wrap this in OneVsRestClassifier instead')
        checks.choice("multi_class", self.multi_class, (UNSET, "auto", "multinomial"))
        y = y.numpy(force=True) if isinstance(y, Tensor) else y
        if isinstance(X, Tensor):
            y = validate_data(self, y=y)
            self._check_tensor(X, reset=True)
        else:
            _refuse_masked(X=X, y=y)
            dtypes = [np.float64, np.float32, np.float16, *arrays.COMPACT]
            X, y = validate_data(self, X, y, accept_sparse="csr", dtype=dtypes, ensure_all_finite=False)
        check_classification_targets(y)
        return X, y

    def _check_tensor(self, X: Tensor, reset: bool) -> None:
        """scikit-learn's own check would copy it to the host, in float64."""
        if X.ndim != 2:
            raise ValueError(f"X must be a matrix of rows by columns, got shape {tuple(X.shape)}")
        validate_data(self, X, reset=reset, skip_check_array=True)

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
        model = kind(X, codes, weights=weights, intercept=self.fit_intercept)
        if self.device is None:
            return model, classes
        device = _device(self.device)
        if model.coef.dtype == torch.float64 and widest_dtype(device) != torch.float64:
            model.float()
        return model.to(device), classes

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


def inverse_of(name: str, alpha: Any) -> float:
    """The ``C`` that stands for it."""
    if not isinstance(alpha, Real) or not 0 <= float(alpha) < math.inf:
        raise ValueError(f"{name} must be finite and at least 0, got {alpha!r}")
    return 1 / float(alpha) if alpha else math.inf


def _product(X: Any, coef: Any) -> np.ndarray:
    """``X coef'``. A dense one is torch's, since NumPy's threads would spin on and slow the next fit."""
    if arrays.is_sparse(X) or arrays.is_sparse(coef):
        return safe_sparse_dot(X, coef.T, dense_output=True)
    dtype = np.result_type(X, coef, np.float32)
    right, scores = arrays.shared(np.asarray(coef.T, dtype)), np.empty((len(X), len(coef)), dtype)
    with ClosureContext(right.device, False).of_optimizer():  # keeps autocast out
        for rows in spans(len(X), CPU_BLOCK // (X.shape[1] * dtype.itemsize)):
            scores[rows] = product(arrays.shared(np.asarray(X[rows], dtype)), right).numpy()
    return scores


def _refuse_masked(**given: Any) -> None:
    """scikit-learn's check would drop the mask, and keep the values under it."""
    for name, data in given.items():
        if isinstance(data, np.ma.MaskedArray):
            arrays.as_array(name, data)


def _device(given: Any) -> torch.device:
    try:
        return torch.empty(0, device=given).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise ValueError(f"device {given!r} cannot be used: {error}") from error
