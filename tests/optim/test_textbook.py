"""Settings that give a method exactly as the textbooks write it."""

import math
import pickle

import numpy as np
import pytest
import torch

import torchopt_ls as tls

from ..support import assert_close, estimates, fitted, leaf, may_not_converge, path_of, regression_data


def test_halving_until_the_loss_improves(device):
    x = leaf([1.0], device)
    path = path_of(tls.ArmijoGD([x], lr=2.0, c1=0, adaptive=False), x, lambda: x.square().sum(), 1)
    assert path[:, 0].tolist() == [1, 0]  # past -3, and past -1, which is no better than 1
    x = leaf([1.0], device)
    path = path_of(tls.ArmijoGD([x], lr=1 - 1e-6, c1=0, adaptive=False), x, lambda: x.square().sum(), 1)
    assert_close(path[1], [-1 + 2e-6], 1e-12)


@pytest.mark.parametrize("optimizer", [None, tls.BFGS, tls.MM])
def test_huber_with_no_threshold_is_least_squares(optimizer, device):
    X, y = regression_data()
    model = fitted(tls.HuberRegression(X, y, math.inf), device, optimizer=optimizer)
    assert_close(
        estimates(model), np.linalg.lstsq(np.column_stack([np.ones(300), X]), y)[0], 0, relative=1e-6
    )
    assert_close(model.covariance(), fitted(tls.LeastSquares(X, y), device).covariance(), 0, relative=1e-6)


@may_not_converge
@pytest.mark.parametrize(("on", "ratio"), [("parameters", 1.0), ("loss", 3.0)])
def test_relative_changes_divide_by_the_newer_iterate(on, ratio, device):
    for tolerance in (ratio * 0.99, ratio * 1.01):
        x = leaf([8.0], device)  # which each step halves
        optimizer = tls.GradientDescent([x], lr=0.25, stop=tls.RelativeChange(tolerance, on))
        assert optimizer.solve(lambda x=x: x.square().sum(), 3).converged == (tolerance > ratio)


@may_not_converge
def test_undamped_newton_follows_its_recurrence():
    assert tls.newton_raphson(lambda x: x**3 - 2 * x + 2, 0.0, damped=False, max_iter=4).path == (1, 0, 1, 0)
    x, result = 1.5, tls.newton_raphson(torch.atan, 1.5, damped=False)
    for found in result.path[:5]:
        x -= (1 + x * x) * math.atan(x)
        assert found == pytest.approx(x)
    assert not result.converged and tls.newton_raphson(torch.atan, 1.5).converged
    assert_close(tls.root(torch.atan, [1.5], damped=False, max_iter=5).x, [x], 0, relative=1e-9)
    for solver in (tls.newton_raphson, tls.root):
        outside = solver(torch.log, 3.0, damped=False)
        assert (outside.status, outside.x) == (tls.Status.NON_FINITE, 3.0)


@may_not_converge
def test_the_undamped_secant_follows_its_recurrence():
    a, b = 2.0, 3.0
    for found in tls.secant(torch.atan, a, b, damped=False, max_iter=4).path:
        a, b = b, b - math.atan(b) * (b - a) / (math.atan(b) - math.atan(a))
        assert found == pytest.approx(b)
    assert abs(b) > 1


@pytest.mark.parametrize("solver", [tls.newton_raphson, tls.secant, tls.root])
@pytest.mark.parametrize("square", [2.0, 3.0, 1e-7, 5e9, 9.0])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_undamped_recurrences_end_at_rounding(solver, square, dtype):
    result = solver(lambda x: x * x - square, torch.tensor(5 * square**0.5, dtype=dtype), damped=False)
    assert result.converged and result.iterations < 70
    assert result.x.item() == pytest.approx(square**0.5, rel=8 * torch.finfo(dtype).eps)


@pytest.mark.parametrize(
    ("modification", "curvatures", "used"),
    [
        ("clip", [-2, 0.25, 4], [1, 1, 4]),
        ("clip", [3, 0.25, 4], [3, 1, 4]),
        ("abs", [-2, 0.25, 4], [2, 0.5, 4]),
        ("shift", [-2, 0.25, 4], [0.5, 2.75, 6.5]),
        ("shift", [2, 1, 4], [2, 1, 4]),
    ],
)
def test_an_eigenvalue_floor(modification, curvatures, used, device):
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    problem = tls.functions.Quadratic(turn * curvatures @ turn.T, start=turn.sum(axis=1)).to(device)
    optimizer = tls.DampedNewton(problem.parameters(), 1.0, None, modification, eigenvalue_floor=0.5)
    problem, optimizer = pickle.loads(pickle.dumps((problem, optimizer)))
    optimizer.step(problem)
    assert_close(problem.x, turn @ (1 - np.divide(curvatures, used)))


def test_sr1_from_a_given_hessian(device):
    A, B = np.diag([1.0, 2.0]), np.array([[2.0, 0.5], [0.5, 3.0]])
    problem = tls.functions.Quadratic(A).to(device)
    optimizer = tls.SR1(problem.parameters(), initial_hessian=B)
    optimizer.step(problem)
    s = -np.linalg.solve(B, A @ [1, 1])
    w = A @ s - B @ s
    assert_close(problem.x, 1 + s)
    assert_close(optimizer.hessian, B + np.outer(w, w) / (w @ s))
    for first in (1.0, [-1.0, 5.0]):
        valley = tls.functions.Rosenbrock().to(device)
        assert tls.SR1(valley.parameters(), initial_hessian=first).solve(valley).loss < 1e-20


def test_bad_textbook_settings_are_named():
    x = [leaf([1.0, 2.0], "cpu")]
    for bad in ({"eigenvalue_floor": 0}, {"eigenvalue_floor": 1, "solver": "cg"}):
        with pytest.raises(ValueError, match="eigenvalue_floor"):
            tls.DampedNewton(x, **bad)
    for first in (torch.eye(3), math.nan, 0):
        with pytest.raises(ValueError, match="initial_hessian"):
            tls.SR1(x, initial_hessian=first)
