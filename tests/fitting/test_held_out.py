"""A fold knows only its own rows, and a score that was not computed in full never flatters."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import log_softmax
from sklearn import linear_model

import torchopt_ls as tls
from benchmarks import datasets
from torchopt_ls.core.ranks import Ranks
from torchopt_ls.fitting.path.folds import make_folds
from torchopt_ls.fitting.path.follower import Penalty
from torchopt_ls.fitting.path.sweep import ROUGH_GAP, Sweep
from torchopt_ls.sklearn import LogisticRegressionCV

from ..support import as_array, assert_close

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def separate_fit(X, y, l2):
    return linear_model.LogisticRegression(C=1 / l2, solver="newton-cg", tol=1e-10, max_iter=1000).fit(X, y)


def first_fold(X, y, folds, values):
    model = tls.MultinomialRegression(X, y)
    sweep = Sweep(model, Ranks(), 10_000, None)
    penalties = [Penalty(0.0, l2) for l2 in values]
    fits = sweep.run(penalties, make_folds(folds, 0, model, Ranks()), best=list)
    return [fitted for fitted in fits if fitted.fold == 0]


@settings(max_examples=4)
@given(seed=st.integers(0, 10**6), dtype=st.sampled_from(["float32", "float64"]))
def test_held_out_labels_do_not_move_a_folds_coefficients(seed, dtype):
    random = np.random.default_rng(seed)
    X = datasets.classification("embedding", 360, 256, 6)[0].astype(dtype)
    y, folds, values = random.integers(6, size=360), np.arange(360) % 3, [10, 1, 0.1, 1e-2, 1e-4]
    changed = np.where(folds == 0, (y + random.integers(1, 6, size=360)) % 6, y)
    ones, others = first_fold(X, y, folds, values), first_fold(X, changed, folds, values)
    assert ones[-1].approximate
    for l2, one, other in zip(values, ones, others, strict=True):
        # A ridge makes the loss rise by at least l2 / 2 times the squared distance from the optimum.
        radius = np.sqrt(2 * ROUGH_GAP * one.result.loss / l2)
        assert np.linalg.norm(as_array(one.table - other.table)[:, :-1]) <= 2 * radius


@pytest.mark.parametrize("name", ["made", "digits", "artworks"])
def test_labels_that_mean_nothing_score_as_separate_fits_do(name, embeddings, device):
    X = datasets.classification("embedding", 1000, 400)[0] if name == "made" else embeddings(name)[0][:1000]
    y, Cs = np.arange(1000) % 8, [1, 10, 1e6]
    search = LogisticRegressionCV(Cs=Cs, cv=3, scoring="accuracy", device=device).fit(X.astype("float32"), y)
    # Three standard errors of an accuracy of 1/8, on 1,000 rows.
    assert_close(search.scores_[0].mean(axis=0), [1 / 8] * 3, 0.032)
    assert name != "artworks" or search.C_[0] == 1


@pytest.mark.parametrize("rows", [450, 1500], ids=["separable", "overlapping"])
def test_marked_scores_lie_between_the_exact_ones(rows, device):
    X, y = datasets.classification("embedding", rows, 128, 10)
    folds, values = np.arange(rows) % 2, np.logspace(2, -4, 7)
    path = tls.fit_path(tls.MultinomialRegression(X, y).to(device), l2=values, folds=folds)
    peers = [separate_fit(X[folds == 1], y[folds == 1], l2) for l2 in values]
    logs = [log_softmax(peer.decision_function(X[folds == 0]), axis=1) for peer in peers]
    exact = [-np.take_along_axis(table, y[folds == 0, None], axis=1).mean() for table in logs]
    assert path.approximate[-1] and not path.approximate[path.scores.argmin()]
    for index, score in enumerate(path.fold_scores[0].tolist()):
        ends = exact[index - int(path.approximate[index]) : index + 1]
        assert 0.997 * min(ends) < score < 1.003 * max(ends)


def test_an_approximate_fit_is_made_again_before_it_is_chosen():
    X, y = datasets.classification("embedding", 450, 128, 10)
    model = tls.MultinomialRegression(X, y)
    penalties = [Penalty(0.0, l2) for l2 in (100, 10, 1, 0.1, 0.01)]
    fits = Sweep(model, Ranks(), 10_000, None).run(penalties, make_folds(2, 0, model, Ranks()), lambda: [4])
    assert [fitted.approximate for fitted in fits if fitted.index == 4] == [True] * 3 + [False] * 3
