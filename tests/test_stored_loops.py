"""What release 0.3.0 stored opens whole, and goes on working."""

import pickle
from pathlib import Path

import pytest
import torch

import torchopt_ls as tls

from . import stored_checks, stored_fits, stored_loops
from .monitor.test_tensorboard import read, steps
from .support import assert_close, unpickled

FOLDER = Path(__file__).parent / "format1"
PICKLES = pickle.loads((FOLDER / "loops.pkl").read_bytes())
STATES = torch.load(FOLDER / "loops.pt", weights_only=True)
both_forms = pytest.mark.parametrize("form", ["state", "pickle"])


def opened(kind, name, form, fresh):
    if form == "pickle":
        return pickle.loads(PICKLES[kind][name])
    x, optimizer = fresh(STATES[kind][name]["x"])
    optimizer.load_state_dict(STATES[kind][name]["optimizer"])
    return x, optimizer


@both_forms
@pytest.mark.parametrize("name", STATES["loops"])
@pytest.mark.filterwarnings("ignore:The loss changes between steps")
def test_an_optimiser_saved_in_a_mini_batch_loop_trains_on(name, form):
    w, optimizer = opened("loops", name, form, lambda values: stored_loops.fresh(name, values))
    assert optimizer.global_state["n_iter"] == 3
    assert optimizer.param_groups[0]["name"] == "all"
    stored_loops.train(name, w, optimizer, 200)
    assert_close(w, stored_loops.TRUTH, 0.02)


@both_forms
@pytest.mark.parametrize("name", STATES["checks"])
def test_an_optimiser_saved_during_its_check_comes_to_the_minimum(name, form):
    x, optimizer = opened("checks", name, form, lambda values: stored_checks.fresh(name, "decay", values))
    for _ in range(stored_checks.MOST_STEPS):
        optimizer.step(stored_checks.closure_of(name, "decay", x))
        if optimizer.result.converged:
            break
    assert optimizer.result.converged
    assert_close(x, stored_checks.PROBLEMS["decay"][3], 0, relative=1e-4)


@pytest.mark.parametrize("name", PICKLES["solutions"])
def test_a_solution(name):
    stored = PICKLES["solutions"][name]
    solution = unpickled(stored["pickle"])
    assert solution.x.tolist() == stored["x"]
    assert solution[0 if solution.x.ndim == 2 else ()].converged
    assert_close(solution.covariance(), stored["covariance"], 0, relative=1e-8)


@pytest.mark.parametrize("name", PICKLES["models"])
def test_a_model(name):
    stored = PICKLES["models"][name]
    model, result, _ = unpickled(stored["pickle"])
    assert result.converged
    assert model().item() == pytest.approx(stored["loss"], rel=1e-9, abs=1e-20)
    assert tls.fit(model).loss == pytest.approx(stored["loss"], rel=1e-9, abs=1e-20)


@pytest.mark.parametrize("name", PICKLES["paths"])
def test_a_path(name):
    assert str(pickle.loads(PICKLES["paths"][name]["pickle"])) == PICKLES["paths"][name]["text"]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", PICKLES["estimators"])
def test_an_estimator(name):
    stored = PICKLES["estimators"][name]
    estimator = unpickled(stored["pickle"])
    assert_close(estimator.predict_proba(stored_fits.X), stored["probabilities"], 1e-12)
    estimator.fit(stored_fits.X, stored_fits.TWO)
    assert_close(estimator.predict_proba(stored_fits.X), stored["probabilities"], 1e-6)


def test_a_logger_goes_on_counting(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    w, optimizer = pickle.loads(PICKLES["logger"])
    stored_loops.train("LBFGS", w, optimizer, 4)
    optimizer.callbacks[0].close()
    assert steps(read("log")) == [6, 8]


def test_a_full_batch_closure():
    closure = pickle.loads(PICKLES["full batch"])
    (rows,) = closure.loader
    rows.requires_grad_()
    assert closure().item() == pytest.approx(0.4)
