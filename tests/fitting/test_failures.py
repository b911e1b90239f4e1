"""Wild values, and fits with no finite optimum: what they leave, and what they say."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import torchopt_ls as tls

from ..support import assert_close, estimates, fitted, logistic_data, regression_data


@pytest.mark.parametrize("fill", [1e6, 1e20, 9.96921e36])
@pytest.mark.parametrize("optimizer", [None, tls.MM])
def test_a_fill_value(fill, optimizer, device):
    x = np.arange(20.0)
    y = np.where(x == 7, fill, 2 * x + np.sin(x))
    huber, middle = tls.HuberRegression(x, y, 1.0), tls.QuantileRegression(x, y)
    assert_close(estimates(fitted(huber, device, optimizer=optimizer)), [0.290396, 1.972316], 1e-6)
    assert_close(estimates(fitted(middle, device, optimizer=optimizer)), [0.240125, 1.966998], 1e-6)


@pytest.mark.parametrize("model", [tls.HuberRegression, tls.QuantileRegression])
@given(
    seed=st.integers(0, 10**6), rows=st.sampled_from([60, 20_000]), size=st.sampled_from([1e9, 1e30, 1e150])
)
def test_wild_values_count_only_by_their_side(model, seed, rows, size, device):
    X, y = regression_data(rows, 3, seed)
    sides = np.resize([1] + [0] * 14 + [-1] + [0] * 15, rows)
    assert_close(*(fitted(model(X, y + far * sides), device).predict() for far in (1e3, size)), 1e-6)


def test_a_plane_that_reaches_its_outliers(device):
    x = np.r_[np.linspace(0, 1, 30), 1e7, 2e7, 3e7]
    assert_close(fitted(tls.QuantileRegression(x, np.r_[np.sin(x[:30]), 3 * x[30:]]), device).coef, [3], 1e-6)


def failed(model, message, device, *optimizer, **options):
    with pytest.warns(tls.ConvergenceWarning, match=message) as caught:
        result = tls.fit(model.to(device), *optimizer, **options)
    assert result.status is tls.Status.UNBOUNDED
    assert not any(word in str(warning.message) for warning in caught for word in ("closure", "dropout"))
    assert model.theta().isfinite().all()
    return result


@pytest.mark.parametrize(("rows", "columns", "classes"), [(12, 40, 3), (1000, 300, 10)])
@pytest.mark.filterwarnings("ignore:X has collinear")
def test_separable_classes(rows, columns, classes, device):
    X, y = np.random.default_rng(0).standard_normal((rows, columns)), np.arange(rows) % classes
    model = tls.MultinomialRegression(X, y)
    failed(model, "separation.*l2", device)
    assert_close(model.predict(), y)


@pytest.mark.parametrize("model", [tls.LogisticRegression, tls.MultinomialRegression])
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_matrix])
@pytest.mark.parametrize("optimizer", [None, tls.BFGS])
@pytest.mark.parametrize("intercept", [True, False])
def test_a_rare_indicator_that_separates_is_named(model, layout, optimizer, intercept, device):
    X, y = logistic_data(400)
    rare = (np.arange(400) % 40 == 0) * y
    y = y + (model is tls.MultinomialRegression) * (np.arange(400) % 2)
    fit = model(layout(np.column_stack([X[:, :2], -rare, X[:, 2:]])), y, intercept=intercept)
    result = failed(fit, "column 'x2' has a value past which", device, optimizer, max_iter=200)
    assert result.message in fit.summary()
    fit.coef.data.zero_()
    assert "separation" not in fit.summary()


def test_columns_that_separate_together_are_named(device):
    frame = pd.DataFrame(np.random.default_rng(0).standard_normal((200, 4)), columns=list("abcd"))
    failed(tls.LogisticRegression(frame, 2 * frame.d > frame.b), "those of 'd', 'b'\\.", device)


@pytest.mark.parametrize("warm", [False, True])
def test_a_class_of_no_weight_leaves_the_others_fitted(warm, device):
    X, y = regression_data()
    labels = np.array(list("abcd"))[np.digitize(y, [-1.5, -0.5, 0.5])]
    model = tls.MultinomialRegression(X, labels, labels != "b", l2=1.0)
    others = fitted(tls.MultinomialRegression(X[labels != "b"], labels[labels != "b"], l2=1.0), device)
    failed(model, "class 'b'", device, warm_start=warm)
    assert_close(model.predict_proba(X)[:, [0, 2, 3]], others.predict_proba(X))
    errors = np.reshape(model.summary().standard_errors, (4, 5))
    assert_close(errors[[0, 2, 3]].ravel(), others.summary().standard_errors)
    assert np.isnan(errors[1]).all()


@pytest.mark.parametrize("label", [0, 1])
def test_the_only_class_is_predicted(label, device):
    failed(model := tls.LogisticRegression([1, 2, 3], [label] * 3, l2=1.0), "only one class", device)
    assert_close(model.predict_proba([0, 9]), [label] * 2)


@pytest.mark.filterwarnings("error")
def test_a_model_that_is_not_fitted_says_so(device):
    model = tls.LogisticRegression([-1, 1, -1, 1], [0, 0, 1, 1]).to(device)
    for ask in (model.predict, model.predict_proba, model.summary):
        with pytest.warns(UserWarning, match="not fitted"):
            ask()
    tls.LBFGS(model.parameters()).solve(model)  # whose optimum is the start
    assert_close(model.predict_proba(), [0.5] * 4)


def mostly_zero(random):
    return random.standard_normal((300, 4)), random.exponential(size=300) * (random.random(300) < 0.2)


def few_rows(random):
    return random.standard_normal((28, 26)), random.standard_normal(28)


@pytest.mark.parametrize("make", [mostly_zero, few_rows])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_hubers_scale_collapses_quickly_and_says_so(make, dtype, device):
    X, y = (part.astype(dtype) for part in make(np.random.default_rng(0)))
    model = tls.HuberRegression(X, y).to(device)
    with pytest.warns(UserWarning, match="scale of the residuals collapsed"):
        assert tls.fit(model).iterations < 120
    assert "collapsed" in model.summary()
    assert_close(model.predict(), fitted(tls.QuantileRegression(X, y), device).predict(), 1e-4)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_sigmoid_fit_that_leaves_a_plateau_is_checked_again(device):
    """If every row is saturated, larger coefficients fit better still, so the fit has not converged."""
    random = np.random.default_rng(184)
    random.random(2)  # the unused draws lead to data on which this happens
    X = random.standard_normal((67, 6))
    random.random(6)
    eta = X / X.std() / 6**0.5 @ random.standard_normal(6)
    random.choice(3)
    model = tls.SigmoidLeastSquares(X, random.random(67) < expit(eta - 1)).to(device)
    assert tls.fit(model).converged == (model.linear_predictor().abs().min().item() < 15)


@pytest.mark.parametrize("seed", [77, 137])
def test_hubers_threshold_does_not_cycle_on_wide_data(seed, device):
    random = np.random.default_rng(seed)
    X, y = 30 * random.standard_normal((12, 40)), random.standard_t(2, 12)
    model = fitted(tls.HuberRegression(X, y, l2=1.0), device, max_iter=1000)
    residuals = y - X @ estimates(model)[1:] - model.intercept.item()
    assert model.delta.item() == pytest.approx(1.345 * np.median(np.abs(residuals)) / 0.6745, rel=1e-6)


def test_an_optimiser_reports_the_collapse_too(device):
    with pytest.warns(UserWarning, match="collapsed"):
        tls.fit(tls.HuberRegression(*mostly_zero(np.random.default_rng(0))).to(device), tls.BFGS)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("noise", [1e-8, 1e-3])
def test_small_noise_beside_outliers_is_no_collapse(noise, device):
    x = np.arange(100.0)
    model = fitted(tls.HuberRegression(x, x / 50 + noise * np.sin(x) + 50 * (x % 9 == 0)), device)
    assert noise < model.delta < 3 * noise
