import math
import warnings

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchopt_ls as tls
from benchmarks import classic, evaluations
from benchmarks.classic import PROBLEMS

from ..support import assert_close, leaf, rosenbrock


@given(
    seed=st.integers(0, 10**6),
    rows=st.sampled_from([12, 40]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_bounded_least_squares_matches_scipy_and_stays_inside(seed, rows, dtype, device):
    random = np.random.default_rng(seed)
    A, b, low = random.standard_normal((rows, 10)), 3 * random.standard_normal(rows), -random.random(10)
    high = np.where(random.random(10) < 0.3, np.inf, low + random.random(10))
    expected = scipy.optimize.lsq_linear(A, b, (low, high), method="bvls", tol=1e-14).x
    A, b, low, high = (torch.tensor(array, dtype=dtype, device=device) for array in (A, b, low, high))
    x = leaf(random.normal(0, 3, 10), device, dtype)

    def loss():
        assert ((low <= x) & (x <= high)).all()
        return (A @ x - b).square().sum()

    result = tls.LBFGS([x], bounds=(low, high)).solve(loss)
    assert_close(x, expected, 1e-7 if dtype == torch.float64 else 1e-3)
    assert result.grad_norm < 1e-3


def test_evaluations_beside_scipy():
    problems = [problem for problem in PROBLEMS if problem.name != "meyer"]
    counts = [evaluations.calls_to_arrive(*evaluations.bounded_runs(problem)) for problem in problems]
    assert all(ours for ours, _ in counts)
    ours, theirs = np.sum([pair for pair in counts if all(pair)], axis=0)
    assert ours <= 1.5 * theirs


def test_bounds_for_each_group_and_the_projected_gradient(device):
    a, b, fixed, records = leaf([-1.2], device), leaf([1.0], device), leaf([9.0], device), []
    groups = [{"params": [a], "bounds": (None, 0.5)}, {"params": [b]}, {"params": [fixed], "bounds": (2, 2)}]
    result = tls.LBFGS(groups, tolerance_grad=1e-9, callbacks=[records.append]).solve(
        lambda: rosenbrock(torch.cat([a, b])) + fixed.sum()
    )
    assert (a.item(), b.item(), fixed.item()) == (0.5, pytest.approx(0.25), 2)
    assert result.status is tls.Status.CONVERGED
    assert a.grad.item() == pytest.approx(-1)
    assert records[-1].extras["active_bounds"] == 2


def test_a_linear_loss_ends_in_a_corner(device):
    x = leaf([0.3, 0.4, 0.5], device)
    result = tls.LBFGS([x], bounds=(-1e6, [1, 20, 3e5])).solve(lambda: x[0] - x[1] - 1e-3 * x[2])
    assert x.tolist() == [-1e6, 20, 3e5]
    assert result.grad_norm == 0


@pytest.mark.parametrize("bounds", [(1, 0), (math.nan, 1), (0,), (torch.zeros(3), 1), ("low", 1)])
def test_bad_bounds_are_refused(bounds, device):
    with pytest.raises(ValueError, match="bounds"):
        tls.LBFGS([leaf([0.0, 0.0], device)], bounds=bounds)


@settings(max_examples=30)
@given(seed=st.integers(0, 10**6), dtype=st.sampled_from([torch.float32, torch.float64]))
def test_levenberg_marquardt_matches_scipy_and_stays_inside(seed, dtype, device):
    random = np.random.default_rng(seed)
    A, y, low = random.standard_normal((25, 8)), 3 * random.standard_normal(25), -random.random(8)
    high = np.where(random.random(8) < 0.3, np.inf, low + random.random(8))
    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    expected = scipy.optimize.least_squares(
        lambda x: A @ np.sinh(x) - y, low, lambda x: A * np.cosh(x), bounds=(low, high), **tight
    ).x
    A, y, low, high = (torch.tensor(array, dtype=dtype, device=device) for array in (A, y, low, high))
    x = leaf(random.normal(0, 1, 8), device, dtype)

    def residuals():
        assert ((low <= x) & (x <= high)).all()
        return A @ x.sinh() - y

    result = tls.LevenbergMarquardt([x], bounds=(low, high)).solve(residuals)
    assert_close(x, expected, 1e-6 if dtype == torch.float64 else 1e-3)
    assert result.iterations < 25


@pytest.mark.parametrize(
    "name", ["rosenbrock", "beale", "bard", "box_3d", "wood", "kowalik_osborne", "osborne"]
)
def test_levenberg_marquardt_does_as_well_as_scipy_on_classic_problems(name):
    problem, function = next(p for p in PROBLEMS if p.name == name), getattr(classic, name)
    low, high = evaluations.box_around(problem)
    x, high = leaf(problem.start, "cpu"), high + 1e-3  # SciPy needs room between the bounds
    result = tls.LevenbergMarquardt([x], bounds=(low, high)).solve(lambda: function(x))
    peer = scipy.optimize.least_squares(
        lambda values: classic.joined(function(torch.tensor(values))).numpy(),
        problem.start,
        bounds=(low, high),
    )
    assert result.loss <= peer.cost * (1 + 1e-9)
    assert ((x.detach().numpy() == low) | (x.detach().numpy() == high)).any()


def nearest_to_one(method, bounds, size, device):
    x = leaf([0.0] * size, device)
    method([x], bounds=bounds).solve(
        lambda: x - 1 if method is tls.LevenbergMarquardt else (x - 1).dot(x - 1)
    )
    return x


with_bounds = pytest.mark.parametrize("method", [tls.LBFGS, tls.LevenbergMarquardt])


@with_bounds
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("bounds", "size"),
    [
        ([(-2, 0.5)], 1),
        ([(2, None), (None, 0.5)], 2),
        ([(0, None), (0, None)], 2),
        ([(-2, 2), (2, 3), (None, 0.5)], 3),
        (np.array([[-2, 2], [2, 3], [0, 0], [0, np.inf]]), 4),
        (scipy.optimize.Bounds([-2, -2], [2, 0.5]), 2),
        (scipy.optimize.Bounds(ub=0.5), 3),
    ],
)
def test_bounds_as_scipy_has_them(method, bounds, size, device):
    expected = scipy.optimize.minimize(lambda x: (x - 1) @ (x - 1), np.zeros(size), bounds=bounds).x
    assert_close(nearest_to_one(method, bounds, size, device), expected, 1e-6)


@with_bounds
def test_two_pairs_are_low_and_high_with_a_warning_where_that_looks_unmeant(method, device):
    with pytest.warns(
        UserWarning, match=r"fixes an unknown.*bounds=\(\[-2.0, -2.0\], \[2.0, 2.0\]\)"
    ) as caught:
        assert nearest_to_one(method, [(-2, 2), (-2, 2)], 2, device).tolist() == [-2, 2]
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(UserWarning, match="above its upper"), pytest.raises(ValueError, match="low <= high"):
        nearest_to_one(method, [(0, 5), (-1, 1)], 2, device)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_close(nearest_to_one(method, [(-2, 2), (0, 3)], 2, device), [0, 2])
        assert_close(nearest_to_one(method, [(0, 0), (0, 3)], 2, device), [0, 1])


def test_too_few_pairs_are_refused(device):
    with pytest.raises(ValueError, match="each of the 4 unknowns"):
        tls.LBFGS([leaf([0.0] * 4, device)], bounds=[(0, 1)] * 3)
