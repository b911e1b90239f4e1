"""What release 0.4.0 stored opens whole, and goes on working."""

import pickle
from pathlib import Path

import pytest
import torch

import torchopt_ls as tls

from . import stored_training
from .stored_loops import TRUTH, X, train
from .support import assert_close

FOLDER = Path(__file__).parent / "format1"
PICKLES = pickle.loads((FOLDER / "training.pkl").read_bytes())
STATES = torch.load(FOLDER / "training.pt", weights_only=True)


@pytest.mark.parametrize("name", STATES["loops"])
@pytest.mark.filterwarnings("ignore:The loss changes between steps")
def test_a_state_and_a_pickle_train_on_alike(name):
    stored = STATES["loops"][name]
    w, optimizer = stored_training.fresh(name, stored["x"])
    optimizer.load_state_dict(stored["optimizer"])
    twin, unpickled = pickle.loads(PICKLES["loops"][name])
    train(name, w, optimizer, 120)
    train(name, twin, unpickled, 120)
    assert torch.equal(w, twin)
    assert_close(w, TRUTH, 0.02)


@pytest.mark.parametrize("name", STATES["models"])
def test_a_model_with_an_offset(name):
    stored, loaded = STATES["models"][name], stored_training.MODELS[name]()
    loaded.load_state_dict(stored["state"])
    model, predictor = pickle.loads(PICKLES["models"][name])
    for opened in (loaded, model, predictor):
        assert_close(opened.linear_predictor(X, offset=stored_training.OFFSET), stored["eta"], 1e-12)
    assert model().item() == pytest.approx(stored["loss"])
    assert tls.fit(model).loss == pytest.approx(stored["loss"])


def test_a_robust_solution():
    assert_close(pickle.loads(PICKLES["solution"]).standard_errors(), STATES["standard errors"])
