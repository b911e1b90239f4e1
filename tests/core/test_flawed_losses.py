"""Losses that autograd cannot differentiate everywhere, or that mark their domain by a wall."""

import pytest
import scipy.optimize
import torch

import torchopt_ls as tls
from torchopt_ls import Status

from ..support import EIGHT, assert_close, every_search, leaf, may_not_converge

DOSE = torch.tensor([0, 0.1, 0.3, 1, 3, 10, 30], dtype=torch.float64)


def hill(x, dose=DOSE):
    return x[0] / (1 + (dose / x[1]) ** x[2])


@pytest.mark.parametrize("method", [tls.LevenbergMarquardt, tls.GaussNewton])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("power", [0.5, 1.0])
def test_least_squares_takes_differences_where_autograd_gives_nan(method, dtype, power):
    y = hill([2, 1.5, 0.8]) + 0.01 * (5 * torch.arange(7)).sin()
    expected, covariance = scipy.optimize.curve_fit(
        lambda d, *x: hill(x, d), DOSE.numpy(), y.numpy(), [2, 1, 1]
    )
    x, calls = leaf([1.5, 1, power], "cpu", dtype), []

    def residuals():
        calls.append(1)
        return hill(x, DOSE.to(dtype)) - y.to(dtype)

    optimizer = method([x])
    result = optimizer.solve(residuals)
    assert result.evaluations == len(calls)
    assert_close(x, expected, 1e-4)
    assert_close(optimizer.covariance(residuals), covariance, 0, relative=2e-3)


@may_not_converge
@pytest.mark.parametrize("method", EIGHT.values(), ids=EIGHT)
def test_other_methods_say_that_the_loss_is_finite_and_name_the_parameter(method):
    other, x = leaf([1.0], "cpu"), leaf([2, 1, 0.5], "cpu")
    result = method([other, x]).solve(lambda: hill(x).sum() + other.square().sum())
    assert result.status is Status.NON_FINITE
    assert "The loss is finite, but its derivative by params[1][1]" in result.message


@may_not_converge
def test_a_named_parameter_is_called_by_its_name():
    layer = torch.nn.Linear(2, 2)
    torch.nn.init.zeros_(layer.bias)
    result = tls.LBFGS(layer.named_parameters()).solve(lambda: layer.weight.sum() + layer.bias[1].sqrt())
    assert "by bias[1]" in result.message


@pytest.mark.parametrize("maximize", [False, True])
def test_an_infinite_slope_against_a_bound_holds_that_parameter_alone(maximize):
    x, sign = leaf([0.5, 0.5], "cpu"), -1 if maximize else 1
    optimizer = tls.LBFGS([x], bounds=(0, None), maximize=maximize)
    optimizer.solve(lambda: sign * ((x - x.new_tensor([2, -1])).square() + 0.3 * x.sqrt()).sum())
    assert_close(x, [scipy.optimize.brentq(lambda x: 2 * (x - 2) + 0.15 / x**0.5, 1, 2), 0])


@every_search
@pytest.mark.parametrize(
    "outside",
    [lambda x: 1e25 + 0 * x, lambda x: torch.tensor(1e300, dtype=x.dtype), lambda x: 1e12 - x],
    ids=["level", "without a graph", "sloping"],
)
def test_a_huge_loss_outside_the_domain_counts_as_an_infinite_one(search, outside):
    x = leaf(0.9, "cpu")
    tls.BFGS([x], line_search=search).solve(lambda: outside(x) if x <= 0 else 50 * x - x.log())
    assert_close(x, 0.02)


@pytest.mark.parametrize("method", [tls.LBFGS, tls.DampedNewton, tls.LevenbergMarquardt])
def test_the_error_under_inference_mode_names_it(method):
    with torch.inference_mode(), pytest.raises(ValueError, match="inference_mode"):
        x = torch.zeros(2, requires_grad=True)
        method([x]).solve(lambda: (x - 3).square().sum())
