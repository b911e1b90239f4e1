"""Shares as a logistic target, and targets that are more precise than X."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

import torchopt_ls as tls

from ..support import assert_close, estimates, fitted, regression_data


@pytest.mark.parametrize("optimizer", [None, tls.BFGS, tls.MM])
def test_shares(optimizer, device):
    model = fitted(tls.LogisticRegression([0, 1, 2], [0.2, 0.5, 0.8]), device, optimizer=optimizer)
    assert_close(estimates(model), [-np.log(4), np.log(4)], 1e-7)
    soft = fitted(tls.LogisticRegression([0, 0, 1, 1], [0.1, 0.1, 0.9, 0.9]), device, optimizer=optimizer)
    assert_close(soft.predict_proba([0, 1]), [0.1, 0.9], 1e-7)
    assert soft.predict([0, 1]).tolist() == [0, 1]


def test_shares_with_weights_are_counts_with_trials(device):
    trials, successes = np.array([10, 20, 5, 8]), np.array([1, 9, 4, 8])
    shares = fitted(tls.LogisticRegression(range(4), successes / trials, weights=trials), device).summary()
    counts = fitted(tls.LogisticRegression(range(4), successes, trials), device).summary()
    assert_close([shares.estimates, shares.standard_errors], [counts.estimates, counts.standard_errors])
    assert shares.statistics == pytest.approx(counts.statistics)


def test_shares_with_trials_draw_a_warning():
    with pytest.warns(UserWarning, match="shares.*weights"):
        tls.LogisticRegression([0, 1, 2], [0.2, 0.5, 0.8], trials=10)
    with pytest.raises(ValueError, match=r"shares from 0 to 1, but has 1\.5 at row 2"):
        tls.LogisticRegression([0, 1, 2], [0.2, 0.5, 1.5])


@pytest.mark.parametrize("model", [tls.LeastSquares, tls.HuberRegression, tls.QuantileRegression])
@pytest.mark.parametrize("offset", [0.0, 1e2, 1e5, 1.7e9 + 0.3])
def test_a_float64_target_beside_float32_columns(model, offset, device):
    X, y = regression_data()
    X = X.astype("float32")
    exact, mixed = (model(data, y + offset).to(device) for data in (X.astype(float), X))
    assert tls.fit(exact).converged and tls.fit(mixed).converged
    assert mixed.coef.dtype == mixed.X.dtype == torch.float32
    assert_close(mixed.coef, exact.coef, 0, relative=1e-4)
    assert_close(mixed.predict(X), exact.predict(), 1e-4)
    assert (mixed.predict(X).dtype == torch.float32) == (offset < 1e3)


@pytest.mark.parametrize("optimizer", [None, tls.DampedNewton, tls.LevenbergMarquardt, tls.MM])
def test_timestamps(optimizer, device):
    x = np.arange(4, dtype="float32")
    model = tls.LeastSquares(x, 1.7e9 + 10 * x.astype(float)).to(device)
    assert tls.fit(model, optimizer).converged
    assert_close(estimates(model), [1.7e9, 10], 1e-4)


@pytest.mark.parametrize("model", [tls.LogisticRegression, tls.MultinomialRegression])
@pytest.mark.parametrize("kind", ["M8[ns]", "M8[D]", "m8[ns]"])
def test_dates_as_labels_come_back_as_dates(model, kind):
    y = np.array([5, 5, 9, 9]).astype(kind)
    found = fitted(model([0, 1, 2, 3], y, l2=0.1), "cpu").predict()
    assert found.dtype == y.dtype and (found == y).all()


DOSES = [0, 0, 0, 1, 1, 1]
LEVELS = pd.Categorical(list("llhlhh"), ["l", "h"], ordered=True)


@pytest.mark.parametrize(
    "form", [lambda y: y, pd.Series, lambda y: pl.Series(list(y), dtype=pl.Enum(["l", "h"]))]
)
def test_an_order_that_sorting_reverses_is_pointed_out(form):
    with pytest.warns(UserWarning, match=r"modelled is 'l'.*classes=\['l', 'h'\]"):
        model = fitted(tls.LogisticRegression(DOSES, form(LEVELS)), "cpu")
    assert_close(model.coef, [-np.log(4)])
    assert "Modelled outcome: 'l'" in model.summary().splitlines()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("y", "classes"),
    [
        (LEVELS, ["l", "h"]),
        (LEVELS, LEVELS.categories),
        ([1, 1, 0, 1, 0, 0], torch.tensor([1, 0])),
        ([True, True, False, True, False, False], (True, False)),
        ([0.7, 0.7, 0.2, 0.7, 0.2, 0.2], [0.7, 0.2]),
    ],
)
def test_classes_chooses_the_outcome(y, classes, device):
    model = fitted(tls.LogisticRegression(DOSES, y, classes=classes), device)
    assert_close(model.coef, [np.log(4)])
    assert model.predictor().predict([0, 1]).tolist() == model.classes == list(np.asarray(classes))
    assert f"Modelled outcome: {model.classes[1]!r}" in model.summary().splitlines()
    several = fitted(tls.MultinomialRegression(DOSES, y, classes=classes), device)
    assert_close(several.predict_proba([1]), [[1 / 3, 2 / 3]])


def test_classes_names_the_successes_of_counts_and_shares():
    for y, more in (([2, 8], {"trials": 10}), ([0.2, 0.8], {})):
        assert "outcome: a success" in fitted(tls.LogisticRegression([0, 1], y, **more), "cpu").summary()
        model = fitted(tls.LogisticRegression([0, 1], y, classes=["well", "ill"], **more), "cpu")
        assert "outcome: 'ill'" in model.summary() and model.predict([0, 1]).tolist() == ["well", "ill"]


@pytest.mark.parametrize(
    ("classes", "message"),
    [
        (["l", "x"], "y has 'h' at row 2, which is not in classes"),
        (["l", "h", "l"], "classes has 'l' more than once"),
        (["l", "m", "h"], "classes must have two labels, got 3"),
        ({"l", "h"}, "classes must list the labels in order"),
        (["l", None], "classes is missing"),
        (2, "classes must have one value"),
    ],
)
def test_bad_classes(classes, message):
    with pytest.raises(ValueError, match=message):
        tls.LogisticRegression(DOSES, LEVELS, classes=classes)
