"""A row of weight 0 is as if it were absent, whatever it holds."""

import numpy as np
import pytest

import torchopt_ls as tls

from ..support import assert_close, estimates, fitted

MODELS = {
    tls.HuberRegression: lambda y: y,
    tls.LeastSquares: lambda y: y,
    tls.QuantileRegression: lambda y: y,
    tls.LogisticRegression: lambda y: y > 0,
    tls.SigmoidLeastSquares: lambda y: y > 0,
    tls.MultinomialRegression: lambda y: np.digitize(y, [-1, 1]),
}


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize(("dtype", "placeholder"), [("float32", 99999999), ("float64", -1e18)])
def test_a_placeholder_changes_nothing(kind, dtype, placeholder):
    random = np.random.default_rng(0)
    X = random.standard_normal((50_000, 4)).astype(dtype)
    y = MODELS[kind](X @ [0.1, 0.2, 0.3, 0.4] + random.standard_t(3, len(X)))
    weights = (np.arange(len(X)) % 50 > 0) * 1.0
    X[weights == 0, 2] = placeholder
    masked = fitted(kind(X, y, weights=weights), "cpu")
    dropped = fitted(kind(X[weights > 0], y[weights > 0]), "cpu")
    assert_close(estimates(masked), estimates(dropped), 3e-5)
    assert float(getattr(masked, "delta", 0)) == pytest.approx(float(getattr(dropped, "delta", 0)), rel=1e-3)
