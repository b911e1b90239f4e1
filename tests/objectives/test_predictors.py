"""Fitted models without their data, and their files. Run as a module, it writes today's files."""

import datetime
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit
from torch.nn.utils import parametrize, prune

import torchopt_ls as tls

from ..inputs.test_tables import MODELS, survey
from ..support import assert_close, fitted

STORED = Path(__file__).parents[1] / "format1"
REGRESSIONS = {
    **MODELS,
    "sigmoid": lambda X, y: tls.SigmoidLeastSquares(X, expit(y)),
    "text labels": lambda X, y: tls.LogisticRegression(X, np.where(y > 0, "yes", "no")),
}


def small_models():
    """Their optima are known: in each group, the observed shares or the mean."""
    X = pd.DataFrame({"size": pd.Categorical(["small"] * 4 + ["large"] * 4, ["small", "large"])})
    return {
        "linear": tls.LeastSquares(X, range(8)),
        "sigmoid": tls.SigmoidLeastSquares(X, [0.25] * 4 + [0.5] * 4),
        "logistic": tls.LogisticRegression(X, list("nnnynnyy")),
        "multinomial": tls.MultinomialRegression(X, list("aabcabbc")),
        "bradley_terry": tls.BradleyTerry(list("AAAB"), list("BBBA"), reference="B"),
    }


def test_files_of_format_1_open():
    load, X = (
        (lambda kind: tls.load(STORED / f"predictor_{kind}.pt")),
        pd.DataFrame({"size": ["large", "small"]}),
    )
    assert_close(load("linear").predict(X), [5.5, 1.5])
    assert_close(load("sigmoid").predict(X), [0.5, 0.25])
    assert_close(load("logistic").predict_proba(X), [0.5, 0.25])
    assert_close(load("multinomial").predict_proba(X), [[0.25, 0.5, 0.25], [0.5, 0.25, 0.25]])
    assert load("multinomial").predict(X).tolist() == ["b", "a"]
    assert load("logistic").levels == {"size": ["small", "large"]}
    assert_close(load("bradley_terry").log_strength, [np.log(3), 0])


@pytest.mark.parametrize("make", REGRESSIONS.values(), ids=REGRESSIONS)
def test_a_predictor_predicts_as_its_model_and_holds_no_data(make, device, tmp_path):
    frame, y = survey(3000)
    model = fitted(make(frame, y.to_numpy()), device)
    model.predictor().save(path := tmp_path / "head.pt")
    assert max(path.stat().st_size, len(pickle.dumps(model.predictor()))) < 4000
    for predictor in (
        model.predictor(),
        tls.load(path).to(device),
        pickle.loads(pickle.dumps(model.predictor())),
    ):
        assert predictor.predict(frame.iloc[:, ::-1]).tolist() == model.predict(frame).tolist()
        assert hasattr(predictor, "predict_proba") == hasattr(model, "predict_proba")
        assert predictor.column_names == model.column_names
        assert_close(predictor(model.X), model.linear_predictor(), 1e-12)
        assert_close(predictor(frame), model.linear_predictor(), 1e-12)
    with pytest.raises(ValueError, match="X is needed"):
        predictor.predict()


def test_a_head_passes_gradients_and_owns_its_values(device):
    X = np.random.default_rng(0).standard_normal((60, 4))
    model = fitted(tls.MultinomialRegression(X, np.arange(60) % 3, l2=1.0), device)
    head, coef = model.predictor(), model.coef.detach().clone()
    model.coef.data.zero_()
    batch = torch.ones(2, 5, 4, device=device, requires_grad=True)
    head(batch)[..., 1].sum().backward()
    assert_close(batch.grad[0, 0], coef[1], 1e-7)
    assert_close(head.coef.grad[1], [10] * 4)


def test_bradley_terry(device, tmp_path):
    model = fitted(tls.BradleyTerry(list("AABCC"), list("BCCAB"), l2=1.0, home=[1, -1, 1, 1, 0]), device)
    model.predictor().save(tmp_path / "league")
    league = tls.load(tmp_path / "league")
    assert league.ranking() == model.ranking()
    assert_close(league.win_probability(["A", "B"], "C", 1), model.win_probability(["A", "B"], "C", 1))
    assert_close(league([["A", "C"]]).sigmoid(), model.win_probability(["A"], "C"))


@pytest.fixture
def saved(tmp_path):
    fitted(small_models()["logistic"], "cpu").predictor().save(tmp_path / "head.pt")
    return tmp_path / "head.pt"


def test_a_failed_write_leaves_the_earlier_file(saved, monkeypatch):
    before, other = saved.read_bytes(), fitted(small_models()["linear"], "cpu").predictor()
    dated = tls.LogisticRegression([0, 0, 1, 1], [datetime.date(2020, 1, day) for day in (1, 2, 1, 2)])
    with pytest.raises(ValueError, match="classes has datetime"):
        fitted(dated, "cpu").predictor().save(saved)

    def full(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        other.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_damage_is_refused_or_harmless(saved):
    data, expected, refused = saved.read_bytes(), tls.load(saved), 0
    for place in range(0, len(data), 7):
        saved.write_bytes(data[:place] + bytes([data[place] ^ 4]) + data[place + 1 :])
        try:
            found = tls.load(saved)
        except ValueError as error:
            refused += "head.pt" in str(error)
        else:
            assert torch.equal(found.coef, expected.coef)
            assert (found.classes, found.schema) == (expected.classes, expected.schema)
    assert refused > 50
    saved.write_bytes(data[:-40])
    with pytest.raises(ValueError, match="damaged"):
        tls.load(saved)


class Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_foreign_and_later_files_are_refused(saved, tmp_path):
    contents = torch.load(saved, weights_only=True)
    for foreign, message in (
        ({**contents, "format_version": 3}, "format version 3.*Upgrade"),
        ({**contents, "tensors": {"coef": torch.ones(1).expand(10**12)}}, "damaged"),
        (torch.nn.Linear(2, 1).state_dict(), "not a torchopt_ls predictor"),
        ({**contents, "values": Touches(tmp_path / "ran")}, "not a torchopt_ls predictor"),
    ):
        torch.save(foreign, saved)
        with pytest.raises(ValueError, match=message):
            tls.load(saved)
    assert not (tmp_path / "ran").exists()
    with zipfile.ZipFile(saved, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("archive/data.pkl", bytes(10**6))
    for path in (saved, __file__):
        with pytest.raises(ValueError, match="not a torchopt_ls predictor"):
            tls.load(path)


def test_a_pruned_head_loads_with_its_pruned_values(tmp_path):
    head = fitted(tls.MultinomialRegression(np.eye(3), [0, 1, 2], l2=1.0), "cpu").predictor()
    prune.custom_from_mask(head, "coef", torch.eye(3))
    parametrize.register_parametrization(head, "intercept", torch.nn.Sigmoid())
    head.coef_orig.data.fill_(2.0)  # as a step of training would
    head.save(tmp_path / "head.pt")
    loaded = tls.load(tmp_path / "head.pt")
    assert_close(loaded.coef, 2 * np.eye(3), 0)
    assert_close(loaded.intercept, [0.5] * 3)


def test_a_file_loads_when_torch_maps_files_by_default():
    config = pytest.importorskip("torch.utils.serialization").config
    expected = tls.load(STORED / "predictor_linear.pt").coef
    with config.patch("load.mmap", True):
        assert_close(tls.load(STORED / "predictor_linear.pt").coef, expected, 0)


@pytest.mark.parametrize(("version", "count"), [("2.9.1+cu128", 1), ("2.10.0a0+git1", 0)])
def test_an_unsafe_loader_gets_one_warning(version, count, monkeypatch, recwarn):
    monkeypatch.setattr(torch, "__version__", version)
    for _ in range(2):
        tls.load(STORED / "predictor_linear.pt")
    assert sum("CVE-2026-24747" in str(warning.message) for warning in recwarn) == count


if __name__ == "__main__":
    for kind, model in small_models().items():
        fitted(model, "cpu").predictor().save(f"predictor_{kind}.pt")
