"""One covariance at every door, and always that of the fit."""

import numpy as np
import pytest
import torch

import torchopt_ls as tls

from ..support import assert_close

T = torch.linspace(0, 1, 15, dtype=torch.float64)
Y = 1 + 2 * T + 0.1 * (40 * T).sin()
DESIGN = np.column_stack([np.ones(15), T])
# The straight line's, by the textbook.
VARIANCE = np.linalg.lstsq(DESIGN, Y.numpy())[1][0] / 13
EXPECTED = VARIANCE * np.linalg.inv(DESIGN.T @ DESIGN)


def by_optimiser(residuals, start, bounds):
    x = start.clone().requires_grad_()
    optimizer = tls.LevenbergMarquardt([x], bounds=bounds)
    optimizer.solve(lambda: residuals(x))
    return optimizer.covariance(lambda: residuals(x))


def alone(residuals, start, bounds):
    return tls.least_squares(residuals, start, bounds=bounds).covariance()


def in_a_batch(residuals, start, bounds):
    return tls.least_squares(residuals, start.expand(2, -1), bounds=bounds, batch_dims=1).covariance()[1]


def by_hessian(residuals, start, bounds):
    fit = tls.minimize(lambda x: residuals(x).square().sum() / 2 / VARIANCE, start, bounds=bounds)
    return fit.covariance()


every_door = pytest.mark.parametrize("door", [by_optimiser, alone, in_a_batch, by_hessian])
both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


@every_door
@both_dtypes
def test_only_the_unknowns_that_are_not_determined_are_nan(door, dtype):
    def residuals(x):
        return x[0] + x[1] * x[2] * T.to(dtype) - Y.to(dtype) + 0 * x[3]

    covariance = door(residuals, torch.ones(4, dtype=dtype), None)
    assert covariance.isfinite().nonzero().tolist() == [[0, 0]]
    assert_close(covariance[0, 0], EXPECTED[0, 0], 0, relative=1e-3)


@every_door
def test_an_unknown_on_a_bound_is_nan_and_the_others_take_it_as_known(door):
    def residuals(x):
        return x[0] + x[1] * T + x[2] * T**2 - Y

    covariance = door(residuals, T.new_ones(3), ([-9, -9, 0], [9, 9, 0]))
    assert covariance[2].isnan().all() and covariance[:, 2].isnan().all()
    assert_close(covariance[:2, :2], EXPECTED)


@pytest.mark.parametrize("batch_dims", [0, 1])
def test_the_covariance_is_that_of_the_fit_or_says_what_changed(batch_dims):
    y, upper = Y.clone(), T.new_full((2,), 9)
    start = T.new_ones(2)[(None,) * batch_dims]
    fit = tls.least_squares(lambda x: x[0] + x[1] * T - y, start, bounds=(0, upper), batch_dims=batch_dims)
    fit.x.zero_()
    upper.fill_(1)
    assert_close(fit.covariance().view(2, 2), EXPECTED)
    y[3] += 0.01
    with pytest.raises(RuntimeError, match="changed since the fit"):
        fit.standard_errors()


def test_standard_errors_whose_squares_underflow():
    t, y = T.float(), 1e-25 * Y.float()
    fits = tls.least_squares(lambda x: x[0] + x[1] * t - y, torch.full((1, 2), 1e-25), batch_dims=1)
    assert_close(fits.standard_errors()[0], 1e-25 * EXPECTED.diagonal() ** 0.5, 0, relative=1e-3)
