"""On an accelerator the algebra stays there: the same fits, with few reads, bytes and launches."""

import subprocess
import sys

import numpy as np
import pytest
import torch

import torchopt_ls as tls
from benchmarks import datasets, probes
from torchopt_ls.core.ranks import Ranks

from ..accelerator import CARD, Accelerator
from ..core.test_devices import LARGE
from ..stored import OBJECTIVES
from ..support import assert_close, estimates, fitted, logistic_data, may_not_converge, needs_fp32_precision


def single(kind, *shape):
    X, y = datasets.text(*shape) if kind == "text" else datasets.classification(kind, *shape)
    return X.astype("float32"), y


def chain():
    links = np.arange(9000).repeat(3)
    turned = np.arange(len(links)) % 3 == np.random.default_rng(0).integers(3, size=9000).repeat(3)
    return tls.BradleyTerry(links + turned, links + 1 - turned, l2=1e-6)


MODELS = {
    **OBJECTIVES,
    **LARGE,
    "collinear": lambda: tls.LogisticRegression(logistic_data()[0][:, [0, 1, 1]], logistic_data()[1]),
    "far from zero": lambda: tls.LogisticRegression(logistic_data()[0] + 1e7, logistic_data()[1]),
    "absent class": lambda: tls.MultinomialRegression(*single("plain", 300, 3, 3), l2=1.0, classes=range(4)),
    "separated": lambda: tls.LogisticRegression(range(9), np.arange(9) > 4),
    "multinomial lasso": lambda: tls.MultinomialRegression(
        *datasets.classification("ill-scaled", 500, 8, 4), l1=2.0
    ),
    "chain": chain,
    "truncated Newton": lambda: tls.MultinomialRegression(*probes.text(8, 2), l2=0.1),
}


@may_not_converge
@pytest.mark.filterwarnings("ignore:X has collinear")
@pytest.mark.parametrize("name", MODELS)
def test_the_card_gives_the_hosts_fit(name):
    here = tls.fit(MODELS[name]())
    with Accelerator():
        there = tls.fit(MODELS[name]().to(CARD), callbacks=lambda record: None)
    assert there.converged == here.converged
    assert there.loss == pytest.approx(here.loss, rel=1e-5)


# The data and penalty, then the most launches and waits for each pass. Setting up is counted among them.
COUNTED = {
    "tall": (("plain", 200_000, 30), {"l2": 1.0}, 100, 8),
    "wide": (("embedding", 4000, 400), {"l2": 1.0}, 90, 5),
    "many classes": (("embedding", 2000, 96, 150), {"l2": 1.0}, 110, 5),
    "lasso": (("plain", 4000, 300), {"l1": 5.0}, 260, 15),
    "text": (("text", 2000, 40_000), {"l2": 1.0}, 130, 6),
}


@pytest.mark.parametrize("name", COUNTED)
def test_the_host_reads_a_few_scalars_for_each_pass(name):
    shape, penalty, launches, waits = COUNTED[name]
    X, y = single(*shape)
    model = (tls.MultinomialRegression if y.max() > 1 else tls.LogisticRegression)(X, y, **penalty)
    with Accelerator() as card:
        model.to(CARD)
        card.reset()
        result = tls.fit(model)
    assert result.converged
    assert card.launches <= launches * result.evaluations
    assert card.waits <= waits * result.evaluations
    # Once for the fit: a few figures for each column, and the draw of a sample.
    assert card.bytes <= 80 * X.shape[1] + X.shape[0] / 2 + 20_000 + 300 * result.evaluations
    # The lasso's small subproblem is solved in float64, since it decides which coefficients are 0.
    share = 0.05 if "l1" in penalty else 0.02
    # Sparse passes have no dense product, which leaves the four with up to 20 pairs at each point.
    pairs = 4 * 20 * X.shape[1] * result.evaluations if name == "text" else 0
    assert card.multiplications[torch.float64] <= share * card.multiplications[torch.float32] + pairs


def test_a_sweep_moves_no_table_of_coefficients():
    X, y = single("embedding", 3000, 200, 40)
    values = [10.0, 1.0, 0.1]
    here = tls.fit_path(tls.MultinomialRegression(X, y), l2=values, folds=2)
    with Accelerator() as card:
        model = tls.MultinomialRegression(X, y).to(CARD)
        folds = np.arange(3000) % 2
        card.reset()
        there = tls.fit_path(model, l2=values, folds=folds)
    assert there.best == here.best
    assert card.bytes < 4 * 200 * 40 * 6  # ten fits are made, of dozens of passes each


@pytest.mark.parametrize("optimizer", [None, tls.LBFGS])
@pytest.mark.parametrize("name", OBJECTIVES)
def test_a_model_that_was_built_in_inference_mode(name, optimizer):
    with torch.inference_mode():
        model = OBJECTIVES[name]()
    with pytest.warns(Warning) if optimizer and name == "QuantileRegression" else np.errstate():
        assert tls.fit(model, optimizer).loss == tls.fit(OBJECTIVES[name](), optimizer).loss


def test_a_sweep_of_a_model_that_was_built_in_inference_mode():
    with torch.inference_mode():
        model = tls.LogisticRegression(*logistic_data())
    path = tls.fit_path(model, l2=[1.0, 0.1])
    assert_close(
        estimates(model), estimates(fitted(tls.LogisticRegression(*logistic_data(), l2=path.best), "cpu"))
    )


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_parameters_are_refused(dtype):
    for fit in (tls.fit, lambda model: tls.fit_path(model, l2=2)):
        with pytest.raises(ValueError, match=f"coef in {dtype}, which is too coarse"):
            fit(tls.LogisticRegression(*logistic_data()).to(dtype))


WITH_TF32 = """
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torchopt_ls.design.products import product

def settings():
    cuda, cpu = torch.backends.cuda.matmul, torch.backends.mkldnn
    readers = (lambda: cuda.allow_tf32, torch.get_float32_matmul_precision,
               lambda: cuda.fp32_precision, lambda: cpu.matmul.fp32_precision)
    found = []
    for reader in readers[:2] if torch.__version__ < "2.9" else readers:
        try:
            found.append(reader())
        except RuntimeError:
            found.append("refused")
    return found

class AsCuBLAS(TorchDispatchMode):
    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        assert torch.backends.cuda.matmul.allow_tf32 is False
        return operator(*args, **(kwargs or {{}}))

factor = torch.ones(2, 2, device="meta")
{}
before = settings()
with AsCuBLAS():
    product(factor, factor)
assert settings() == before, (before, settings())
"""


@pytest.mark.parametrize(
    "setting",
    [
        "torch.backends.cuda.matmul.allow_tf32 = True",
        "torch.set_float32_matmul_precision('medium')",
        pytest.param("torch.backends.cuda.matmul.fp32_precision = 'tf32'", marks=needs_fp32_precision),
        pytest.param("torch.backends.fp32_precision = 'tf32'", marks=needs_fp32_precision),
    ],
)
def test_tf32_is_turned_off_and_restored_however_it_was_set(setting):
    assert subprocess.run([sys.executable, "-c", WITH_TF32.format(setting)]).returncode == 0


@pytest.mark.parametrize(("config", "expected"), [("cpu:gloo,cuda:nccl", "cpu"), ("cuda:nccl", "cuda")])
def test_a_group_with_no_named_backend(config, expected, monkeypatch):
    monkeypatch.setattr(torch.distributed, "get_backend", lambda group: "undefined")
    monkeypatch.setattr(torch.distributed, "get_backend_config", lambda group: config)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
    assert Ranks()._device(torch.device("cpu")).type == expected
