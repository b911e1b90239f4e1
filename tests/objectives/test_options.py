"""Offsets, standardised penalties and contrasts, in every model that has them."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from scipy.special import expit

import torchopt_ls as tls

from ..support import as_array, assert_close, estimates, fitted

# Each model, and its target from a noisy linear predictor.
MODELS = {
    "logistic": (tls.LogisticRegression, lambda eta: eta > 0),
    "poisson": (tls.PoissonRegression, lambda eta: np.floor(np.exp(eta / 2))),
    "squares": (tls.LeastSquares, np.asarray),
    "sigmoid": (tls.SigmoidLeastSquares, expit),
    "huber": (tls.HuberRegression, np.asarray),
    "quantile": (partial(tls.QuantileRegression, quantile=0.3), np.asarray),
    "multinomial": (tls.MultinomialRegression, lambda eta: np.digitize(eta, [-0.5, 0.5])),
}


def table(name, seed=0):
    """The model, columns in different units, a target and weights."""
    random = np.random.default_rng(seed)
    X = random.standard_normal((200, 3))
    kind, target = MODELS[name]
    y = target(X @ [1.0, -0.5, 0.0] + random.standard_normal(200))
    return kind, X * [1.0, 300.0, 0.01] + [0.0, 1000.0, 0.0], y, random.uniform(0.5, 2, 200)


@pytest.mark.parametrize("name", sorted(MODELS.keys() - {"multinomial"}))
def test_an_offset_along_a_column_is_taken_from_its_coefficient(name, device):
    kind, X, y, weights = table(name)
    plain = fitted(kind(X, y, weights=weights), device)
    moved = fitted(kind(X, y, weights=weights, offset=0.7 * X[:, 0] - 2), device)
    assert_close(estimates(moved) - np.array([2, -0.7, 0, 0]), estimates(plain), 1e-6)
    assert_close(moved.predict(X[:9], offset=0.7 * X[:9, 0] - 2), plain.predict(X[:9]), 1e-6)


def test_a_logistic_offset_is_that_of_statsmodels():
    kind, X, y, _ = table("logistic")
    offset = np.sin(np.arange(200.0))
    peer = sm.GLM(y, sm.add_constant(X), sm.families.Binomial(), offset=offset).fit(tol=1e-13)
    summary = fitted(kind(X, y, offset=offset), "cpu").summary()
    assert_close(summary.estimates, peer.params, 1e-7)
    assert_close(summary.standard_errors, peer.bse, 0, relative=1e-6)


@pytest.mark.parametrize("penalty", ["l2", "l1", "sparse"])
@pytest.mark.parametrize("name", MODELS)
def test_standardize_is_the_fit_to_scaled_columns(name, penalty, device):
    if (name, penalty) in (("sigmoid", "l1"), ("quantile", "l1"), ("quantile", "sparse")):
        pytest.skip("the model does not take this")
    kind, X, y, weights = table(name, seed=1)
    deviations = np.sqrt(np.cov(X.T, aweights=weights, ddof=0).diagonal())
    options = {"weights": weights, "l1" if penalty == "l1" else "l2": 8.0}
    scaled = fitted(kind(X / deviations, y, **options), device)
    given = scipy.sparse.csr_array(X) if penalty == "sparse" else X
    model = fitted(kind(given, y, standardize=True, **options), device)
    assert_close(as_array(model.coef) * deviations, scaled.coef, 1e-6)
    assert model().item() == pytest.approx(scaled().item(), rel=1e-7)


def test_contrasts_with_a_baseline_are_those_of_statsmodels():
    kind, X, y, _ = table("multinomial")
    peer = sm.MNLogit((y - 1) % 3, sm.add_constant(X)).fit(disp=False, tol=1e-13)
    model = fitted(kind(X, y), "cpu")
    summary = model.summary(baseline=1)
    assert_close(summary.estimates, peer.params.T[::-1].ravel(), 1e-7)
    assert_close(summary.standard_errors, peer.bse.T[::-1].ravel(), 0, relative=1e-6)
    assert "sum to zero" in model.summary()
    assert "sum to zero" not in summary
    with pytest.raises(ValueError, match="baseline"):
        model.summary(baseline=7)


def test_a_chosen_lasso_path_reaches_the_columns_in_small_units():
    kind, X, y, _ = table("logistic")
    X[:, 1] *= 1000
    path = tls.fit_path(kind(X, y), l1=10, folds=None)
    assert not path.coefs[0].any()
    assert path.coefs[-1, 0].item() == pytest.approx(sm.Logit(y, sm.add_constant(X)).fit().params[1], rel=0.1)


@pytest.mark.parametrize("name", ["squares", "huber", "quantile"])
def test_a_sweep_with_a_huge_offset_is_that_of_the_difference(name):
    kind, X, y, _ = table(name)
    X = X.astype("float32")
    stamps = 1.7e9 + 1.5e5 * np.arange(200)
    paths = []
    for offset in (0 * stamps, stamps):
        model = kind(X[:150], (y + offset)[:150], offset=offset[:150])
        paths.append(tls.fit_path(model, l2=4, validation=(X[150:], (y + offset)[150:], None, offset[150:])))
        assert np.std(as_array(model.predict(X, offset=offset)) - offset - y) < 1.3
    assert_close(paths[1].penalties, paths[0].penalties, 0, relative=1e-3)
    assert_close(paths[1].scores, paths[0].scores, 0, relative=1e-3)
