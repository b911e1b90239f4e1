from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.overrides import TorchFunctionMode

import torchopt_ls as tls
from torchopt_ls.design import matrix, products
from torchopt_ls.design.matrix import Design, Part

from ..support import assert_close, needs_fp32_precision


@given(
    rows=st.sampled_from([7, 4096, 4099]),
    columns=st.sampled_from([1, 17, 140]),
    outputs=st.sampled_from([(), (1,), (3,), (40,)]),
    order=st.sampled_from("CF"),
)
def test_products_match_numpy(rows, columns, outputs, order):
    random = np.random.default_rng(rows)
    X = np.asarray(random.standard_normal((rows, columns)), order=order)
    coef, values = random.standard_normal((*outputs, columns)), random.standard_normal((rows, *outputs))
    matrix, gram = torch.from_numpy(X), torch.zeros(columns, columns, dtype=torch.float64)
    assert_close(products.rows_times(matrix, torch.tensor(coef)), X @ coef.T, 1e-11)
    assert_close(products.weighted_rows(matrix, torch.tensor(values)), values.T @ X, 1e-11)
    products.add_upper_gram(gram, matrix, matrix)
    assert_close(products.mirrored(gram), X.T @ X, 1e-10)


class Settings(TorchFunctionMode):
    """Notes the precision under which each product ran."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.seen.add(torch.backends.mkldnn.matmul.fp32_precision) if "matmul" in func.__name__ else None
        return func(*args, **(kwargs or {}))


@needs_fp32_precision
@pytest.mark.parametrize("everywhere", [True, False])
def test_a_reduced_precision_is_off_for_each_product_and_then_as_it_was(everywhere):
    owner = torch.backends if everywhere else torch.backends.mkldnn.matmul

    def multiply(_):
        with Settings() as settings:
            for _ in range(200):
                products.product(torch.ones(30, 30), torch.ones(30, 30))
        return settings.seen

    owner.fp32_precision = "tf32"
    try:
        with ThreadPoolExecutor(3) as pool:
            assert list(pool.map(multiply, range(3))) == [{"ieee"}] * 3
        assert torch.backends.mkldnn.matmul.fp32_precision == "tf32"
    finally:
        owner.fp32_precision = "none"
    assert torch.backends.mkldnn.matmul.fp32_precision == "none"


@given(seed=st.integers(0, 10**6), sampled=st.booleans(), ones=st.booleans(), dtype=st.sampled_from("fd"))
def test_the_gram_matrix_of_short_sparse_rows(seed, sampled, ones, dtype, device, monkeypatch):
    monkeypatch.setattr(Design, "gram", None)  # which writes out every row in full
    monkeypatch.setattr(matrix, "CPU_BLOCK", 2**15)
    random = np.random.default_rng(seed)
    X = np.eye(300, dtype=dtype)[random.integers(300, size=200)] * (random.random((200, 1)) < 0.9)
    X[:, 7] = 1e6 + random.standard_normal(200)
    rows = np.sort(random.choice(200, 150)) if sampled else np.arange(200)
    columns = np.union1d(random.choice(300, 280), 7) if sampled else np.arange(300)
    weights, center = random.random(len(rows)), X[:, columns].mean(axis=0, dtype=float)
    Z = np.column_stack([X[rows][:, columns] - center, np.ones((len(rows), int(ones)))])
    model = tls.LeastSquares(scipy.sparse.csr_matrix(X), np.zeros(200)).to(device)
    chosen = map(torch.from_numpy, (rows, columns)) if sampled else (None, None)
    part = Part(*chosen, torch.from_numpy(center), torch.float64, ones)
    assert_close(model.design().gram(torch.from_numpy(weights), part), Z.T * weights @ Z, 1e-12)
