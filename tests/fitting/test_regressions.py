import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import statsmodels.api as sm
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from sklearn import linear_model
from sklearn.datasets import load_diabetes

import torchopt_ls as tls

from ..support import as_array, assert_close, estimates, fitted, logistic_data, regression_data

seeds = st.integers(0, 10**6)


@pytest.mark.parametrize("name", ["longley", "stackloss"])
def test_least_squares_matches_statsmodels(name, device):
    data = getattr(sm.datasets, name).load_pandas()
    peer, summary = (
        sm.OLS(data.endog, sm.add_constant(data.exog)).fit(),
        fitted(tls.LeastSquares(data.exog, data.endog), device).summary(),
    )
    assert_close(
        [summary.estimates, summary.standard_errors, summary.p],
        [peer.params, peer.bse, peer.pvalues],
        0,
        relative=1e-7,
    )
    assert summary.statistics == pytest.approx(
        {"deviance": peer.ssr, "AIC": peer.aic, "R-squared": peer.rsquared}
    )


@pytest.mark.parametrize(("l1", "l2"), [(0, 30), (2000, 0), (2000, 300)])
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_matrix])
def test_penalised_least_squares_matches_scikit_learn(l1, l2, layout, device):
    X, y = load_diabetes(return_X_y=True, scaled=False)
    net = linear_model.ElasticNet((l1 + l2) / len(y), l1_ratio=l1 / (l1 + l2), tol=1e-14, max_iter=10**6)
    peer, model = (
        (net if l1 else linear_model.Ridge(l2)).fit(X, y),
        fitted(tls.LeastSquares(layout(X), y, l1=l1, l2=l2), device),
    )
    assert_close(estimates(model), [peer.intercept_, *peer.coef_], 1e-6)
    assert ((as_array(model.coef) == 0) == (peer.coef_ == 0)).all()


@given(
    seed=seeds, shape=st.sampled_from([(60, 20), (15, 40), (40, 400)]), l1=st.sampled_from([0.3, 5.0, 100.0])
)
def test_the_lasso_meets_its_subgradient_conditions(seed, shape, l1, device):
    X, y = regression_data(*shape, seed)
    X[:, -2] = X[:, -1]
    model = fitted(tls.LeastSquares(X, y, l1=l1), device)
    coef, pull = as_array(model.coef), (X - X.mean(axis=0)).T @ (y - as_array(model.predict()))
    assert_close(pull[coef != 0], l1 * np.sign(coef[coef != 0]), 1e-5 * l1)
    assert np.abs(pull).max() <= l1 * (1 + 1e-5)


@pytest.mark.parametrize("optimizer", [None, tls.ProximalGradient])
def test_lasso_zeros_are_exact_and_the_intercept_is_free(optimizer, device):
    for l1, expected in ((1, 1.5), (4, 0.0)):
        model = fitted(
            tls.LeastSquares([[1, 0], [-1, 0]], [2, -2], l1=l1, intercept=False), device, optimizer=optimizer
        )
        assert model.coef.tolist() == [pytest.approx(expected, rel=1e-9, abs=0), 0]
    model = fitted(tls.LeastSquares([-1, 0, 1], [99, 100, 101], l1=1e9), device, optimizer=optimizer)
    assert estimates(model).tolist() == [pytest.approx(100), 0]


def test_sigmoid_least_squares_matches_scipy(device):
    X, y = logistic_data()
    Z = sm.add_constant((X - X.mean(axis=0)) / X.std(axis=0))
    peer = scipy.optimize.least_squares(
        lambda b: expit(Z @ b) - y, np.zeros(5), "3-point", ftol=1e-15, xtol=1e-15, gtol=1e-15
    )
    assert_close(fitted(tls.SigmoidLeastSquares(X, y > 0), device).predict(X), expit(Z @ peer.x), 1e-7)


@pytest.mark.parametrize("optimizer", [None, tls.BFGS, tls.MM])
def test_huber_on_stack_loss(optimizer, device):
    data = sm.datasets.stackloss.load_pandas()
    model = fitted(tls.HuberRegression(data.exog, data.endog), device, optimizer=optimizer)
    assert_close(estimates(model), [-41.0265, 0.8294, 0.9261, -0.1278], 1e-4)


@given(seed=seeds)
def test_huber_matches_statsmodels(seed, device):
    X, y = regression_data(150, 3, seed)
    y[:10] += 1e3
    peer = sm.RLM(y, sm.add_constant(X)).fit(tol=1e-13, maxiter=1000, conv="coefs")
    assert_close(fitted(tls.HuberRegression(X, y), device).predict(), peer.fittedvalues, 1e-4)


@given(seed=seeds, delta=st.sampled_from([1e-4, 0.02, 1.0, 1e3]))
def test_huber_with_a_fixed_delta_solves_its_equations(seed, delta, device):
    X, y = regression_data(100, 3, seed)
    pull = np.clip(y - as_array(fitted(tls.HuberRegression(X, y, delta), device).predict()), -delta, delta)
    assert_close(pull @ sm.add_constant(X / X.std(axis=0)), [0] * 4, 1e-7 * min(delta, 1))


@pytest.mark.parametrize(
    ("quantile", "expected"),
    [(0.5, [81.4822474, 0.5601806]), (0.25, [95.48354, 0.47410]), (0.95, [64.10396, 0.70907])],
)
def test_engel(quantile, expected, device):
    data = sm.datasets.engel.load_pandas().data
    model = fitted(tls.QuantileRegression(data.income, data.foodexp, quantile), device)
    assert_close(estimates(model), expected, 1e-7 if quantile == 0.5 else 1e-5)


@pytest.mark.parametrize("tied", [False, True])
@given(seed=seeds, quantile=st.sampled_from([0.02, 0.5, 0.9]))
def test_quantile_regression_equals_the_linear_programme(tied, seed, quantile, device):
    X, y = regression_data(80, 3, seed)
    X, y = (np.round((X - X.mean(axis=0)) / X.std(axis=0)), y.round()) if tied else (X, y)
    weights = np.random.default_rng(seed).integers(0, 4, 80)
    r = y - linear_model.QuantileRegressor(quantile=quantile, alpha=0).fit(X, y, weights).predict(X)
    assert fitted(tls.QuantileRegression(X, y, quantile, weights), device)().item() == pytest.approx(
        weights @ (r * (quantile - (r < 0))), rel=1e-11
    )


@pytest.mark.parametrize("most", [5, 1500])
def test_a_wide_sparse_lasso_matches_scikit_learn(most, device, monkeypatch):
    monkeypatch.setattr("torchopt_ls.fitting.preconditioners.sampling.LARGEST_MATRIX", most)
    X, y = scipy.sparse.random(100, 500, 0.1, "csr", rng=0), regression_data(100)[1]
    peer = linear_model.Lasso(0.03, tol=1e-14, max_iter=10**5).fit(X, y)
    assert_close(fitted(tls.LeastSquares(X, y, l1=3.0), device).coef, peer.coef_)


@pytest.mark.parametrize("model", [tls.QuantileRegression, tls.HuberRegression])
def test_the_size_of_an_outlier_does_not_matter(model, device):
    (X, y), wild = regression_data(), np.arange(300) % 50 == 0
    assert_close(*(fitted(model(X, y + size * wild), device).predict() for size in (1e2, 1e12)), 1e-7)


def test_quantile_from_a_kink_and_with_a_ridge(device):
    model = tls.QuantileRegression(np.zeros((5, 0)), [1, 2, 3, 4, 5], 0.25)
    model.intercept.data.fill_(3)
    assert fitted(model, device).intercept.item() == 2
    ridge = fitted(tls.QuantileRegression([1, 1, 1], [5, 6, 7], 0.25, l2=0.5, intercept=False), device)
    assert_close(ridge.coef, [1.5])  # below every row, the slope is -3/4 + b / 2


@pytest.mark.parametrize("model", [tls.HuberRegression, tls.QuantileRegression, tls.LeastSquares])
@pytest.mark.parametrize(("intercept", "slope"), [(0, 1), (3, 0), (0, 0), (0.1, -1 / 3)])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_exact_fits(model, intercept, slope, dtype, device):
    x = np.arange(7, dtype=dtype)
    assert_close(
        estimates(fitted(model(x, intercept + slope * x), device)),
        [intercept, slope],
        1e-12 if dtype == "float64" else 1e-6,
    )


def test_huber_ignores_outliers_beside_an_exact_fit(device):
    x = np.arange(20.0)
    with pytest.warns(UserWarning, match="collapsed"):
        model = fitted(tls.HuberRegression(x, 2 * x + 1 + 50 * (x % 7 == 3)), device)
    assert_close(estimates(model), [1, 2])


@pytest.mark.parametrize("model", [tls.LeastSquares, tls.HuberRegression, tls.QuantileRegression])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_units_of_y_do_not_matter(model, unit, device):
    X, y = regression_data()
    assert_close(
        estimates(fitted(model(X, unit * y), device)) / unit,
        estimates(fitted(model(X, y), device)),
        0,
        relative=1e-7,
    )


def test_a_frozen_parameter_stays_put(device):
    X, y = regression_data()
    model = tls.LeastSquares(X, y)
    model.intercept.requires_grad_(False)
    assert_close(fitted(model, device).coef, np.linalg.lstsq(X, y)[0], 0, relative=1e-7)
    assert torch.all(model.intercept == 0)
