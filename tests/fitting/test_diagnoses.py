"""Separation and collinearity are found at any size, and a test that is skipped is said to be."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from scipy.special import expit
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning

import torchopt_ls as tls
from benchmarks import datasets
from torchopt_ls.sklearn import LogisticRegression

from ..support import assert_close, fitted
from .test_failures import failed


def levels(rows, count):
    """Every level has both outcomes."""
    random = np.random.default_rng(0)
    x = random.standard_normal(rows)
    y = random.random(rows) < expit(x)
    y[: 2 * count] = np.arange(2 * count) >= count
    return pd.DataFrame({"x": x, "town": pd.Categorical(np.arange(rows) % count)}), y


@pytest.mark.parametrize(
    ("rows", "count", "level"),
    [(100, 10, 5), (100, 10, 0), (100_000, 1000, 5), (60_000, 3000, 0), (60_000, 6000, 9)],
)
def test_a_level_with_one_outcome(rows, count, level, device):
    X, y = levels(rows, count)
    model = tls.LogisticRegression(X, y & (X.town != level))
    failed(model, rf"level 'town\[{level}\]' has a class that never occurs", device)
    assert model.coef.abs().max() < 40
    # In the limit that level's rows are certain, and the others are fitted without them.
    others = X.town != level
    design = scipy.sparse.hstack(
        [X.x[others].to_numpy()[:, None], scipy.sparse.eye(count).tocsr()[X.town[others]]]
    )
    peer = linear_model.LogisticRegression(C=np.inf, solver="newton-cg", tol=1e-9, fit_intercept=False)
    assert_close(model.coef[0], peer.fit(design, y[others]).coef_[0, 0], 1e-4)


def test_a_level_that_lacks_one_of_several_classes(device):
    X, y = levels(30_000, 300)
    y = np.where(np.arange(30_000) // 300 % 3 == 2, 2, y)
    weights = np.where((X.town == 0) & (y == 1), 0.0, 1.0)
    failed(tls.MultinomialRegression(X, y, weights), r"level 'town\[0\]'", device)


def test_an_optimiser_names_the_baseline_too():
    X, y = levels(100, 10)
    failed(tls.LogisticRegression(X, y & (X.town != 0)), r"level 'town\[0\]'", "cpu", tls.BFGS)


def test_an_indicator_in_a_sparse_matrix(device):
    X, y = levels(60_000, 6000)
    design = scipy.sparse.eye(6000).tocsr()[X.town][:, 1:]
    failed(tls.LogisticRegression(design, y & (X.town != 5)), "column 'x4'", device)


@pytest.mark.parametrize(("rows", "towns"), [(240, 10), (24_000, 1000)])
def test_nested_categories(rows, towns, device):
    town = np.arange(rows) % towns
    X = pd.DataFrame({"town": pd.Categorical(town), "region": pd.Categorical(town % 5)})
    y = 3 * (town % 5) + np.random.default_rng(0).standard_normal(rows)
    with pytest.warns(UserWarning, match=r"'region\[1\]' is a linear function of 'town\[1\]', 'town\[6\]'"):
        model = fitted(tls.LeastSquares(X, y), device)
    means = pd.Series(y).groupby(town).mean().to_numpy()
    variance = np.square(y - means[town]).sum() / (rows - towns) * towns / rows
    assert_close(model.coef, [*(means[1:] - means[0]), 0, 0, 0, 0])
    expected = np.sqrt([variance, *[2 * variance] * (towns - 1), *[np.nan] * 4])
    assert_close(model.summary().standard_errors, expected)


@pytest.mark.filterwarnings("error")
def test_a_skipped_test_for_collinearity_is_mentioned(monkeypatch):
    monkeypatch.setattr("torchopt_ls.fitting.costs.MOST_COLUMNS", 2)
    X, y = datasets.regression(200, 2)
    model = tls.LeastSquares(X[:, [0, 1, 1]], y)
    assert "collinear columns was skipped" in tls.fit(model).message
    summary = model.summary()
    assert "collinear columns was skipped" in summary
    assert_close(summary.standard_errors, [*sm.OLS(y, sm.add_constant(X)).fit().bse[:2], np.nan, np.nan])


@pytest.mark.parametrize(("far", "mentioned"), [(1, False), (50, True)])
def test_a_skipped_test_for_separation_is_mentioned(far, mentioned, monkeypatch):
    monkeypatch.setattr("torchopt_ls.losses.recession.MOST_PASSES", 0)
    monkeypatch.setattr("torchopt_ls.losses.recession.MOST_PRODUCTS", 0)
    X, y = datasets.logistic(500, 3)
    X[0], y[0] = far * (X.T @ (y - y.mean())) / 50, 1
    result = tls.fit(tls.LogisticRegression(X, y))
    assert result.converged and ("test for separation was skipped" in result.message) == mentioned


def separable(name, embeddings):
    if name in ("digits", "artworks"):
        return embeddings(name)
    random = np.random.default_rng(0)
    y = np.arange(1200) // 2 % 30
    X = (random.standard_normal((30, 400))[y] + 5 * random.standard_normal((1200, 400))) * np.geomspace(
        1, 0.1, 400
    )
    if name == "contradictory":
        X[2:20:2] = X[0]
    return X.astype("float32"), y


@pytest.mark.parametrize("name", ["made", "contradictory", "digits", "artworks"])
def test_separable_classes_are_still_classified_well(name, embeddings, device):
    X, y = separable(name, embeddings)
    with pytest.warns(ConvergenceWarning, match="separation"):
        model = LogisticRegression(C=np.inf, device=device).fit(X[::2], y[::2])
    peer = linear_model.LogisticRegression(C=np.inf, max_iter=300).fit(X[::2], y[::2])
    assert model.score(X[1::2], y[1::2]) > peer.score(X[1::2], y[1::2]) - 0.02
    assert model.n_iter_[0] <= 200
