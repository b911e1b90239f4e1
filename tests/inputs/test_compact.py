"""Compact data is never widened as a whole."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import torchopt_ls as tls
from torchopt_ls.sklearn import LogisticRegression

from ..support import assert_close, estimates, fitted


def with_peak(job):
    """Of NumPy's memory."""
    tracemalloc.start()
    try:
        return job(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("dtype", ["int8", "uint8", "bool", "int16"])
def test_small_integers_are_fitted_as_they_are_stored(dtype):
    random = np.random.default_rng(0)
    X = random.integers(-2, 3, (30_000, 64)).astype(dtype)
    y = X[:, 0] + random.standard_normal(len(X))
    model, peak = with_peak(lambda: fitted(tls.LeastSquares(X, y), "cpu"))
    assert peak < 2 * X.size and model.X.data_ptr() == X.ctypes.data
    Z = np.column_stack([np.ones(len(X)), X])
    expected = np.linalg.lstsq(Z, y, rcond=None)[0]
    assert_close(estimates(model), expected)
    assert_close(model.predict(X), Z @ expected, 1e-7)
    assert_close(model.covariance(), fitted(tls.LeastSquares(X * 1.0, y), "cpu").covariance())


def test_a_sparse_frame_stays_sparse():
    random = np.random.default_rng(0)
    X = pd.get_dummies(pd.DataFrame({"word": random.integers(300, size=8000).astype(str)}), sparse=True)
    X["size"] = random.standard_normal(len(X))
    X.insert(0, "soil", pd.Categorical(random.choice(["clay", "sand"], len(X))))
    y = random.standard_normal(len(X))
    model, peak = with_peak(lambda: tls.LeastSquares(X, y, l2=1.0, intercept=False))
    assert peak < 2 * X.size and model.column_names[-1] == "size"
    Z = np.column_stack([pd.get_dummies(X["soil"]), X.iloc[:, 1:].astype(float)])
    expected = np.linalg.solve(Z.T @ Z + np.eye(Z.shape[1]), Z.T @ y)
    assert_close(fitted(model, "cpu").coef, expected)
    assert_close(model.predict(X[:9]), Z[:9] @ expected)


def test_an_estimator_keeps_a_half_precision_matrix_as_it_is():
    X = np.random.default_rng(0).standard_normal((100_000, 128), np.float32).astype(np.float16)
    model = LogisticRegression().fit(X[:500], X[:500, 0] > 0)
    scores, peak = with_peak(lambda: model.decision_function(X))
    assert peak < X.nbytes / 2
    assert_close(scores[-9:], X[-9:].astype(float) @ model.coef_[0] + model.intercept_, 1e-4)


def test_an_estimator_refuses_masked_values():
    X = np.ma.masked_equal([[0.0], [1.0], [-999.0], [3.0]], -999)
    with pytest.raises(ValueError, match="X has a masked value at row 2"):
        LogisticRegression().fit(X, [0, 1, 0, 1])
    with pytest.raises(ValueError, match="X has a masked value at row 2"):
        LogisticRegression().fit(X.data, [0, 1, 0, 1]).predict(X)
