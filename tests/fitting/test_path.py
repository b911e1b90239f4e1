"""Paths of penalties, against separate fits and scikit-learn."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn import linear_model
from sklearn.model_selection import PredefinedSplit

import torchopt_ls as tls
from benchmarks import datasets
from torchopt_ls.core.ranks import Ranks
from torchopt_ls.fitting.path.folds import make_folds

from ..monitor.test_tensorboard import read
from ..scikit_learn import needs_todays_search
from ..support import as_array, assert_close, fitted, regression_data

MODELS = {
    "logistic": lambda X, y, **more: tls.LogisticRegression(X, np.where(y > 0, "up", "down"), **more),
    "sparse": lambda X, y, **more: tls.LogisticRegression(scipy.sparse.csr_matrix(X), y > 0, **more),
    "multinomial": lambda X, y, **more: tls.MultinomialRegression(X, np.digitize(y, [-1, 0]), **more),
    "squares": tls.LeastSquares,
    "huber": lambda X, y, **more: tls.HuberRegression(X, y, 0.5, **more),
    "sigmoid": lambda X, y, **more: tls.SigmoidLeastSquares(X, y > 0, **more),
    "quantile": lambda X, y, **more: tls.QuantileRegression(X, y, 0.37, **more),
}
CASES = [(name, "l2") for name in MODELS] + [(name, "l1") for name in list(MODELS)[:5]]


def mean_loss(make, X, y, model):
    other = make(X, y).to(model.coef.device)
    other.load_state_dict(model.state_dict())
    return other().item() / len(y)


@pytest.mark.parametrize(("name", "penalty"), CASES)
def test_a_path_is_its_separate_fits(name, penalty, device):
    (X, y), make, values = regression_data(120, 5), MODELS[name], [1.0, 30.0, 0.03]
    model, folds = make(X, y).to(device), np.arange(120) % 3
    path = tls.fit_path(model, **{penalty: values}, folds=folds)
    for index, value in enumerate(values):
        whole = fitted(make(X, y, **{penalty: value}), device)
        assert_close(path.coefs[index], whole.coef, 1e-7, relative=1e-6)
        assert_close(path.intercepts[index], whole.intercept, 1e-6)
        parts = [fitted(make(X[folds != k], y[folds != k], **{penalty: value}), device) for k in range(3)]
        scores = [mean_loss(make, X[folds == k], y[folds == k], parts[k]) for k in range(3)]
        assert_close(path.fold_scores[:, index], scores, 0, relative=2e-4)
    assert getattr(model, penalty) == path.best == values[path.scores.argmin()]
    assert_close(model.coef, path.coefs[path.scores.argmin()], 0)
    assert model.weights is None and not path.approximate.any()


@pytest.mark.parametrize("name", list(MODELS)[:5])
@given(seed=st.integers(0, 10**6), intercept=st.booleans(), dtype=st.sampled_from(["float64", "float32"]))
def test_an_l1_path_starts_at_the_least_penalty_that_zeroes_all(name, seed, intercept, dtype, device):
    X, y = regression_data(80, 4, seed)
    model = MODELS[name](X.astype(dtype), y, intercept=intercept).to(device)
    path = tls.fit_path(model, l1=3, folds=None)
    assert not path.coefs[0].any()
    assert fitted(MODELS[name](X, y, intercept=intercept, l1=0.999 * path.penalties[0]), device).coef.any()
    assert (path.scores, path.best, model.l1, model.coef.any()) == (None, None, 0, False)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_chosen_ridge_penalties_bracket_the_best(name, unit, device):
    random = np.random.default_rng(0)
    X = random.standard_normal((150, 30))
    path = tls.fit_path(
        MODELS[name](unit * X, X.sum(axis=1) / 5 + random.standard_normal(150)).to(device), l2=8, folds=3
    )
    assert path.penalties[0] > path.best > path.penalties[-1]


@pytest.mark.parametrize("name", ["logistic", "multinomial", "squares", "sigmoid"])
def test_a_validation_set(name, device):
    (X, y), make = regression_data(200), MODELS[name]
    labels = {
        "logistic": np.where(y > 0, "up", "down"),
        "multinomial": np.digitize(y, [-1, 0]),
        "sigmoid": y > 0,
    }
    frame = pd.DataFrame(X, columns=list("abcd"))
    held = frame.iloc[150:, ::-1], labels.get(name, y)[150:], np.full(50, 3.0)
    path = tls.fit_path(make(frame[:150], y[:150]).to(device), l2=[100.0, 0.1], validation=held)
    parts = [fitted(make(X[:150], y[:150], l2=l2), device) for l2 in (100.0, 0.1)]
    assert_close(path.scores, [mean_loss(make, X[150:], y[150:], part) for part in parts])


@pytest.mark.parametrize("name", ["logistic", "multinomial", "squares"])
def test_autocast_rounds_neither_penalties_nor_scores(name, device):
    X, y = regression_data(120, 5)
    model = MODELS[name](X.astype("float32"), y.astype("float32")).to(device)
    plain = tls.fit_path(model, l1=3, folds=3)
    with torch.autocast(torch.device(device).type, torch.bfloat16):
        cast = tls.fit_path(model, l1=3, folds=3)
    assert_close(cast.penalties, plain.penalties, 0)
    assert_close(cast.fold_scores, plain.fold_scores, 0)


def test_hubers_scores_share_one_threshold(device):
    X, y = regression_data(200)
    model = tls.HuberRegression(X[:150], y[:150]).to(device)
    path = tls.fit_path(model, l2=[1e9, 1e-3], validation=(X[150:], y[150:]))
    assert path.best == 1e-3
    r = np.abs(y[150:] - X[150:] @ as_array(path.coefs[0]) - path.intercepts[0].item())
    delta = model.delta.item()
    assert_close(path.scores[0], np.where(r < delta, r * r / 2, delta * (r - delta / 2)).mean(), 1e-6)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@needs_todays_search
def test_the_choice_is_scikit_learns(dtype, device):
    X, y = datasets.classification("embedding", 1500, 40, 10)
    folds, l2 = np.arange(1500) % 4, np.logspace(3, -2, 6)
    peer = linear_model.LogisticRegressionCV(
        Cs=1 / l2,
        l1_ratios=(0,),
        cv=PredefinedSplit(folds),
        scoring="neg_log_loss",
        solver="newton-cholesky",
        tol=1e-9,
        use_legacy_attributes=False,
    ).fit(X, y)
    model = tls.MultinomialRegression(X.astype(dtype), y).to(device)
    path = tls.fit_path(model, l2=l2, folds=folds)
    assert path.best == pytest.approx(1 / peer.C_)
    assert_close(path.fold_scores, -peer.scores_[:, 0], 1e-3)
    assert_close(model.predict_proba(), peer.predict_proba(X), 1e-4)


def test_costly_fits_past_the_best_are_marked(device):
    X, y = datasets.classification("embedding", 600, 48, 30)
    model = tls.MultinomialRegression(X, y).to(device)
    path = tls.fit_path(model, l2=[100, 10, 1, 1e-2, 1e-4], folds=2)
    assert path.approximate[-1] and not path.approximate[path.scores.argmin()]
    assert "approximate" in str(path).splitlines()[-1]
    assert_close(model.coef, fitted(tls.MultinomialRegression(X, y, l2=path.best), device).coef, 1e-7)


def test_folds_are_seeded_and_stratified():
    y = np.repeat([0, 1, 2, 3], [50, 10, 5, 1])
    model, state = (
        tls.MultinomialRegression(np.arange(66), y),
        (torch.get_rng_state(), np.random.get_state()[1]),
    )
    first, again, other = (make_folds(5, seed, model, Ranks()).codes.numpy() for seed in (0, 0, 1))
    assert (first == again).all() and (first != other).any()
    assert all(np.bincount(y[first == fold]).tolist() == [10, 2, 1] for fold in range(5))
    assert tls.fit_path(model, l2=[1.0]).scores.isfinite().all()
    assert torch.equal(state[0], torch.get_rng_state()) and (state[1] == np.random.get_state()[1]).all()


def test_the_bar_the_log_and_the_plot(tmp_path, capsys):
    model = tls.LeastSquares(*regression_data())
    path = tls.fit_path(model, l1=[0.0, 1.0, 10.0], folds=2, progress=True, log_dir=tmp_path)
    assert "9/9" in capsys.readouterr().err
    assert_close([event.value for event in read(tmp_path).Scalars("path/score")], path.scores.flip(0), 1e-6)
    assert "path/plot" in read(tmp_path).Tags()["images"]
    above, below = path.plot().axes
    assert_close(above.lines[0].get_xdata(), path.penalties)
    assert_close(below.lines[2].get_ydata(), path.scores)


def test_failures_are_reported_once():
    with pytest.warns(tls.ConvergenceWarning, match="l2=0. UNBOUNDED") as caught:
        tls.fit_path(tls.LogisticRegression(range(12), np.arange(12) > 5), l2=[1.0, 0.0], folds=2)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"l2": None}, "give one of l2 and l1"),
        ({"l1": 3}, "give one of l2 and l1"),
        ({"l2": 0.5}, "l2 must be a sequence"),
        ({"l2": []}, "l2 must be a sequence"),
        ({"l2": [1, -1]}, r"l2\[1\] must be at least 0"),
        ({"l2": 10**9}, "past the limit"),
        ({"folds": 1}, "folds must be a whole number of at least 2"),
        ({"folds": 10**12}, "only 6 rows"),
        ({"folds": [0] * 6}, "at least two folds"),
        ({"validation": ([1], ["c"])}, "In validation, y has 'c'"),
        ({"validation": ([[1, 2]], ["a"])}, "In validation, X has 2 columns"),
        ({"validation": np.ones((2, 2))}, "validation must be"),
        ({"objective": tls.BradleyTerry([0], [1])}, "objective must be one of the library's regressions"),
    ],
)
def test_bad_arguments_leave_the_model_alone(bad, message):
    model = fitted(tls.LogisticRegression(range(6), list("ababba"), l2=2.0), "cpu")
    before = model.theta().tolist()
    with pytest.raises(ValueError, match=message):
        tls.fit_path(**{"objective": model, "l2": 3, **bad})
    assert (model.theta().tolist(), model.l2) == (before, 2.0)
