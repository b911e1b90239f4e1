"""Robust and clustered errors, and confidence limits."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

import torchopt_ls as tls
from torchopt_ls.design import matrix
from torchopt_ls.objectives.student import critical_value

from ..support import as_array, assert_close, fitted, logistic_data, regression_data

GROUPS = np.random.default_rng(0).integers(0, 40, 300)
KINDS = [
    ({"robust": True}, {"cov_type": "HC0"}),
    (
        {"clusters": [f"g{group}" for group in GROUPS]},
        {"cov_type": "cluster", "cov_kwds": {"groups": GROUPS}},
    ),
]
kinds = pytest.mark.parametrize(("ours", "theirs"), KINDS, ids=["robust", "clustered"])


def assert_same_table(summary, peer, alpha=0.05):
    expected = [peer.bse, peer.pvalues, *peer.conf_int(alpha).T]
    found = [summary.standard_errors, summary.p, summary.lower_limits, summary.upper_limits]
    assert_close(found, expected, 1e-12, relative=1e-5)


@kinds
@given(
    seed=st.integers(0, 10**6),
    intercept=st.booleans(),
    layout=st.sampled_from([np.asarray, scipy.sparse.csr_matrix]),
)
def test_weighted_least_squares(ours, theirs, seed, intercept, layout, device):
    (X, y), weights = regression_data(seed=seed), np.random.default_rng(seed).uniform(0.1, 3, 300)
    peer = sm.WLS(y, sm.add_constant(X) if intercept else X, weights).fit(**theirs)
    for scale in (1, 1 / 300):
        model = fitted(tls.LeastSquares(layout(X), y, scale * weights, intercept=intercept), device)
        assert_same_table(summary := model.summary(**ours, level=0.9), peer, 0.1)
        assert summary.statistics["R-squared"] == pytest.approx(peer.rsquared)
    assert "robust=True" in model.summary()
    assert "does not determine" not in model.summary()


@kinds
def test_logistic(ours, theirs, device, monkeypatch):
    monkeypatch.setattr(matrix, "CPU_BLOCK", 300)
    X, y = logistic_data()
    peer = sm.Logit(y, sm.add_constant(X)).fit(disp=0, **theirs)
    assert_same_table(fitted(tls.LogisticRegression(X, y), device).summary(**ours), peer)


@kinds
def test_multinomial(ours, theirs, device):
    X, y = logistic_data()
    y += np.arange(300) % 2
    peer, against_first = (
        sm.MNLogit(y, sm.add_constant(X)).fit(disp=0),
        np.kron([[-1, 1, 0], [-1, 0, 1]], np.eye(5)),
    )
    scores, bread = peer.model.score_obs(peer.params.ravel("F")), peer.cov_params()
    if "clusters" in ours:
        scores = np.eye(40)[GROUPS].T @ scores * (40 / 39 * 299 / 290) ** 0.5
    covariance = as_array(fitted(tls.MultinomialRegression(X, y), device).covariance(**ours))
    assert_close(
        against_first @ covariance @ against_first.T, bread @ scores.T @ scores @ bread, 0, relative=1e-6
    )


def test_huber(device):
    X, y = regression_data()
    peer = sm.RLM(y, Z := sm.add_constant(X)).fit(tol=1e-13, conv="coefs")
    model = fitted(tls.HuberRegression(X, y, 1.345 * peer.scale), device)
    assert_same_table(model.summary(), peer)
    delta, inliers = model.delta.item(), Z[np.abs(peer.resid) <= model.delta.item()]
    root = np.linalg.solve(inliers.T @ inliers, Z.T * peer.resid.clip(-delta, delta))
    assert_close(model.covariance(robust=True), root @ root.T, 0, relative=1e-6)


def test_students_limits(device):
    X, y = regression_data(9, 2)
    assert_same_table(fitted(tls.LeastSquares(X, y), device).summary(), sm.OLS(y, sm.add_constant(X)).fit())
    for freedom, level in ((1, 0.999), (2.5, 0.5), (1e6, 0.95)):
        assert critical_value(level, freedom) == pytest.approx(scipy.stats.t.isf((1 - level) / 2, freedom))


@pytest.mark.parametrize("model", [tls.LeastSquares, tls.HuberRegression, tls.LogisticRegression])
def test_clustered_limits_cover_the_truth(model):
    """In 200 trials, 95% limits miss 10 times with a deviation of 3."""
    random, groups, misses = np.random.default_rng(0), np.arange(480) // 8, np.zeros(2)
    for _ in range(200):
        x, y = (random.standard_normal(60)[groups] + 0.5 * random.standard_normal(480) for _ in "xy")
        fit = fitted(model(x, y > 0 if model is tls.LogisticRegression else y), "cpu")
        misses += [
            not s.lower_limits[1] < 0 < s.upper_limits[1]
            for s in (fit.summary(clusters=groups), fit.summary())
        ]
    assert 3 <= misses[0] <= 20
    assert misses[1] > 45


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"clusters": [1, 2]}, "clusters has length 2, but there are 4 rows"),
        ({"clusters": ["a", "b", None, "a"]}, "clusters is missing at row 2"),
        ({"clusters": [1] * 4}, "at least two clusters"),
        ({"robust": "HC3"}, "robust must be True or False"),
        ({"level": 95}, "level must lie strictly between 0 and 1"),
    ],
)
def test_bad_arguments_are_named(bad, message):
    with pytest.raises(ValueError, match=message):
        fitted(tls.LeastSquares([1, 2, 3, 4], [1, 3, 2, 4]), "cpu").summary(**bad)


def test_clusters_with_the_index_in_another_order():
    frame = pd.DataFrame({"x": [1, 2, 3, 4], "y": [1, 3, 2, 4], "g": [0, 0, 1, 1]})
    with pytest.warns(UserWarning, match="clusters has the index of X"):
        fitted(tls.LeastSquares(frame.x, frame.y), "cpu").covariance(clusters=frame.g[::-1])


def test_counts_as_weights(device):
    model = fitted(tls.LogisticRegression([0, 0, 1, 1], [0, 1, 0, 1], weights=[300, 200, 200, 300]), device)
    assert "give frequency_weights=True" in model.summary(robust=True)
    counted = model.summary(robust=True, frequency_weights=True)
    assert_close(counted.standard_errors[1], np.sqrt(2 / 300 + 2 / 200))  # Woolf's formula
    assert "copies" in counted and "leverage" not in counted


def games(X, y):
    first = (X[:, 0] * 1e6).astype(int) % 3
    return first, (first + 1 + (y > np.round(y))) % 3


WEIGHTED = {
    "squares": lambda X, y, weights: tls.LeastSquares(X, y, weights),
    "binomial": lambda X, y, weights: tls.LogisticRegression(X, np.digitize(y, [-1, 0]), 2, weights),
    "multinomial": lambda X, y, weights: tls.MultinomialRegression(X, np.digitize(y, [-1, 0]), weights),
    "games": lambda X, y, weights: tls.BradleyTerry(*games(X, y), weights=weights),
}


@pytest.mark.parametrize("name", WEIGHTED)
@given(seed=st.integers(0, 10**6), clustered=st.booleans())
def test_frequency_weights_are_repeated_rows(name, seed, clustered):
    X, y = regression_data(300, 2, seed)
    counts = np.random.default_rng(seed).integers(0, 4, 300)
    rows = np.arange(300).repeat(counts)
    short = fitted(WEIGHTED[name](X, y, counts), "cpu")
    long = fitted(WEIGHTED[name](X[rows], y[rows], None), "cpu")
    found = short.covariance(robust=True, clusters=GROUPS if clustered else None, frequency_weights=True)
    expected = long.covariance(robust=True, clusters=GROUPS[rows] if clustered else None)
    assert_close(found, expected, 1e-10, relative=1e-6)


def leverage_note(summary):
    return next((note for note in summary.notes if "leverage" in note), "")


@pytest.mark.parametrize("options", [{"robust": True}, {"clusters": GROUPS}], ids=["robust", "clustered"])
def test_a_level_of_one_row_is_named(options, device):
    X, y = regression_data(300, 1)
    frame = pd.DataFrame({"x": X[:, 0], "town": pd.Categorical(["a", "b"] * 149 + ["b", "lone"])})
    note = leverage_note(fitted(tls.LeastSquares(frame, y), device).summary(**options))
    assert "'town[lone]'" in note and "'x'" not in note and "town[b]" not in note
    assert not leverage_note(fitted(tls.LeastSquares(frame[:-1], y[:-1]), device).summary(robust=True))


def test_a_saturated_model_has_no_residuals(device):
    model = fitted(tls.LogisticRegression([0, 1], [200, 300], trials=500), device)
    assert "'intercept', 'x0'" in leverage_note(model.summary(robust=True))
    assert not leverage_note(model.summary())


def test_a_level_within_one_cluster_is_named(device):
    X, y = regression_data(300, 1)
    model = fitted(tls.LeastSquares(pd.DataFrame({"x": X[:, 0], "treated": GROUPS == 7}), y), device)
    assert "'treated'" in leverage_note(model.summary(clusters=GROUPS))
    assert not leverage_note(model.summary(robust=True))


def test_few_clusters_get_a_note():
    model = fitted(tls.LeastSquares(*regression_data()), "cpu")
    assert ["too few" in model.summary(clusters=GROUPS % count) for count in (5, 29, 30)] == [1, 1, 0]
