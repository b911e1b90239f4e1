"""The status is true: in float32, in any units, and however noisy or singular the loss."""

import math
import re
from functools import partial

import numpy as np
import pytest
import scipy.optimize
import torch
from torch import nn

import torchopt_ls as tls
from benchmarks.classic import PROBLEMS
from torchopt_ls.core.stopping.noise import deviation

from ..support import (
    EIGHT,
    as_array,
    assert_close,
    closure_for,
    every_method,
    leaf,
    may_not_converge,
    minimise,
    rosenbrock,
)

CURVATURE = {name: EIGHT[name] for name in ("BFGS", "LBFGS", "SR1", "DampedNewton")}
with_curvature = pytest.mark.parametrize("method", CURVATURE.values(), ids=CURVATURE)
both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["float32", "float64"])


def decay(x):
    t = torch.linspace(0, 3e5, 20, dtype=x.dtype, device=x.device)
    return (x[0] * (-x[1] * t).exp() - 5000 * (-1e-5 * t).exp()).square().mean()


@every_method
@pytest.mark.parametrize("start", [[4000, 1.5e-5], [2500, 2e-5]])
def test_parameters_of_different_sizes(method, start, device):
    x, result = minimise(method, decay, start, device, torch.float32)
    assert result.converged
    assert_close(x, [5000, 1e-5], 0, relative=1e-4)


@every_method
@pytest.mark.parametrize(("dtype", "unit"), [(torch.float32, 1e-6), (torch.float64, 1e-16)])
@pytest.mark.parametrize("which", [0, 1])
def test_one_unknown_in_tiny_units(method, dtype, unit, which, device):
    units = torch.tensor([[unit, 1], [1, unit]][which], dtype=dtype, device=device)
    start = (units * units.new_tensor([-1.2, 1])).tolist()
    x, result = minimise(method, lambda x: rosenbrock(x / units), start, device, dtype)
    assert result.converged
    assert_close(x / units, [1, 1], 2e-3 if dtype == torch.float32 else 1e-8)


@every_method
def test_a_restart_does_not_depend_on_where_steps_end(method, device):
    whole, result = minimise(method, decay, [4000, 1.5e-5], device, torch.float32)
    x = leaf([4000, 1.5e-5], device, torch.float32)
    optimizer = method([x], max_iter=1)
    for _ in range(result.iterations + 1):
        optimizer.step(closure_for(optimizer, partial(decay, x)))
    assert optimizer.result.converged
    assert torch.equal(x, whole)


def test_a_rescaled_run_reports_in_the_users_units_and_resumes(device):
    def run(steps, state=None, start=(4000, 1.5e-5)):
        x, records = leaf(start, device, torch.float32), []
        path = [x.detach().clone()]
        callbacks = [records.append, lambda _: path.append(x.detach().clone())]
        optimizer = tls.BFGS([x], callbacks=callbacks)
        if state:
            optimizer.load_state_dict(state)
        for _ in range(steps):
            optimizer.step(partial(decay, x))
            assert optimizer.result.grad_norm == x.grad.abs().max().item()
            assert_close(x.grad, torch.func.grad(decay)(x.detach()), 0)
            if (
                optimizer.global_state["units"] is not None
                and optimizer.inverse_hessian is not None
                and not state
            ):
                break
        assert_close([r.step_norm for r in records], torch.stack(path).diff(dim=0).norm(dim=1), 1e-3, 1e-3)
        return x, optimizer, path

    x, optimizer, path = run(100)
    y = x.grad - torch.func.grad(decay)(path[-2])
    assert_close(optimizer.inverse_hessian @ y, path[-1] - path[-2], 0, relative=1e-2)  # the secant equation
    resumed = run(3, optimizer.state_dict(), x.tolist())[0]
    for _ in range(3):
        optimizer.step(partial(decay, x))
    assert torch.equal(resumed, x)


def test_bounds_penalties_and_criteria_keep_their_meaning_in_new_units(device):
    t = np.linspace(0, 3e5, 20)
    rate = scipy.optimize.minimize_scalar(
        lambda b: ((4500 * np.exp(-b * 1e-5 * t) - 5000 * np.exp(-1e-5 * t)) ** 2).mean(), (0.5, 1)
    ).x
    x, _ = minimise(partial(tls.LBFGS, bounds=(0, 4500)), decay, [4000, 1.5e-5], device, torch.float32)
    assert x[0].item() == 4500
    assert x[1].item() == pytest.approx(rate * 1e-5, rel=1e-4)
    x, result = minimise(partial(tls.LBFGS, tolerance_grad=1e7), decay, [4000, 1.5e-5], device, torch.float32)
    assert x.grad.abs().max() <= 1e7
    assert f"{result.grad_norm:.3g} <= 1e+07" in result.message
    x, _ = minimise(
        partial(tls.ProximalGradient, l1=1e-4),
        lambda x: (x[0] / 1e3 - 5) ** 2 + (1e6 * x[1] - 2) ** 2,
        [1e3, 1e-6],
        device,
        torch.float32,
    )
    assert_close(x, [4950, 2e-6], 0, relative=1e-4)


@every_method
@may_not_converge
def test_a_narrow_curved_valley(method, device):
    _, result = minimise(
        method, lambda x: x[0] + 1e6 * (x.dot(x) - 1) ** 2, [1.1, 0.1], device, torch.float32, max_eval=600
    )
    assert not result.converged or result.loss == pytest.approx(-1, abs=1e-3)


@with_curvature
def test_no_false_precision_limit(method, device):
    c = (12 * torch.arange(10, device=device) / 9).exp()

    def loss(x):
        q = nn.functional.pad(c * x, (0, 5)).unfold(0, 6, 1).sum(dim=1)
        return (q**4 - 20 * q**2 - q / 10).sum()

    start = 1e-4 * c * torch.arange(1, 11, device=device) / 11
    _, result = minimise(method, loss, start.tolist(), device, torch.float32)
    assert result.converged
    assert result.loss < -10 * 99.6  # each sum is in one of two wells, of depth 99.68 and 100.32


def under_autocast(seed, device):
    torch.manual_seed(seed)
    X, model = torch.randn(200, 5).to(device), nn.Linear(5, 1).to(device)
    y = X.sum(dim=1, keepdim=True) + 0.1 * torch.randn(200, 1).to(device)

    def loss():
        with torch.autocast(device.type, torch.bfloat16):
            return nn.functional.mse_loss(model(X), y)

    best = np.linalg.lstsq(as_array(torch.column_stack([X, torch.ones_like(y)])), as_array(y))[1].item() / 200
    return list(model.parameters()), loss, lambda: nn.functional.mse_loss(model(X), y).item() / best - 1


def convolution_in_tf32(seed, device):
    """TF32 keeps ten bits of each input, and passes the gradient straight through."""
    torch.manual_seed(seed)
    images, layer = torch.randn(8, 2, 8, 8).to(device), nn.Conv2d(2, 2, 3).to(device)
    target = images[:, :, 1:-1, 1:-1] / 3 + 0.1 * torch.randn(8, 2, 6, 6).to(device)

    def rounded(values):
        bits = (values.detach().view(torch.int32) + 0x1000) & ~0x1FFF
        return values + (bits.view(torch.float32) - values.detach())

    def loss():
        return nn.functional.mse_loss(
            nn.functional.conv2d(rounded(images), rounded(layer.weight), layer.bias), target
        )

    patches = as_array(nn.functional.unfold(images, 3).transpose(1, 2).flatten(0, 1))
    outputs = as_array(target.permute(0, 2, 3, 1).flatten(0, 2))
    best = np.linalg.lstsq(np.column_stack([patches, np.ones(len(patches))]), outputs)[1].sum() / outputs.size
    return list(layer.parameters()), loss, lambda: loss().item() / best - 1


def gaussian_process(seed, device):
    torch.manual_seed(seed)
    t = torch.rand(40).to(device)
    y, theta = (
        (6 * t).sin() + 0.01 * torch.randn(40).to(device),
        leaf([0.0, -1.0, -4.0], device, torch.float32),
    )

    def likelihood(theta):
        size, width, noise = theta.exp()
        kernel = size * (-((t - t[:, None]).to(theta) / width).square() / 2).exp()
        factor, failed = torch.linalg.cholesky_ex(kernel + noise * torch.eye(40).to(theta))
        white = torch.linalg.solve_triangular(factor, y.to(theta)[:, None], upper=False)
        return white.square().sum() / 2 + factor.diagonal().log().sum() + (math.nan if failed else 0)

    def gap():
        start = theta.detach().double().cpu().numpy()
        exact = lambda values: likelihood(torch.tensor(values, device=device)).item()  # noqa: E731
        return (exact(start) - scipy.optimize.minimize(exact, start, method="Nelder-Mead").fun) / 40

    return [theta], partial(likelihood, theta), gap


@with_curvature
@pytest.mark.parametrize("noisy", [under_autocast, convolution_in_tf32, gaussian_process])
@pytest.mark.parametrize("seed", range(4))
def test_rounding_is_not_blamed_on_the_gradient(method, noisy, seed, device):
    parameters, loss, gap = noisy(seed, device)
    optimizer = method(parameters)
    assert optimizer.solve(closure_for(optimizer, loss)).converged
    assert gap() < 0.02


@with_curvature
@both_dtypes
def test_sums_in_a_changing_order_are_rounding_and_not_randomness(method, dtype, device):
    generator = torch.Generator().manual_seed(0)
    X, y = (torch.randn(shape, generator=generator).to(device, dtype) for shape in ((500, 4), 500))

    def loss(w):
        order = torch.randperm(500, generator=generator).to(device)
        return (X[order] @ w - y[order]).square().sum()

    w, _ = minimise(method, loss, [1.0] * 4, device, dtype)
    assert_close(w, np.linalg.lstsq(as_array(X), as_array(y))[0], 1e-5)


@pytest.mark.parametrize("sigma", [1e-12, 1e-3])
def test_the_difference_table_finds_the_noise_under_a_smooth_function(sigma):
    random = np.random.default_rng(0)
    smooth = 1e3 * sigma * np.arange(7.0) ** 2
    estimates = [deviation((smooth + sigma * random.standard_normal(7)).tolist()) for _ in range(500)]
    assert np.sqrt(np.mean(np.square(estimates))) == pytest.approx(sigma, rel=0.1)


@every_method
@both_dtypes
@pytest.mark.parametrize("rows", [11_000, 20_000])
def test_a_gradient_that_is_far_too_large(method, dtype, rows, device):
    generator = torch.Generator().manual_seed(rows)
    X = torch.randn(200, 3, generator=generator).to(device, dtype)
    w = leaf([0.0, 0.5, 0.0], device, dtype)

    def closure():
        total = (X @ w - X.sum(dim=1) - X[:, 0].sin()).square().sum()
        total.backward()
        return total / rows

    with pytest.warns(tls.ConvergenceWarning, match="Check the gradient"):
        result = method([w]).solve(closure)
    assert float(re.search(r"ratio of ([\d.e+]+\d)", result.message)[1]) == pytest.approx(rows, rel=0.01)


@with_curvature
@both_dtypes
@pytest.mark.parametrize("shift", [0.0, 3.0])
def test_a_singular_minimum_ends_in_reasonable_time(method, dtype, shift, device):
    def loss(point):
        x, y, z = point - shift
        return (x**2 + y**3 - z**4) ** 2 + (2 * x * y * z) ** 2 + (2 * x * y - 3 * y * z + x * z) ** 2

    _, result = minimise(method, loss, [10 + shift] * 3, device, dtype)
    assert result.converged
    assert result.loss < (1e-12 if dtype == torch.float64 else 1e-9)  # negligible, as the manual defines it
    assert result.evaluations < 600


def gain_of_a_restart(loss, x):
    """What SciPy's L-BFGS-B gains from ``x`` in float64, in units from the exact Hessian's diagonal."""
    x, first = x.detach().double().cpu(), loss(x.detach().double().cpu()).item()
    curvatures = torch.autograd.functional.hessian(loss, x).diagonal().abs()
    units = torch.where(curvatures > 0, (abs(first) / curvatures).sqrt(), 0).minimum(x.abs() + 1) / 100

    def value_and_gradient(move):
        gradient, value = torch.func.grad_and_value(lambda u: loss(x + units * u))(torch.tensor(move))
        return (value.item() / first, gradient.numpy() / first) if value.isfinite() else (1e9, 0 * move)

    options = {"ftol": 1e-12, "gtol": 0, "maxfun": 100}
    best = scipy.optimize.minimize(
        value_and_gradient, np.zeros(len(x)), jac=True, method="L-BFGS-B", options=options
    )
    return first * (1 - best.fun)


@pytest.mark.parametrize("index", range(len(PROBLEMS)), ids=[problem.name for problem in PROBLEMS])
@both_dtypes
@may_not_converge
def test_a_converged_run_is_not_beaten_by_a_restart_in_any_units(index, dtype, device):
    """The promise itself. Each problem gets its own units, and LBFGS and one other method."""
    problem, random = PROBLEMS[index], np.random.default_rng(index)
    share, floor = (1e-2, 1e-5) if dtype == torch.float32 else (1e-8, 1e-12)
    for method in (tls.LBFGS, list(EIGHT.values())[index % 8]):
        units = torch.tensor(10 ** random.uniform(-8, 8, len(problem.start)), device=device).to(dtype)
        start = (units * units.new_tensor(problem.start)).tolist()
        x, result = minimise(
            method, lambda x, u=units: problem.loss(x / u), start, device, dtype, max_eval=700
        )
        x = x.double() / units.double()
        if result.converged and (loss := problem.loss(x).item()) > floor:
            last_places = torch.finfo(dtype).eps * x.detach()
            rounding = last_places.square().dot(
                torch.autograd.functional.hessian(problem.loss, x).diagonal().abs()
            )
            assert gain_of_a_restart(problem.loss, x) <= share * loss + floor + rounding.item(), method


def test_most_rescaled_runs_do_converge(device):
    """So that the promise above is not kept by never claiming anything."""
    random, converged = np.random.default_rng(0), 0
    for problem in PROBLEMS[::3]:
        units = torch.tensor(10 ** random.uniform(-8, 8, len(problem.start)), device=device).float()
        x = (units * units.new_tensor(problem.start)).requires_grad_()
        loss = partial(lambda problem, x, units: problem.loss(x / units), problem, x, units)
        converged += tls.LBFGS([x]).solve_quietly(loss, 1000).converged
    assert converged >= len(PROBLEMS[::3]) - 2
