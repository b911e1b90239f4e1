"""Columns that are nearly collinear keep their digits, and only those that add nothing are dropped."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

import torchopt_ls as tls
from torchopt_ls.design import matrix

from ..support import assert_close, estimates

pytestmark = pytest.mark.filterwarnings("error")
# NIST's certified values, from the constant up.
FILIP = [-1467.4896142298, -2772.17959193342, -2316.37108160893, -1127.97394098372, -354.478233703349]
FILIP += [-75.1242017393757, -10.8753180355343, -1.06221498588947, -0.0670191154593408]
FILIP += [-0.00246781078275479, -4.02962525080404e-05]


def solved(model, device, *optimizer):
    assert tls.fit(model.to(device), *optimizer).converged
    return model


def powers(x, degree):
    return np.asarray(x, float)[:, None] ** np.arange(1, degree + 1)


def exact_ridge(X, y, l2):
    """The solution and the inverse Hessian's diagonal, by elimination in rational numbers."""
    Z = np.vectorize(Fraction)(np.column_stack([np.ones(len(y)), X, y]))
    size, ridge = Z.shape[1] - 1, np.diag([0] + [Fraction(l2)] * X.shape[1])
    table = np.column_stack(
        [Z[:, :-1].T @ Z[:, :-1] + ridge, Z[:, :-1].T @ Z[:, -1], np.eye(size, dtype=object)]
    )
    for k in range(size):
        pivot = table[k] / table[k, k]
        table = table - table[:, k, None] * pivot
        table[k] = pivot
    return table[:, size].astype(float), table[:, size + 1 :].diagonal().astype(float)


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_matrix])
def test_filip(layout, public_data, device):
    data = pd.read_csv(public_data / "filip.csv", comment="#")
    model = solved(tls.LeastSquares(layout(powers(data.x, 10)), data.y), device)
    assert_close(estimates(model), FILIP, 0, relative=1e-7)


@pytest.mark.parametrize("l2", [0.0, 1e-12, 1e-5])
@pytest.mark.parametrize("block", [2**23, 1])
def test_a_high_polynomial_against_exact_arithmetic(l2, block, device, monkeypatch):
    monkeypatch.setattr(matrix, "CPU_BLOCK", block)
    x = np.linspace(-9, -3, 80 if block > 1 else 1100)
    X, y = powers(x, 10), np.tanh(x + 6) + 0.01 * np.sin(50 * x)
    (expected, variances), model = exact_ridge(X, y, l2), solved(tls.LeastSquares(X, y, l2=l2), device)
    assert_close(estimates(model), expected, 0, relative=1e-6)
    ratios = np.square(model.summary().standard_errors) / variances
    assert_close(ratios, np.full(11, ratios[0]), 0, relative=1e-5)


def test_an_exact_quintic(device):
    X = powers(range(21), 5)
    assert_close(estimates(solved(tls.LeastSquares(X, 1 + X.sum(axis=1)), device)), np.ones(6), 1e-9)


@pytest.mark.parametrize("model", [tls.LeastSquares, tls.HuberRegression, tls.QuantileRegression])
@pytest.mark.parametrize("optimizer", [None, tls.MM])
def test_the_start_and_end_of_short_intervals(model, optimizer, device):
    start, length = 1.7e9 + 6e6 * np.arange(6), np.array([1, 5, 2, 4, 1, 3])
    fit = solved(model(np.column_stack([start, start + length]), 3 * length), device, optimizer)
    assert_close(fit.coef, [-3, 3], 1e-6)


@pytest.mark.parametrize("model", [tls.LogisticRegression, tls.MultinomialRegression, tls.HuberRegression])
@pytest.mark.parametrize("rows", [200, 50_000])
def test_any_loss_fits_as_it_does_on_well_conditioned_columns(model, rows, device):
    random = np.random.default_rng(0)
    start, length = 1.7e9 + random.integers(0, 10**9, rows), random.integers(1, 6, rows)
    y = np.digitize(
        length + random.logistic(size=rows), [3, 4] if model is not tls.LogisticRegression else [3]
    )
    near, apart = (
        solved(model(np.column_stack([start, other]), y), device) for other in (start + length, length)
    )
    assert_close(near.coef[..., 1], apart.coef[..., 1], 0, relative=1e-4)
    assert_close(*(m.summary(robust=True).standard_errors[2::3] for m in (near, apart)), 0, relative=1e-4)
    assert tls.fit(near, warm_start=True).iterations <= 3 or model is tls.HuberRegression


@given(
    seed=st.integers(0, 10**6),
    dtype=st.sampled_from(["float32", "float64"]),
    rows=st.sampled_from([200, 9000]),
)
def test_only_what_adds_nothing_is_dropped(seed, dtype, rows, device):
    random = np.random.default_rng(seed)
    X = (
        (random.standard_normal((rows, 70)) + random.normal(0, 9, 70)) * 10 ** random.uniform(-3, 3, 70)
    ).astype(dtype)
    X[:, 5] = X[:, 0] + (1e3 * np.finfo(dtype).eps * X[:, 0] * random.standard_normal(rows)).astype(dtype)
    X[:, 9] = X[:, 1] / X[:, 1].std() - 3 * X[:, 2] / X[:, 2].std()
    X[:, 60:69] = np.eye(9)[np.arange(rows) % 9]
    model = tls.LeastSquares(X, random.standard_normal(rows).astype(dtype)).to(device)
    with pytest.warns(UserWarning, match="columns: 'x9' is a linear function of 'x1', 'x2'; 'x68' is a"):
        assert tls.fit(model).converged
    assert (model.coef == 0).nonzero()[:, 0].tolist() == [9, 68]


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_matrix])
def test_errors_describe_a_fit_that_shares_a_coefficient(intercept, layout, device):
    random = np.random.default_rng(0)
    X = random.standard_normal((200, 3))
    y = X.sum(axis=1) + random.logistic(size=200) > 0
    model = tls.LogisticRegression(layout(X[:, [0, 1, 2, 1]]), y, intercept=intercept)
    errors = np.array(solved(model, device, tls.LBFGS).summary().standard_errors)
    expected = sm.Logit(y, sm.add_constant(X) if intercept else X).fit(disp=0).bse
    expected[-2] = np.nan
    assert_close(errors, np.append(expected, np.nan), 1e-7)
