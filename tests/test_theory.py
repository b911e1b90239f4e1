import math
from functools import partial

import pytest
import torch

import torchopt_ls as tls
from torchopt_ls import functions, theory

from .support import assert_close, path_of


def test_formulas():
    assert theory.gradient_descent(0.5, 2) == pytest.approx((4 / 5, 0, 3 / 5))
    assert theory.heavy_ball(0.5, 2) == pytest.approx((8 / 9, 1 / 9, 1 / 3))
    with pytest.raises(ValueError, match="m must be at most L"):
        theory.heavy_ball(3, 2)


def errors_of(method, model, optimum, iterations):
    return (path_of(method(model.parameters()), model.x, model, iterations) - optimum).norm(dim=1)


def test_measured_rates_agree(device):
    descent, ball = theory.gradient_descent(1, 100), theory.heavy_ball(1, 100)
    for method, rate in (
        (partial(tls.GradientDescent, lr=descent.step), descent.rate),
        (partial(tls.HeavyBall, lr=ball.step, momentum=ball.momentum), ball.rate),
    ):
        errors = errors_of(method, functions.Quadratic([1.0, 7.0, 100.0]).to(device), 0, 300)
        assert theory.observed_convergence(errors) == pytest.approx((1, rate), rel=0.015)


def test_measured_orders(device):
    def order(method):
        errors = errors_of(
            method,
            functions.DOptimalDesign((-0.9, 0.7)).to(device),
            torch.tensor([-1.0, 1.0]).to(device).double() / 5**0.5,
            99,
        )
        return theory.observed_convergence(errors).order

    assert order(tls.DampedNewton) == pytest.approx(2, abs=0.15)
    assert 1.05 < order(tls.BFGS) < 2


def test_the_bounds_hold_at_step_one_over_l(device):
    model = functions.Quadratic([0.1, 1.0, 5.0]).to(device)
    gaps = [
        model.value(x).item() for x in path_of(tls.GradientDescent([model.x], lr=0.2), model.x, model, 60)
    ]
    for steps, gap in enumerate(gaps[1:], 1):
        assert gap <= min(
            theory.convex_bound(5, 3**0.5, steps), theory.strongly_convex_bound(0.1, 5, gaps[0], steps)
        )
    assert (theory.convex_bound(4, 3, 2), theory.strongly_convex_bound(1, 4, 16, 2)) == (9, 9)


def test_curvature_estimates(device):
    model = functions.Quadratic(torch.linspace(2, 50, 400, dtype=torch.float64)).to(device)
    assert theory.curvature(model) == pytest.approx((2, 50, 25), rel=1e-3)
    assert model.x.grad is None


def test_the_saddle_function(device):
    model = functions.Saddle((1.4, 1.9)).to(device)
    assert theory.classify(model).kind == "not stationary"
    tls.DampedNewton([model.x], modification=None, line_search=None).solve(model)
    assert_close(model.x, [4 / 3, 2])
    kind, values, vectors = theory.classify(model)
    assert kind == "saddle"
    assert_close(values, [-12.8924, 14.8924], 1e-4)
    assert_close(vectors @ values.diag() @ vectors.T, [[-6, 12], [12, 8]])
    model = functions.Saddle().to(device)
    tls.fit(model)
    assert_close(model.x, [0, 0])
    assert theory.classify(model).kind == "maximum"


def test_minimum_and_degenerate_points(device):
    assert theory.classify(functions.Rosenbrock((1.0, 1.0, 1.0)).to(device)).kind == "minimum"
    x = torch.zeros(2, device=device, requires_grad=True)
    assert theory.classify(lambda: x[0] ** 2 + x[1] ** 3, [x]).kind == "degenerate"


def test_d_optimal_design_and_cauchy_location(device):
    design = functions.DOptimalDesign().to(device)
    assert math.exp(-tls.fit(design).loss) == pytest.approx(1.31072)
    assert_close(design.x, [-(5**-0.5), 5**-0.5])
    location = functions.CauchyLocation([-3.0, 3.0], start=1.0).to(device)
    tls.fit(location)
    assert_close(location.x, [8**0.5])  # two points a from the middle have optima at sqrt(a^2 - 1)
