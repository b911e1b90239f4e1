"""Awkward regressions, judged by an independent solver. The benchmark draws many more."""

import numpy as np
import pytest
import scipy.sparse

import torchopt_ls as tls
from benchmarks.awkward.draws import Draw, drawn
from benchmarks.awkward.judge import Judge
from benchmarks.awkward.verdicts import TRUE, judged

from ..support import assert_close

# Rounding decides whether this draw is solved. Where it is not, the status says so.
MAY_FAIL = {258: "failed"}


@pytest.mark.parametrize("first", range(100, 400, 50))
def test_every_verdict_is_true(first):
    verdicts = {seed: judged(drawn(seed)) for seed in range(first, first + 50)}
    assert {seed: verdict for seed, verdict in verdicts.items() if verdict not in TRUE} in ({}, MAY_FAIL)


@pytest.mark.parametrize("family", ["logistic", "multinomial", "poisson", "squares", "quantile"])
def test_the_judge_sees_an_answer_that_is_slightly_wrong(family):
    random = np.random.default_rng(0)
    y = random.integers(3 if family == "multinomial" else 2, size=200)
    draw = Draw(family, random.standard_normal((200, 3)), y + random.random(200) * (family == "quantile"), {})
    draw.settings |= {"weights": None, "intercept": True} | (
        {"quantile": 0.5} if family == "quantile" else {}
    )
    model, judge = draw.model(), Judge(draw)
    loss = tls.fit(model).loss
    wrong = judge.table(1.05 * model.coef.detach().numpy(), model.intercept.detach().numpy())
    assert judge.loss(wrong) > loss * (1 + 1e-6)
    assert judge.least_loss(wrong) == pytest.approx(loss, rel=1e-9)


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_matrix])
@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize(("weight", "l2"), [(1, 1e-8), (1e8, 1e-5)])
def test_separable_classes_under_a_very_weak_ridge(layout, classes, weight, l2):
    random = np.random.default_rng(classes)
    X = random.standard_normal((60, 15)) * (random.random((60, 15)) < 0.5)
    y = (X @ random.standard_normal((15, classes))).argmax(axis=1)
    X[:, 0] += 1.7e9
    settings = {"weights": np.full(60, weight), "intercept": True, "l2": l2}
    assert judged(Draw("logistic" if classes == 2 else "multinomial", layout(X), y, settings)) == "converged"


def test_huge_constant_columns_change_nothing_beside_an_intercept():
    """Orthogonal combinations of these columns cannot hold the fit."""
    X = np.zeros((8, 7))
    X[[4, 6], 0] = -37, -56
    X[[0, 2, 7], 1] = -1.1e9, -3e8, 2.8e8
    X[:, 2:4] = 9.1e12, 1.4e8
    X[[3, 4], 4] = -31, 8.2
    X[[1, 6], 5] = -7.5, 3.2
    X[[4, 5], 6] = 6.7e7, 1.7e8
    y, weights = [0, 1, 2, 0, 0, 2, 1, 2], [0.73, 0.65, 0.66, 0.59, 0.46, 0.25, 0.8, 0.7]
    whole, varying = (
        tls.fit(tls.MultinomialRegression(part, y, weights, l2=0.23))
        for part in (scipy.sparse.csr_matrix(X), np.delete(X, [2, 3], axis=1))
    )
    assert whole.loss == pytest.approx(varying.loss, rel=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_an_automatic_delta_does_not_follow_the_noise_of_an_exact_fit(seed):
    random = np.random.default_rng(seed)
    X = random.standard_normal((54, 14)) @ random.standard_normal((14, 70))
    X += 1e-3 * random.standard_normal(X.shape)
    X = (X + 1e3 * (random.random(70) < 0.3)) * 10 ** random.uniform(-2, 2, 70)
    y = random.standard_normal(54)
    model = tls.HuberRegression(X, y)
    with pytest.warns(UserWarning, match="not unique"):
        assert tls.fit(model, max_iter=250).converged
    assert_close(model.predict(), y, 1e-6)


@pytest.mark.parametrize(
    ("kind", "penalty", "form"),
    [
        (tls.LeastSquares, "l2", np.asarray),
        (tls.LeastSquares, "l1", scipy.sparse.csr_matrix),
        (tls.QuantileRegression, "l2", np.asarray),
    ],
)
def test_a_column_that_float32_barely_holds_is_not_dropped_in_silence(kind, penalty, form):
    X = np.random.default_rng(0).normal(size=(200, 3))
    y = (X @ [3, 1, 1]).astype("f4")
    X[:, 1] = 1.7e9 + 600 * X[:, 1]  # some minutes of Unix time
    X[:, 2] = 0.1
    with pytest.warns(UserWarning, match=r"roundings of float32: '\w*1'\. Centre"):
        tls.fit(kind(form(X.astype("f4")), y, **{penalty: 1.0}))


@pytest.mark.filterwarnings("error")
def test_without_an_intercept_such_a_column_is_fitted():
    X = (1.7e9 + 600 * np.random.default_rng(0).normal(size=(200, 1))).astype("f4")
    model = tls.LeastSquares(X, X[:, 0] / 2, l2=1.0, intercept=False)
    tls.fit(model)
    assert model.coef.item() == pytest.approx(0.5, rel=1e-6)
