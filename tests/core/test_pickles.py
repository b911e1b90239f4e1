"""Objects pickled by release 0.1.0 open whole, and go on working."""

import pickle
import re
from pathlib import Path

import pytest
import torch

import torchopt_ls as tls

from ..pickled import MODELS
from ..stored import OPTIMISERS
from ..support import assert_close

STORED = pickle.loads((Path(__file__).parents[1] / "format1" / "pickles.pkl").read_bytes())


def cells(summary):
    """The printed figures, by the name of their row and the heading of their column."""
    heads, *rows = (re.split(" {2,}", line) for line in summary.splitlines()[1 : len(summary.names) + 2])
    return {(row[0], head): cell for row in rows for head, cell in zip(heads[1:], row[1:], strict=True)}


@pytest.mark.parametrize("name", OPTIMISERS)
def test_an_optimiser_goes_on_where_it_was(name):
    model, optimizer = pickle.loads(STORED["stepped"][name]["pickle"])
    assert optimizer.result.iterations == 3
    optimizer.step(model)
    assert_close(model.theta(), STORED["stepped"][name]["next"], 1e-7)
    optimizer.load_state_dict(optimizer.state_dict())
    assert optimizer.solve(model).loss == pytest.approx(STORED["solved"][name]["loss"], rel=1e-10)


@pytest.mark.parametrize("name", OPTIMISERS)
def test_a_finished_optimiser_stays_finished(name):
    model, optimizer = pickle.loads(STORED["solved"][name]["pickle"])
    result = optimizer.solve(model)
    assert result.converged
    assert result.loss == pytest.approx(STORED["solved"][name]["loss"], rel=1e-12)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_keeps_its_data_and_its_fit(name):
    model, result, summary = pickle.loads(STORED["models"][name]["pickle"])
    loss = pytest.approx(STORED["models"][name]["loss"], rel=1e-9, abs=1e-20)
    assert result.converged
    assert model().item() == loss
    if summary is not None:
        today = model.summary()
        assert today.splitlines()[0] == summary.splitlines()[0]
        assert cells(summary).items() <= cells(today).items()
    assert tls.fit(model).loss == loss


def test_searches_criteria_losses_and_records():
    model, optimizer, losses, record, root = pickle.loads(STORED["objects"])
    assert optimizer.line_search == tls.WeakWolfe(c2=0.5)
    assert "relative change in the parameters" in optimizer.solve(model).message
    assert_close(model.x, [1, 1], 1e-6)
    assert losses[1](torch.zeros(1), torch.ones(1)).item() == 0.25
    assert (record.iteration, record.search.accepted) == (1, record.step_size)
    assert root.x == pytest.approx(2)
