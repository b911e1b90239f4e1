"""What release 0.2.0 stored opens whole, and goes on working."""

import pickle
from pathlib import Path

import pytest
import torch
from sklearn.base import clone

import torchopt_ls as tls

from . import stored_checks, stored_fits
from .support import assert_close, unpickled

FOLDER = Path(__file__).parent / "format1"
CHECK_PICKLES = pickle.loads((FOLDER / "checks.pkl").read_bytes())
CHECK_STATES = torch.load(FOLDER / "checks.pt", weights_only=True)
FITS = pickle.loads((FOLDER / "fits.pkl").read_bytes())


def from_state(name):
    method, problem, _ = name.split()
    x, optimizer = stored_checks.fresh(method, problem, CHECK_STATES[name]["x"])
    optimizer.load_state_dict(CHECK_STATES[name]["optimizer"])
    return x, optimizer


def from_pickle(name):
    return pickle.loads(CHECK_PICKLES[name])


@pytest.mark.parametrize("name", CHECK_STATES)
@pytest.mark.parametrize("opened", [from_state, from_pickle])
def test_an_optimiser_saved_during_its_check_comes_to_the_minimum(name, opened):
    method, problem, stage = name.split()
    x, optimizer = opened(name)
    assert optimizer.global_state["n_iter"] == CHECK_STATES[name]["optimizer"]["state"][0]["n_iter"]
    for _ in range(1 if stage == "ended" else stored_checks.MOST_STEPS):
        optimizer.step(stored_checks.closure_of(method, problem, x))
        if optimizer.result.converged:
            break
    assert optimizer.result.converged
    assert_close(x, stored_checks.PROBLEMS[problem][3], 0, relative=1e-4)


@pytest.mark.parametrize("name", stored_fits.MODELS)
def test_a_model_and_its_predictor(name, tmp_path):
    stored = FITS["models"][name]
    model, predictor = unpickled(stored["model"]), unpickled(stored["predictor"])
    predictor.save(tmp_path / "head.pt")
    for opened in (model, model.predictor(), predictor, tls.load(tmp_path / "head.pt")):
        assert_close(stored_fits.predictions(opened), stored["predictions"], 1e-12)
    if (summary := unpickled(stored["summary"])) is not None:
        assert_close(model.summary().standard_errors, summary.standard_errors)
    assert tls.fit(model).converged
    assert_close(stored_fits.predictions(model), stored["predictions"], 1e-6)


@pytest.mark.parametrize("name", stored_fits.PATHS)
def test_a_path(name):
    stored = FITS["paths"][name]
    path = unpickled(stored["pickle"])
    assert str(path) == stored["text"]
    assert path.coefs.tolist() == stored["coefs"]
    assert path.plot().axes


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", stored_fits.ESTIMATORS)
def test_an_estimator(name):
    stored, labels = FITS["estimators"][name], stored_fits.ESTIMATORS[name][1]
    estimator = unpickled(stored["pickle"])
    assert_close(estimator.predict_proba(stored_fits.X), stored["probabilities"], 1e-12)
    assert repr(estimator).startswith("LogisticRegression")
    for again in (clone(estimator), estimator):
        assert_close(
            again.fit(stored_fits.X, labels).predict_proba(stored_fits.X), stored["probabilities"], 1e-6
        )
