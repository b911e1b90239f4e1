"""Wild values, and fits with no finite optimum: what they leave, and what they say."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import torchopt_ls as tls

from ..support import assert_close, estimates, fitted, logistic_data, regression_data


@pytest.mark.parametrize("fill", [1e6, 1e20, 9.96921e36])
@pytest.mark.parametrize("optimizer", [None, tls.MM])
def test_a_fill_value(fill, optimizer, device):
    x = np.arange(20.0)
    y = np.where(x == 7, fill, 2 * x + np.sin(x))
    huber, middle = tls.HuberRegression(x, y, 1.0), tls.QuantileRegression(x, y)
    assert_close(estimates(fitted(huber, device, optimizer=optimizer)), [0.290396, 1.972316], 1e-6)
    assert_close(estimates(fitted(middle, device, optimizer=optimizer)), [0.240125, 1.966998], 1e-6)


@pytest.mark.parametrize("model", [tls.HuberRegression, tls.QuantileRegression])
@given(
    seed=st.integers(0, 10**6), rows=st.sampled_from([60, 20_000]), size=st.sampled_from([1e9, 1e30, 1e150])
)
def test_wild_values_count_only_by_their_side(model, seed, rows, size, device):
    X, y = regression_data(rows, 3, seed)
    sides = np.resize([1] + [0] * 14 + [-1] + [0] * 15, rows)
    assert_close(*(fitted(model(X, y + far * sides), device).predict() for far in (1e3, size)), 1e-6)


def test_a_plane_that_reaches_its_outliers(device):
    x = np.r_[np.linspace(0, 1, 30), 1e7, 2e7, 3e7]
    assert_close(fitted(tls.QuantileRegression(x, np.r_[np.sin(x[:30]), 3 * x[30:]]), device).coef, [3], 1e-6)
