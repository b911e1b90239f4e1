"""The C pass agrees with its torch twin, and whether it is used depends on the call alone."""

import ctypes
import shutil
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
import scipy.special
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchopt_ls as tls
from benchmarks import datasets
from torchopt_ls.core.ranks import Ranks
from torchopt_ls.inputs.arrays import as_design
from torchopt_ls.losses.data import Data
from torchopt_ls.losses.kernels import compiled
from torchopt_ls.losses.rows import Binomial, Huber, Squared
from torchopt_ls.objectives.poisson import Poisson

from ..support import assert_close

CAN_BUILD = sys.platform == "linux" and shutil.which("gcc")
pytestmark = pytest.mark.skipif(not CAN_BUILD, reason="the C pass is built on Linux, with a compiler")


def between_nans(X):
    """A view whose neighbours in memory would spoil any sum that they entered."""
    padded = np.full((len(X) + 1, X.shape[1] + 3), np.nan, X.dtype)
    padded[:-1, :-3] = X
    return padded[:-1, :-3]


def long_indices(X):
    matrix = scipy.sparse.csr_matrix(X)
    matrix.indices, matrix.indptr = matrix.indices.astype("int64"), matrix.indptr.astype("int64")
    return matrix


LAYOUTS = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "view": between_nans,
    "before a nan": lambda X: np.vstack([X, np.full_like(X[:1], np.nan)])[:-1],
    "sparse": scipy.sparse.csr_matrix,
    "long indices": long_indices,
}
LOSSES = [
    lambda weights, y: Binomial(
        weights, (y > 0).to(y.dtype) * (1 if weights is None else weights.sqrt().floor())
    ),
    lambda weights, y: Huber(weights, y, 0.7),
    Squared,
]


@pytest.fixture(params=["avx2", "own"])
def each_build(request, monkeypatch):
    if request.param == "avx2":
        if torch.backends.cpu.get_cpu_capability() != "AVX512":
            pytest.skip("the processor's own build is its only one")
        monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: "AVX2")
    monkeypatch.setattr(compiled, "library", compiled.library.__wrapped__)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@given(
    rows=st.integers(1, 1100),
    columns=st.sampled_from([1, 5, 16, 33, 700]),
    size=st.sampled_from([0, 1, 30, 1e3]),
    threads=st.integers(1, 3),
    weighted=st.booleans(),
    shifted=st.booleans(),
    loss=st.sampled_from(LOSSES),
)
def test_it_matches_its_twin(
    each_build, layout, dtype, rows, columns, size, threads, weighted, shifted, loss
):
    random = np.random.default_rng(rows)
    X = random.standard_normal((rows, columns)) * (random.random((rows, columns)) < 0.7)
    design = as_design("X", LAYOUTS[layout](X.astype(dtype)))
    design = design.shifted(torch.full((columns,), 0.25, dtype=design.dtype)) if shifted else design
    weights = torch.tensor(random.integers(0, 5, rows) * 1.0) if weighted else None
    row_loss = loss(weights, torch.tensor(random.standard_normal(rows)))
    theta = size * random.standard_normal(columns + 1)
    value, expected = Data.of(design.in_float64(), row_loss, None, Ranks()).torch_sums(theta)
    for arithmetic in (design, design.in_float64()):
        rounding = torch.finfo(arithmetic.dtype).eps * 100 * (1 + size * columns**0.5 / 10)
        found = compiled.CompiledPass(arithmetic, row_loss, threads)(theta)
        assert_close(found[0], value, rounding, relative=rounding)
        assert_close(found[1], expected, rounding * (1 + abs(expected).max().item()))


@pytest.mark.parametrize("margin", [1e-9, 0.3, 5, 36, 80, 690])
def test_a_certain_row_keeps_its_digits(margin):
    one = torch.ones(1, dtype=torch.float64)
    value, gradient = compiled.compiled_pass(as_design("X", one), Binomial(None, one))(np.array([margin, 0]))
    assert_close(value, np.log1p(np.exp(-margin)), 0, relative=1e-14)
    assert_close(gradient, [-1 / (1 + np.exp(margin))] * 2, 0, relative=1e-14)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_an_overflow_is_not_hidden(bad):
    rows = Binomial(None, torch.tensor([0.0, 1.0], dtype=torch.float64))
    assert not np.isfinite(compiled.compiled_pass(as_design("X", [1, 2]), rows)(np.array([bad, 0]))[0])


def test_a_target_of_another_length_never_reaches_c():
    assert compiled.compiled_pass(as_design("X", [1, 2, 3]), Squared(None, torch.zeros(2))) is None


def test_every_fit_uses_it_and_gives_the_same_bits(monkeypatch):
    monkeypatch.delattr(Data, "torch_sums")
    X, y = datasets.logistic(150_000, 70)
    models = [tls.LogisticRegression(X, y, l2=1.0) for _ in range(25)]
    assert len({(tls.fit(model).loss, *model.coef.tolist()) for model in models}) == 1


def test_a_library_that_does_not_load_leaves_torch_to_do_it(monkeypatch):
    def refuse(path):
        raise OSError("libgomp.so.1: cannot open shared object file")

    monkeypatch.setattr(ctypes, "CDLL", refuse)
    monkeypatch.setattr(compiled, "library", compiled.library.__wrapped__)
    model = tls.LogisticRegression([0, 1], [2, 8], trials=10)
    assert tls.fit(model).converged
    assert_close(model.coef, [np.log(16)])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_every_half_precision_value_is_read_exactly(dtype, request):
    values = torch.arange(-(2**15), 2**15).to(torch.int16).view(dtype)
    values = values[values.isfinite()]
    torch.set_flush_denormal(dtype == torch.float16)  # whose smallest values are normal in float32
    request.addfinalizer(lambda: torch.set_flush_denormal(False))
    design = as_design("X", values[None])
    gradient = compiled.compiled_pass(design, Squared(None, -torch.ones(1)))(np.zeros(len(values) + 1))[1]
    assert_close(gradient[:-1], values.double(), 0)


def test_a_library_that_is_wrong_stands_aside(monkeypatch):
    right = compiled.library

    def doubled(dtype):
        return lambda matrix, loss, *rest: right(dtype)(matrix, type(loss)(1, None, loss.targets), *rest)

    monkeypatch.setattr(compiled, "library", doubled)
    assert compiled.compiled_pass(as_design("X", [1, 2]), Binomial(None, torch.ones(2))) is None


def test_sparse_values_of_two_bytes_never_reach_c():
    X, y = datasets.text(2000, 50, words=8)
    model = tls.LogisticRegression(X, y, l2=1.0)
    tls.fit(model)
    deviance = model.summary().statistics["deviance"]
    assert model.half().summary().statistics["deviance"] == pytest.approx(deviance, rel=0.01)


def test_a_callback_may_move_the_storage():
    X, y = datasets.logistic(200_000, 30)
    model = tls.LogisticRegression(torch.tensor(X), y, l2=1.0)
    moved = tls.fit(model, callbacks=lambda _: model.share_memory() and None)
    assert moved.loss == tls.fit(tls.LogisticRegression(X, y, l2=1.0)).loss


FORKED = """
import multiprocessing, sys, torch, torchopt_ls as tls
torch.set_num_threads(2)
X = torch.randn(2000, 5)
def job():
    tls.fit(tls.LogisticRegression(X, X[:, 0] > torch.randn(2000), l2=1.0))
def child():
    job()
    torch.ones(10**6).sum()
job()
worker = multiprocessing.get_context("fork").Process(target=child, daemon=True)
worker.start()
worker.join(30)
sys.exit(worker.exitcode != 0)
"""


@pytest.mark.skipif(
    not hasattr(ctypes.CDLL(torch._C.__file__), "omp_pause_resource_all"),
    reason="this torch's OpenMP cannot end its threads, so its own products hang a forked child",
)
def test_a_fit_leaves_a_forked_worker_able_to_run():
    assert subprocess.run([sys.executable, "-c", FORKED], check=False).returncode == 0


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-13), (torch.float32, 2e-5)])
@given(
    count=st.sampled_from([0.0, 2.0**-60, 0.75, 1.0, 3.0, 2.0**40 - 2.0**20]),
    excess=st.floats(-40, 40),
    weight=st.sampled_from([0.0, 0.5, 3.0]),
)
def test_a_poisson_row_has_its_deviance_and_slope(each_build, dtype, tolerance, count, excess, weight):
    eta = torch.tensor(excess + np.log(count or 1), dtype=dtype).item()
    mean = np.exp(eta)
    rows = Poisson(torch.tensor([weight, 0], dtype=dtype), torch.tensor([count, 1], dtype=dtype))
    design = as_design("X", torch.tensor([[0.0], [1.0]], dtype=dtype))
    loss, gradient = compiled.compiled_pass(design, rows)(np.array([1e4, eta]))
    rounding = tolerance * (mean + count * (1 + abs(excess)))
    assert_close(loss, weight * scipy.special.kl_div(count, mean), 10 * rounding)
    assert_close(gradient, [0, weight * (mean - count)], 10 * rounding)
