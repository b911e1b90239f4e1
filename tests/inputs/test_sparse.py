"""Sparse matrices that are malformed, or that SciPy changes in place."""

import numpy as np
import pytest
import scipy.sparse
import torch

import torchopt_ls as tls

from ..support import assert_close


def unsorted(dtype):
    """With repeated columns and stored zeros."""
    random = np.random.default_rng(0)
    parts = random.integers(0, 5, 600).astype(dtype), random.integers(0, 9, 600), np.arange(0, 601, 6)
    return scipy.sparse.csr_matrix(parts, shape=(100, 9)), random.standard_normal(100)


@pytest.mark.parametrize("dtype", ["int64", "float64"])
@pytest.mark.parametrize("call", ["max", "sort_indices", "sum_duplicates", "eliminate_zeros"])
@pytest.mark.parametrize("canonical", [False, True])
def test_a_call_that_leaves_the_same_matrix_changes_no_fit(dtype, call, canonical):
    X, y = unsorted(dtype)
    if canonical:
        X.sum_duplicates()
    expected = np.linalg.lstsq(X.toarray(), y, rcond=None)[0]
    before = X.indices.copy()
    model = tls.LeastSquares(X, y, intercept=False)
    assert (X.indices == before).all()
    getattr(X, call)()
    tls.fit(model)
    assert_close(model.coef, expected)


@pytest.mark.parametrize(
    ("form", "part"), [("csr", "indices"), ("csc", "indices"), ("coo", "row"), ("bsr", "indices")]
)
def test_an_index_out_of_range_is_refused(form, part):
    X, y = unsorted("float64")
    X = X.asformat(form)
    getattr(X, part)[3] = 10**8
    with pytest.raises(ValueError, match="X is not a valid sparse matrix"):
        tls.LeastSquares(X, y)


def test_too_few_values_are_refused():
    X, y = unsorted("float64")
    X.data = X.data[:100]
    with pytest.raises(ValueError, match="X is not a valid sparse matrix"):
        tls.LeastSquares(X, y)


@pytest.mark.filterwarnings("ignore:Sparse CS")
@pytest.mark.parametrize("build", [torch.sparse_csr_tensor, torch.sparse_csc_tensor])
def test_a_malformed_tensor_is_refused(build):
    X = build([0, 1, 2], [0, 10**8], [1.0, 1.0], (2, 2), check_invariants=False)
    with pytest.raises(ValueError, match="X is not a valid sparse matrix"):
        tls.LeastSquares(X, [0, 1])
