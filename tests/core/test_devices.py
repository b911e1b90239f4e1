"""Without a GPU: no tensor is made on the wrong device, and few values are read back."""

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.overrides import TorchFunctionMode

import torchopt_ls as tls

from ..stored import OBJECTIVES, OPTIMISERS, fresh
from ..support import assert_close, leaf, logistic_data, regression_data

LARGE = {
    "sampled": lambda: tls.LogisticRegression(*logistic_data(60_000)),
    "sparse": lambda: tls.LogisticRegression(
        scipy.sparse.random(200, 300, 0.05, "csr", rng=0), np.arange(200) % 2, l2=1.0
    ),
    "lasso": lambda: tls.LeastSquares(*regression_data(), l1=5.0),
    "reduced quantile": lambda: tls.QuantileRegression(*regression_data(20_000)),
    "many classes": lambda: tls.MultinomialRegression(
        logistic_data(3000, 80)[0], np.arange(3000) % 20, l2=1.0
    ),
}


def stepped(name, device="cpu"):
    model, optimizer = fresh(name, device)
    optimizer.callbacks.append(lambda record: None)
    return model, optimizer


@pytest.mark.parametrize("name", OPTIMISERS)
def test_optimisers_ignore_the_default_device(name):
    (model, optimizer), (twin, reference) = stepped(name), stepped(name)
    for _ in range(12):
        reference.step(twin)
        with torch.device("meta"):
            optimizer.step(model)
            optimizer.load_state_dict(optimizer.state_dict())
    assert torch.equal(model.theta(), twin.theta())


@pytest.mark.parametrize("name", {**OBJECTIVES, **LARGE})
def test_objectives_ignore_the_default_device(name):
    make = {**OBJECTIVES, **LARGE}[name]
    with torch.device("meta"):
        model = make()
        result = tls.fit(model)
        report = model.report()
    twin = make()
    assert result.loss == tls.fit(twin).loss
    assert report == twin.report()


@pytest.mark.parametrize("name", OPTIMISERS)
def test_optimisers_on_another_device(name, lazy):
    runs = [stepped(name, device) for device in (lazy, "cpu")]
    for model, optimizer in runs:
        optimizer.step(
            model if name in ("MM", "GaussNewton", "LevenbergMarquardt") else lambda model=model: model()
        )
    assert runs[0][0].coef.device.type == "lazy"
    assert_close(runs[0][0].theta(), runs[1][0].theta(), 1e-6)


@pytest.mark.parametrize("name", OBJECTIVES)
@pytest.mark.filterwarnings("ignore::torchopt_ls.ConvergenceWarning")
def test_fit_on_another_device(name, lazy):
    there, here = (tls.fit(OBJECTIVES[name]().to(device), max_iter=2).loss for device in (lazy, "cpu"))
    assert there == pytest.approx(here, rel=1e-6)


class HostReads(TorchFunctionMode):
    NAMES = (
        "item",
        "tolist",
        "numpy",
        "cpu",
        "equal",
        "nonzero",
        "__bool__",
        "__float__",
        "__int__",
        "__index__",
    )

    def __init__(self):
        super().__init__()
        self.sizes = []

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if getattr(func, "__name__", "") in self.NAMES:
            self.sizes.append(args[0].numel())
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("history", [2, 100])
@pytest.mark.parametrize("numpy_up_to", [0, 256])
def test_lbfgs_reads_back_twice_an_iteration_and_once_a_step(history, numpy_up_to, device, monkeypatch):
    if numpy_up_to and not np.from_dlpack(torch.ones(1)).flags.writeable:
        pytest.skip("an older NumPy gets its views by Tensor.numpy, which would be counted as reads")
    monkeypatch.setattr("torchopt_ls.optim.parts.compact.LARGEST_FOR_NUMPY", numpy_up_to)
    x, curvatures = leaf([1.0] * 500, device), torch.logspace(0, 4, 500, dtype=torch.float64, device=device)
    optimizer, checked = tls.LBFGS([x], history_size=history, max_iter=1), 0
    for count in range(40):
        with HostReads() as reads:
            optimizer.step(lambda: (curvatures * x).dot(x))
        if count and optimizer.result.evaluations == 2:
            checked += 1
            assert len(reads.sizes) == 3
            assert max(reads.sizes) <= 5
    assert checked > 20


def test_accelerators_get_large_blocks():
    from torchopt_ls.design.matrix import DenseDesign

    assert len(list(DenseDesign(torch.empty(10**6, 100, device="meta")).blocks())) == 1
    assert len(list(DenseDesign(torch.empty(1, 1).expand(10**6, 100)).blocks())) > 10


@pytest.mark.parametrize("size", [10, 200])
@pytest.mark.parametrize("search", [None, tls.StrongWolfe()])
def test_sr1_reads_back_at_most_five_times_an_iteration(size, search, device):
    model = tls.functions.Rosenbrock([-1.2, 1.0] * (size // 2)).to(device)
    optimizer = tls.SR1(model.parameters(), line_search=search, max_iter=50)
    with HostReads() as reads:
        optimizer.step(model)
    assert optimizer.result.iterations == 50
    assert len(reads.sizes) <= 5 * 50


class WithoutFloat64(TorchFunctionMode):
    """The lazy device refuses float64, as Apple's does."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and (result.device.type, result.dtype) == ("lazy", torch.float64):
            raise TypeError("this device has no float64")
        return result


# The lazy device mixes up the dtypes of a float32 singular value decomposition.
@pytest.mark.parametrize("name", sorted(OPTIMISERS.keys() - {"MM", "GaussNewton", "LevenbergMarquardt"}))
def test_optimisers_on_a_device_without_float64(name, lazy):
    ends = []
    for device in (lazy, "cpu"):
        with WithoutFloat64():
            x = torch.tensor([0.3, -0.1], device=device, requires_grad=True)
            optimizer = OPTIMISERS[name]([x], max_iter=3, callbacks=lambda record: None)

            def closure(x=x):
                residuals = torch.stack([x[0] - x[1] ** 2, 2 * x[1] - 0.5, x[0].sin()])
                return residuals.dot(residuals)

            optimizer.step(closure)
            optimizer.load_state_dict(optimizer.state_dict())
            optimizer.step(closure)
        ends.append(x.detach().cpu())
    assert_close(*ends, 1e-4)


@pytest.mark.skipif(
    not torch.cuda.is_available(), reason="no CUDA device, so every test ran on the CPU alone"
)
def test_cuda_gives_the_cpus_fit():
    here, there = (
        tls.LogisticRegression([0, 1, 2, 3], [0, 1, 0, 1]).to(device) for device in ("cpu", "cuda")
    )
    assert tls.fit(there).loss == pytest.approx(tls.fit(here).loss)
    assert there.coef.is_cuda and there.predict([1.0]).is_cuda
