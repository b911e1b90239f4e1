"""Fits that tempt a batch to a false verdict: tiny answers, bounds, saddles, valleys and NaN derivatives."""

import numpy as np
import pytest
import scipy.optimize
import torch

import torchopt_ls as tls
from benchmarks.curves import valley
from benchmarks.fits import verdicts
from benchmarks.fits.families import FAMILIES
from torchopt_ls import Status

from ..support import assert_close, may_not_converge

D = torch.float64
any_minimiser = pytest.mark.parametrize("method", ["bfgs", "lbfgs", "newton"])
any_method = pytest.mark.parametrize("method", ["lm", "bfgs", "lbfgs", "newton"])
both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, D], ids=["float32", "float64"])
DOSE = torch.tensor([0, 0.1, 0.3, 1, 3, 10, 30, 100], dtype=D)


def hill(x, dose=DOSE):
    return x[0] / (1 + (dose / x[1]) ** x[2])


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_no_ending_of_a_random_draw_is_false(name, dtype, device):
    draw = verdicts.drawn(name, 60, dtype, seed=5)
    solution = verdicts.solved(name, draw, dtype, device)
    judged = verdicts.judged(name, draw, dtype, solution)
    assert solution.converged.sum() >= 59
    assert not len(judged.false_convergences) and not len(judged.false_failures)


def test_the_judge_sees_an_answer_that_is_slightly_wrong():
    draw = verdicts.drawn("decays", 10, "float64", seed=0)
    solution = verdicts.solved("decays", draw, "float64")
    solution.x[3] *= 1.02
    assert verdicts.judged("decays", draw, "float64", solution).false_convergences.tolist() == [3]


@any_minimiser
@both_dtypes
def test_a_rate_leaves_a_small_lower_bound(method, dtype):
    counts = torch.tensor([[0, 1, 0, 2, 1], [3, 1, 2, 4, 5]], dtype=dtype)
    fits = tls.minimize(
        lambda rate, y: (rate - y * rate.log()).sum(),
        counts.new_full((1,), 1e4),
        (counts,),
        batch_dims=1,
        bounds=(1e-9, None),
        method=method,
    )
    assert_close(fits.x, [0.8, 3], 1e-4)


@any_method
@both_dtypes
@pytest.mark.parametrize("answer", [0, 1e-9, 1e-14])
def test_a_tiny_answer_is_told_from_zero(method, dtype, answer):
    t = torch.linspace(1, 2, 10, dtype=dtype)
    fits = tls.least_squares(lambda x: (x - answer) * t, t.new_ones(1), batch_dims=1, method=method)
    assert_close(fits.x, [answer], 1e-30, relative=1e-4)


@both_dtypes
def test_steps_that_gain_less_than_the_noise_still_climb_from_a_pole(dtype):
    start = torch.full((1, 2), 1e-30, dtype=dtype)
    fits = tls.minimize(lambda x: 5 + (x - 2 * x.sqrt()).sum(), start, batch_dims=1, method="newton")
    assert_close(fits.x, [[1, 1]], 1e-3)


@any_minimiser
def test_an_infinite_slope_holds_only_its_own_unknown(method):
    targets = torch.tensor([2.0, -1.0], dtype=D)
    fits = tls.minimize(
        lambda x: ((x - targets).square() + 0.3 * x.sqrt()).sum(),
        targets.new_full((1, 2), 0.5),
        batch_dims=1,
        bounds=(0, None),
        method=method,
    )
    root = scipy.optimize.brentq(lambda x: 2 * (x - 2) + 0.15 / x**0.5, 1, 2)
    assert_close(fits.x, [[root, 0]])


@any_method
@pytest.mark.parametrize("bounds", [(0, None), (None, 0)])
def test_a_maximum_on_a_bound_is_left(method, bounds):
    fits = tls.least_squares(
        lambda x: x.square() - 4, torch.zeros(1, 2, dtype=D), batch_dims=1, bounds=bounds, method=method
    )
    assert_close(fits.x.abs(), [[2, 2]])


@both_dtypes
def test_a_peak_whose_height_fell_to_zero_is_found_again(dtype):
    t = torch.linspace(0, 8, 32, dtype=dtype)

    def peak(x):
        return x[0] * torch.exp(-((t - x[1]) / x[2]).square() / 2) + x[3]

    y = peak(t.new_tensor([1, 4, 0.7, 0]))
    start = t.new_tensor([[0, 6.5, 0.7, 0.2]])
    fits = tls.least_squares(lambda x: peak(x) - y, start, batch_dims=1, bounds=([0, 0, 0.2, -9], 9))
    assert_close(fits.x, [[1, 4, 0.7, 0]], 1e-4)


def test_curves_of_pure_noise_take_few_rounds():
    """Some have large residuals at their minimum, and some a valley that leads to infinity."""
    t = torch.linspace(0, 4, 24, dtype=D)
    noise = torch.from_numpy(np.random.default_rng(0).standard_normal((40, 24)))
    fits = tls.least_squares(
        lambda x, y: x[0] * torch.exp(-x[1] * t) + x[2] - y,
        t.new_ones(1, 3),
        (noise,),
        batch_dims=1,
        bounds=([None, 0, None], None),
    )
    assert max(fits[place].evaluations for place in range(40)) < 300


@any_method
@pytest.mark.parametrize("height", [1e-26, 1e24])
def test_residuals_whose_squares_are_out_of_range(method, height):
    t = torch.linspace(0, 4, 12)
    y = 2 * height * torch.exp(-0.7 * t)
    fits = tls.least_squares(
        lambda x: x[0] * torch.exp(-x[1] * t) - y, torch.tensor([[height, 1.0]]), batch_dims=1, method=method
    )
    assert_close(fits.x, [[2 * height, 0.7]], 0, relative=1e-3)


@any_minimiser
@pytest.mark.parametrize("unit", [1e-20, 1e8, 1e20])
def test_unknowns_whose_squares_are_out_of_range(method, unit):
    start = unit * torch.tensor([[-1.2, 1.0]])
    fits = tls.minimize(lambda x: valley(x / unit), start, batch_dims=1, method=method)
    assert_close(fits.x / unit, [[1, 1]], 1e-3)


@any_method
def test_least_squares_solves_a_dose_response_with_a_control(method):
    y = hill(DOSE.new_tensor([100, 4, 0.8])) + (7 * torch.arange(8)).sin()
    fits = tls.least_squares(
        lambda x: hill(x) - y, DOSE.new_tensor([[90, 3, 1]]), batch_dims=1, method=method
    )
    x, covariance = scipy.optimize.curve_fit(lambda d, *x: hill(x, d), DOSE.numpy(), y.numpy(), [90, 3, 1])
    assert_close(fits.x[0], x, 0, relative=1e-5)
    assert_close(fits.covariance()[0], covariance, 0, relative=1e-3)


@may_not_converge
def test_a_finite_loss_with_a_nan_gradient_names_the_unknown():
    with pytest.warns(tls.ConvergenceWarning, match=r"loss is finite, but its derivative by x\[1\]"):
        fits = tls.minimize(lambda x: hill(x).sum(), DOSE.new_tensor([[90, 3, 0.5]]), batch_dims=1)
    assert fits[0].status is Status.NON_FINITE


@any_minimiser
@both_dtypes
def test_a_softmax_does_not_drift_along_its_level_direction(method, dtype):
    counts = torch.from_numpy(np.random.default_rng(0).integers(1, 20, (300, 5))).to(dtype)
    fits = tls.minimize(
        lambda x, counts: -(counts * x.log_softmax(0)).sum(),
        counts.new_zeros(1, 5),
        (counts,),
        batch_dims=1,
        method=method,
    )
    assert_close(fits.x.softmax(1), counts / counts.sum(1, keepdim=True), 1e-4)
    assert fits.x.abs().max() < 5


def test_a_huge_first_loss_is_no_sign_that_there_is_no_minimum():
    fits = tls.minimize(
        lambda x: ((x - 20) ** 2 / 4).exp(), torch.tensor([5.0]), batch_dims=1, method="newton"
    )
    assert_close(fits.x, [20], 1e-3)
