"""What a GPU would ask of a fit, counted on the CPU: memory, traffic, dtypes and TF32."""

import contextlib
import weakref
from functools import partial

import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn import linear_model
from torch.utils._python_dispatch import TorchDispatchMode

import torchopt_ls as tls
from benchmarks import datasets
from torchopt_ls.core.ranks import Ranks
from torchopt_ls.design import matrix, products
from torchopt_ls.losses.data import Data
from torchopt_ls.losses.kernels import compiled
from torchopt_ls.sklearn import LogisticRegression, LogisticRegressionCV

from ..accelerator import CARD, Accelerator
from ..core.test_devices import WithoutFloat64
from ..support import assert_close


@pytest.fixture(autouse=True)
def as_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(matrix, "CPU_BLOCK", matrix.DEVICE_BLOCK)
    monkeypatch.setattr(compiled, "library", lambda dtype: None)
    for module in (matrix, products):
        monkeypatch.setattr(module, "LEAST_SHARED", np.inf)


def allows_tf32():
    if torch.__version__ < "2.9":
        return torch.get_float32_matmul_precision() != "highest"
    return torch.backends.mkldnn.matmul.fp32_precision == "tf32"


class Meter(TorchDispatchMode):
    """Counts bytes, and rounds the factors of float32 products to ten bits while torch allows that."""

    def __init__(self):
        super().__init__()
        self.moved = self.widened = self.peak = 0
        self.live = {}

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        if name in ("mm", "bmm", "matmul") and allows_tf32():
            args = [self.rounded(factor) for factor in args]
        result = func(*args, **(kwargs or {}))
        inputs, outputs = ([t for t in side if self.is_dense(t)] for side in (args, [result]))
        known = {tensor.untyped_storage().data_ptr() for tensor in inputs}
        new = [t for t in outputs if t.untyped_storage().data_ptr() not in known]
        if new or name.endswith("_"):
            self.moved += sum(tensor.nbytes for tensor in inputs + outputs)
        for storage in (tensor.untyped_storage() for tensor in new):
            self.live[id(storage)] = storage.nbytes()
            weakref.finalize(storage, self.live.pop, id(storage), None)
        self.widened += sum(tensor.numel() for tensor in new if tensor.dtype == torch.float64)
        self.peak = max(self.peak, sum(self.live.values()))
        return result

    @staticmethod
    def is_dense(value):
        return isinstance(value, torch.Tensor) and value.layout == torch.strided

    def rounded(self, factor):
        if not self.is_dense(factor) or factor.dtype != torch.float32:
            return factor
        mantissa, exponent = torch.frexp(factor)
        return torch.ldexp((mantissa * 2048).round() / 2048, exponent)


def single(kind, *shape):
    X, y = datasets.text(*shape) if kind == "text" else datasets.classification(kind, *shape)
    return X.astype("float32"), y


def test_a_dense_pass_moves_little_more_than_twice_the_data():
    X, y = single("plain", 20_000, 50)
    model, weighted = (tls.LogisticRegression(X, y, weights=weights) for weights in (None, 1 + y))
    data = Data(weighted.design(), weighted.design(), weighted.row_loss(), Ranks())
    for make_a_pass in (model.loss_and_gradient, lambda: data.evaluate(np.full(51, 0.1))):
        make_a_pass()
        with Meter() as meter:
            make_a_pass()
        assert 2 <= meter.moved / X.nbytes <= 2.5


@pytest.mark.parametrize(
    "case", [("ill-scaled", 100_000, 200, 2), ("plain", 300_000, 10, 100), ("text", 20_000, 9000, 20)]
)
def test_temporaries_are_bounded_and_float32_stays_narrow(case):
    X, y = single(*case)
    model = (tls.MultinomialRegression if case[-1] > 2 else tls.LogisticRegression)(X, y, l2=1.0)
    with Meter() as meter:
        result = tls.fit(model, tolerance=1e-5)
        model.predict()
    assert 0 < meter.peak < 2**27 * 0.75
    assert result.converged
    if not scipy.sparse.issparse(X):  # whose column sums are taken once, in float64
        assert meter.widened < 0.25 * X.size


@contextlib.contextmanager
def tf32():
    """By the switch that this release of torch recommends."""
    with contextlib.ExitStack() as undo:
        if torch.__version__ < "2.9":
            torch.set_float32_matmul_precision("high")
            undo.callback(torch.set_float32_matmul_precision, "highest")
        else:
            torch.backends.mkldnn.matmul.fp32_precision = "tf32"
            undo.callback(setattr, torch.backends.mkldnn.matmul, "fp32_precision", "none")
        yield


@pytest.mark.parametrize("seed", range(3))
def test_a_fit_is_right_under_tf32(seed):
    X, y = single("embedding", 3000 + seed, 60, 5)
    exact, model = (tls.MultinomialRegression(data, y, l2=1.0) for data in (X.astype(float), X))
    tls.fit(exact)
    with tf32(), Meter() as meter:
        assert (torch.full((2, 2), 1.0001) @ torch.eye(2))[0, 0] == 1
        result, probabilities = tls.fit(model), model.predict_proba()
        assert allows_tf32()
    assert result.status is tls.Status.CONVERGED
    assert meter.widened < X.size
    assert_close(probabilities, exact.predict_proba(), 2e-5)


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("l2", [0.0, 1.0])
def test_classifiers_on_a_device_without_float64(classes, l2, lazy):
    X, y = single("ill-scaled", 200, 3, classes)
    there, here = (
        (tls.MultinomialRegression if classes > 2 else tls.LogisticRegression)(X, y, l2=l2) for _ in "12"
    )
    tls.fit(here)
    with WithoutFloat64():
        assert tls.fit(there.to(lazy)).converged
        assert_close(there.predict_proba(X).cpu(), here.predict_proba(), 1e-5)
        assert_close(there.summary().standard_errors, here.summary().standard_errors, 0, relative=1e-4)


def test_what_needs_float64_says_so(lazy):
    league, model = tls.BradleyTerry([0, 1], [1, 0]).float(), tls.LogisticRegression(*single("plain", 50, 2))
    with WithoutFloat64():
        with pytest.raises(ValueError, match="BradleyTerry needs float64"):
            tls.fit(league.to(lazy))
        with pytest.raises(ValueError, match="MM needs float64"):
            tls.fit(model.to(lazy), tls.MM)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("classes", [2, 5])
def test_half_precision_is_fitted_as_it_is_stored(dtype, classes, monkeypatch):
    monkeypatch.setattr(matrix, "CPU_BLOCK", 2**20)
    X, y = single("embedding", 40_000, 200, classes)
    X = torch.from_numpy(X).to(dtype)
    make = tls.MultinomialRegression if classes > 2 else tls.LogisticRegression
    with Meter() as meter:
        model = make(X, y, l2=1.0)
        assert tls.fit(model).converged
        found = model.predict_proba(X)
    assert meter.peak < X.nbytes
    assert (model.X.data_ptr(), model.coef.dtype) == (X.data_ptr(), torch.float32)
    peer = linear_model.LogisticRegression(solver="newton-cg", tol=1e-9).fit(X.double().numpy(), y)
    assert_close(found, peer.predict_proba(X.double().numpy())[:, 1 if classes == 2 else slice(None)], 1e-4)


@pytest.mark.parametrize("make", [LogisticRegression, partial(LogisticRegressionCV, Cs=[0.1, 1.0], cv=2)])
@pytest.mark.parametrize("dtype", [torch.float16, torch.float32])
def test_an_estimator_fits_a_tensor_where_it_is(make, dtype):
    X, y = single("plain", 1200, 30, 3)
    X = torch.from_numpy(X).to(dtype)
    with Accelerator() as card:
        on_card = X.to(CARD), torch.from_numpy(y).to(CARD), torch.ones(1200).to(CARD)
        there = make().fit(*on_card)
        found = there.predict_proba(on_card[0])
    assert card.multiplications[torch.float32] > 10 * card.multiplications[torch.float64]
    assert there.coef_.dtype == make().fit(X.numpy(), y).coef_.dtype == np.float32
    assert_close(found, make().fit(X.double().numpy(), y).predict_proba(X), 1e-4)
    with pytest.raises(ValueError, match="expecting 30 features"):
        there.predict(X[:, :2])
