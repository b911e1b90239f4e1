"""The scikit-learn estimators, against scikit-learn's own."""

import pickle
import random
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn import linear_model
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.metrics import f1_score
from sklearn.model_selection import GridSearchCV, ShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale
from sklearn.utils.estimator_checks import check_estimator

import torchopt_ls.sklearn
from torchopt_ls.sklearn import LogisticRegression, LogisticRegressionCV

from .scikit_learn import VERSION, needs_todays_search, search_settings, single
from .support import assert_close

pytestmark = pytest.mark.filterwarnings(
    "ignore::FutureWarning", "ignore:Inconsistent values", "ignore:l1_ratios param"
)


def data(classes):
    X, y = (load_breast_cancer if classes == 2 else load_wine)(return_X_y=True)
    return scale(X[:178, :5]), np.array(["a", "b", "c"])[y[:178]]


def peer_settings(settings):
    lasso = np.any(settings.get("l1_ratio", settings.get("l1_ratios"))) or settings.get("penalty") == "l1"
    return {
        **settings,
        "solver": "saga" if lasso else "newton-cholesky",
        "tol": 1e-10,
        "max_iter": 10**5,
        "random_state": 0,
    }


@pytest.mark.parametrize("estimator", [LogisticRegression(), LogisticRegressionCV(Cs=3)], ids=repr)
@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_own_checks(estimator):
    assert sum(check["status"] == "passed" for check in check_estimator(estimator)) > 50


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"C": 0.05, "fit_intercept": False},
        {"C": np.inf},
        {"penalty": None},
        {"C": 0.1, "l1_ratio": 0.4},
        {"C": 0.1, "penalty": "l1"},
        {"class_weight": "balanced"},
        {"class_weight": {"a": 3.0}},
    ],
    ids=str,
)
def test_the_same_probabilities(settings, classes, device):
    if settings.get("class_weight") == "balanced" and VERSION < (1, 7):
        pytest.skip("before 1.7, scikit-learn balanced the classes without the rows' weights")
    (X, y), weights = data(classes), 1 + np.arange(178) % 3
    peer = single(**peer_settings(settings)).fit(X, y, weights)
    for layout in (np.asarray, scipy.sparse.csc_array):
        ours = LogisticRegression(**settings, device=device).fit(layout(X), y, weights)
        assert_close(ours.predict_proba(layout(X)), peer.predict_proba(X), 1e-6)
    assert_close(ours.coef_, peer.coef_, 1e-5)
    assert_close(np.exp(ours.predict_log_proba(X)), peer.predict_proba(X), 1e-6)
    assert (ours.intercept_.shape, ours.n_iter_.shape) == (peer.intercept_.shape, peer.n_iter_.shape)
    assert (ours.predict(X) == peer.predict(X)).all()


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"scoring": "neg_log_loss", "class_weight": "balanced", "use_legacy_attributes": False},
        {"Cs": [0.3, 0.03], "l1_ratios": np.array([0.3, 0.8]), "cv": 2, "scoring": "neg_log_loss"},
        {"refit": False, "fit_intercept": False, "scoring": "neg_brier_score", "l1_ratios": (0.0,)},
        {
            "cv": ShuffleSplit(2, test_size=0.3, train_size=0.5, random_state=0),
            "scoring": "balanced_accuracy",
        },
    ],
    ids=range(5),
)
@needs_todays_search
def test_the_same_search(settings, classes, device):
    X, y = data(classes)
    weights = 1 + np.arange(178) % 3
    settings = search_settings({"Cs": [0.01, 0.1, 1.0, 10.0], **settings})
    y = np.unique(y, return_inverse=True)[1]
    # With weights, the peer's solver for l1 does not converge on these folds.
    weights = None if np.any(settings.get("l1_ratios")) else weights
    peer = linear_model.LogisticRegressionCV(**peer_settings(settings)).fit(X, y, weights)
    ours = LogisticRegressionCV(**settings, device=device).fit(X, y, weights)
    penalties = ("C_", "Cs_") if VERSION < (1, 10) else ("alpha_", "alphas_")
    for name in (*penalties, "scores_", "coefs_paths_", "coef_", "intercept_"):
        found, expected = getattr(ours, name), getattr(peer, name)
        if isinstance(expected, dict):
            assert found.keys() == expected.keys()
            found, expected = list(found.values()), list(expected.values())
        assert np.shape(found) == np.shape(expected), name
        assert_close(found, expected, 3e-3)
    assert ours.n_iter_.shape == peer.n_iter_.shape
    assert np.array_equal(ours.l1_ratio_, peer.l1_ratio_)
    assert ours.score(X, y) == pytest.approx(peer.score(X, y), abs=1e-3)


def test_a_pipeline_in_a_grid_search():
    X, y = load_wine(return_X_y=True, as_frame=True)
    ours, peer = (
        GridSearchCV(
            make_pipeline(StandardScaler(), model),
            {"logisticregression__C": [0.01, 1]},
            scoring="neg_log_loss",
        ).fit(X, y)
        for model in (LogisticRegression(), linear_model.LogisticRegression(tol=1e-10))
    )
    assert_close(ours.cv_results_["mean_test_score"], peer.cv_results_["mean_test_score"], 1e-6)
    assert (ours.predict(X) == y).mean() > 0.99


def test_a_warm_start_and_a_pickle_without_data():
    X = np.random.default_rng(0).standard_normal((20_000, 5))
    model = LogisticRegression(warm_start=True).fit(X, X[:, 0] > X[::-1, 1])
    assert model.n_iter_[0] > 3 > model.fit(X, X[:, 0] > X[::-1, 1]).n_iter_[0]
    for fitted in (model, LogisticRegressionCV(Cs=2, cv=2).fit(X, X[:, 0] > X[::-1, 1])):
        stored = pickle.dumps(fitted)
        assert len(stored) < 2500
        assert_close(pickle.loads(stored).predict_proba(X), fitted.predict_proba(X), 0)


def test_failures_and_bad_arguments():
    X, y = [[0.0], [1.0], [2.0], [3.0]], [0, 0, 1, 1]
    with pytest.warns(ConvergenceWarning, match="separation"):
        LogisticRegression(C=np.inf).fit(X, y)
    for name, value in {
        "C": 0,
        "l1_ratio": 2,
        "penalty": "l3",
        "class_weight": "even",
        "device": "abacus",
    }.items():
        with pytest.raises(ValueError, match=name):
            LogisticRegression(**{name: value}).fit(X, y)


def test_the_package_does_not_import_scikit_learn():
    code = "import sys, torchopt_ls; print([name in sys.modules for name in ('sklearn', 'pandas', 'scipy')])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == str([False] * 3)


LEGACY = {"l1_ratios": (0.0,), "use_legacy_attributes": True}
LABELS = {
    "text": ["no", "yes", "zebra"],
    "one and two": [1, 2, 3],
    "signs": [-1, 1, 5],
    "floats": [0.0, 1.0, 2.0],
}
SCORERS = {
    2: [None, "f1", "precision", "neg_brier_score", "roc_auc", "neg_log_loss", "matthews_corrcoef"],
    3: [None, "f1_macro", "neg_brier_score", "roc_auc_ovr", "neg_log_loss", "recall_weighted"],
}


@pytest.mark.parametrize("seed", range(24))
@needs_todays_search
def test_random_searches_agree(seed):
    draw = random.Random(seed)
    classes = draw.choice([2, 3])
    X, y = data(classes)
    y = np.array(draw.choice(list(LABELS.values())))[np.unique(y, return_inverse=True)[1]]
    settings = {
        "Cs": draw.sample([0.003, 0.05, 0.4, 7.0], 3),
        "cv": draw.choice([2, 3, ShuffleSplit(2, test_size=0.4, random_state=seed)]),
        "scoring": draw.choice(SCORERS[classes]),
        "fit_intercept": draw.random() < 0.7,
        "class_weight": draw.choice([None, "balanced", {y[0]: 2.5}]),
        "refit": draw.random() < 0.7,
        "l1_ratios": draw.choice(["warn", (0.0,)]),
        "use_legacy_attributes": False,
    }
    settings = search_settings(settings)
    weights = draw.choice([None, 1 + np.arange(178) % 3])
    peer = linear_model.LogisticRegressionCV(**settings, solver="newton-cholesky", tol=1e-12).fit(
        X, y, weights
    )
    ours = LogisticRegressionCV(**settings).fit(X, y, weights)
    assert_close(ours.scores_, peer.scores_, 1e-6)
    best = "C_" if VERSION < (1, 10) else "alpha_"
    assert getattr(ours, best) == pytest.approx(getattr(peer, best))
    assert_close(ours.predict_proba(X), peer.predict_proba(X), 1e-6)
    assert ours.predict(X).dtype == y.dtype


@pytest.mark.parametrize("scoring", ["neg_brier_score", "neg_log_loss", "f1_macro"])
@needs_todays_search
def test_held_out_rows_that_lack_a_class(scoring):
    X, y = data(3)
    test = np.flatnonzero(y != "c")[::3]
    settings = {"Cs": [0.1, 1], "cv": [(np.setdiff1d(range(178), test), test)], "scoring": scoring}
    settings |= LEGACY
    peer = linear_model.LogisticRegressionCV(**peer_settings(settings)).fit(X, y)
    assert_close(LogisticRegressionCV(**settings).fit(X, y).scores_["a"], peer.scores_["a"], 1e-6)


@needs_todays_search
def test_training_rows_that_lack_a_class():
    X, y = data(3)
    training = np.flatnonzero(y != "c")[::2]
    settings = {"Cs": [0.1, 1], "cv": [(training, np.setdiff1d(range(178), training))], **LEGACY}
    peer = linear_model.LogisticRegressionCV(**settings, tol=1e-8, max_iter=1000).fit(X, y)
    with pytest.warns(ConvergenceWarning, match="no row with weight"):
        ours = LogisticRegressionCV(**settings).fit(X, y)
    assert_close(ours.scores_["a"], peer.scores_["a"], 0)


def test_alpha_is_the_inverse_of_c():
    X, y = data(3)
    for alpha, C in ((4, 0.25), (0, np.inf)):
        assert_close(
            LogisticRegression(alpha=alpha).fit(*data(2)).coef_,
            LogisticRegression(C=C).fit(*data(2)).coef_,
            0,
        )
    weights = np.where(y == "a", 3.0, 1.0)
    new = LogisticRegressionCV(alphas=[4, 0.5], class_weight={"a": 3}).fit(X, y)
    old = LogisticRegressionCV(Cs=[0.25, 2], use_legacy_attributes=False).fit(X, y, weights)
    assert_close(new.scores_, old.scores_, 0)
    assert (new.alpha_, new.alphas_.tolist()) == (1 / old.C_, [4, 0.5])
    for wrong in (
        LogisticRegression(alpha=-1),
        LogisticRegression(alpha=2, C=2),
        LogisticRegressionCV(alphas=[1, -1]),
        LogisticRegressionCV(alphas=3, Cs=[1, 2]),
    ):
        with pytest.raises(ValueError, match="alpha"):
            wrong.fit(X, y)


def test_a_callable_scorer_sees_the_penalty():
    search = LogisticRegressionCV(Cs=[0.5, 8.0], l1_ratios=[0.25], cv=2, use_legacy_attributes=False)
    search.set_params(scoring=lambda estimator, X, y: estimator.C + estimator.l1_ratio).fit(*data(2))
    assert search.scores_.tolist() == [[[0.75, 8.25]]] * 2


def test_the_final_score_takes_text_labels():
    X, y = data(2)
    search = LogisticRegressionCV(Cs=[1.0], scoring="f1").fit(X, y)
    assert search.score(X, y) == f1_score(y, search.predict(X), pos_label="b")


@pytest.mark.parametrize("name", ["LogisticRegression", "LogisticRegressionCV"])
def test_scikit_learns_own_defaults_are_taken(name):
    kind, settings = getattr(torchopt_ls.sklearn, name), getattr(linear_model, name)().get_params()
    assert_close(kind(**settings).fit(*data(2)).coef_, kind().fit(*data(2)).coef_, 0)


both = pytest.mark.parametrize(
    "make", [LogisticRegression, partial(LogisticRegressionCV, Cs=2)], ids=["one", "cv"]
)


@both
@pytest.mark.parametrize("classes", [2, 3])
def test_sparse_coefficients_predict_the_same(make, classes):
    X, y = data(classes)
    with pytest.raises(NotFittedError):
        make().sparsify()
    model = make().fit(X, y)
    coef, expected = model.coef_, model.predict_proba(X)
    assert scipy.sparse.issparse(model.sparsify().coef_)
    assert_close(model.predict_proba(scipy.sparse.csr_array(X)), expected, 1e-14)
    assert_close(model.densify().coef_, coef, 0)
    assert_close(model.sparsify().fit(X, y).coef_, coef, 0)


def test_a_warm_start_from_sparse_coefficients():
    model = LogisticRegression(C=0.1, l1_ratio=1, warm_start=True).fit(*data(3)).sparsify()
    assert model.fit(*data(3)).n_iter_[0] < 3


@both
@pytest.mark.parametrize("form", [np.asarray, pd.Series, pd.DatetimeIndex])
def test_dates_as_labels(make, form):
    X, y = data(2)
    dates = np.where(y == "a", np.datetime64("2020-01-01", "ns"), np.datetime64("2021-06-01", "ns"))
    found = make().fit(X, form(dates)).predict(X)
    assert found.dtype == dates.dtype and (found == dates).mean() > 0.9


@both
def test_multi_class(make):
    for value in ("auto", "multinomial"):
        assert_close(make(multi_class=value).fit(*data(3)).coef_, make().fit(*data(3)).coef_, 0)
    with pytest.raises(ValueError, match='multi_class="ovr"'):
        make(multi_class="ovr").fit(*data(3))


@both
def test_a_fit_that_fails_leaves_the_last_one(make):
    X, y = data(2)
    model = make().fit(X, y)
    expected = model.predict_proba(X)
    with pytest.raises(ValueError, match="X is NaN"):
        model.fit(np.full((178, 2), np.nan), y)
    assert_close(model.predict_proba(X), expected, 0)
