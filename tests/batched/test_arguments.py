"""The forms that bounds, data and residuals may take."""

import numpy as np
import pytest
import scipy.optimize
import torch

import torchopt_ls as tls

from ..support import assert_close

D = torch.float64


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ([(0, None), (0, None)], [0, 3]),
        (((None, -3), (4, None)), [-3, 4]),
        ([[0, None], [1, 2]], [0, 2]),
        (([0, 1], [1, 2]), [0, 2]),
        (([None, 4], None), [-2, 4]),
        (scipy.optimize.Bounds([0, 1], 2), [0, 2]),
        ([(0, 1), (1, 2), (5, None)], [0, 2, 5]),
        (np.array([[0, 1], [1, 2], [5, 6]]), [0, 2, 5]),
        (([0, None, 5], [None, 2, None]), [0, 2, 5]),
    ],
)
def test_every_door_reads_bounds_alike(bounds, expected):
    def loss(x):
        return (x - x.new_tensor([-2, 3, 1])[: len(x)]).square().sum()

    x = torch.ones(len(expected), dtype=D, requires_grad=True)
    assert_close(tls.minimize(loss, x, bounds=bounds).x, expected)
    assert_close(tls.minimize(loss, x.expand(3, -1), bounds=bounds, batch_dims=1).x, [expected] * 3)
    tls.LBFGS([x], bounds=bounds).solve(lambda: loss(x))
    assert_close(x, expected)


def test_a_tuple_of_two_lists_is_the_lower_and_the_upper_bounds():
    bounds = [0, None], [1, None]
    assert_close(tls.minimize(lambda x: (x + 2).square().sum(), [0.5, 0.5], bounds=bounds).x, [0, -2])
    with pytest.warns(UserWarning, match="fixes an unknown"):
        tls.minimize(lambda x: x.square().sum(), [0.5, 0.5], bounds=([0, None], [0, None]))


def test_the_ends_of_pairs_get_gradients():
    end = torch.tensor(1.0, dtype=D, requires_grad=True)
    bounds = [(end, None), (None, 5), (0, end)]
    fit = tls.minimize(lambda x: x.square().sum(), [2.0, 2.0, 0.5], bounds=bounds, differentiable=True)
    fit.x.sum().backward()
    assert end.grad == 1
