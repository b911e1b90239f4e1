"""Levenberg-Marquardt on networks, and with conjugate gradients."""

import copy
from functools import partial
from unittest import mock

import numpy as np
import pytest
import scipy.optimize
import torch

import torchopt_ls as tls
from benchmarks.memory import TensorMemory
from benchmarks.physics.problems import Maker, Task, inverse_transport, laplacian, mean_squares
from torchopt_ls.core.ranks import Ranks
from torchopt_ls.optim.parts.gram_model import GramModel

from ..core.test_devices import HostReads
from ..support import assert_close, leaf, may_not_converge
from .test_least_squares import CASES, both
from .test_newton import OnceDifferentiable

pytestmark = may_not_converge


def poisson(device, dtype=torch.float64, width=12, points=200):
    torch.manual_seed(0)
    make = Maker(dtype, device)
    network = make.network(2, width, width, 1)
    drawn = [make.points(points).requires_grad_(), make.edge(60)]

    def exact(x):
        return torch.sin(2 * x[:, :1]) * torch.cos(x[:, 1:])

    def residuals():
        x, edge = drawn
        return mean_squares(laplacian(network(x), x) + 5 * exact(x), network(edge) - exact(edge))

    def draw():
        drawn[:] = make.points(points).requires_grad_(), make.edge(60)

    return Task(network, residuals, exact), draw


@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-5), (torch.float32, 1e-4)])
@pytest.mark.parametrize("width", [12, 24], ids=["more residuals", "more weights"])
@pytest.mark.parametrize("afresh", [False, True], ids=["fixed points", "new points"])
def test_a_network_solves_an_equation_in_few_iterations(dtype, error, width, afresh, device):
    task, draw = poisson(device, dtype, width)
    optimizer = tls.LevenbergMarquardt(task.parameters())
    for _ in range(40):
        optimizer.step(task.residuals)
        if afresh:
            draw()
    assert task.error() < error


def test_the_corrections_gain_more_than_as_many_iterations_again(device):
    def loss_after(iterations):
        task, _ = poisson(device)
        return tls.LevenbergMarquardt(task.parameters()).solve(task.residuals, max_iter=iterations).loss

    with mock.patch.object(GramModel, "corrections", 0):
        plain = loss_after(50)
    assert loss_after(25) < plain / 2


def test_a_bounded_parameter_beside_a_network(device):
    torch.manual_seed(0)
    task = inverse_transport(Maker(device=device))
    speed, _ = task.extra
    others = [parameter for parameter in task.parameters() if parameter is not speed]
    optimizer = tls.LevenbergMarquardt([{"params": others}, {"params": [speed], "bounds": (0, 0.65)}])
    assert optimizer.solve(task.residuals, max_iter=15).loss < 1e-3
    assert speed.item() == 0.65  # the data ask for 0.7


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e11])
def test_a_physical_constant_may_have_any_units(unit, device):
    torch.manual_seed(0)
    network = Maker(device=device).network(1, 10, 10, 1)
    t, rate = torch.linspace(0, 1, 70).double()[:, None].to(device).requires_grad_(), leaf(unit, device)

    def residuals():
        u = network(t)
        (slope,) = torch.autograd.grad(u.sum(), t, create_graph=True)
        return [slope + rate / unit * u, u - torch.exp(-2 * t.detach())]

    tls.LevenbergMarquardt([*network.parameters(), rate]).solve(residuals, max_iter=40)
    assert rate.item() / unit == pytest.approx(2, abs=1e-5)


@both
def test_an_ill_scaled_fit_with_two_products_is_not_taken_for_a_network(method, device):
    torch.manual_seed(0)
    units = torch.logspace(-5, 5, 70, dtype=torch.float64).to(device)
    X, Z = torch.randn(300, 70).to(units) * units, torch.randn(300, 5).to(units)
    a, b = leaf([0.0] * 5, device), (0.5 / units).requires_grad_()
    y = X @ (1 / units) * (Z.sum(dim=1) / 10).exp()
    method([a, b]).solve(lambda: (X * (Z @ a).exp()[:, None]) @ b - y, max_iter=25)
    assert_close(b * units, 1, 1e-8)


def test_a_network_with_weight_decay_ends_at_a_stationary_point(device):
    task, _ = poisson(device, width=8, points=100)
    result = tls.LevenbergMarquardt(task.parameters(), weight_decay=0.3).solve(task.residuals, max_iter=2000)
    slopes = torch.autograd.grad(task.loss(), task.parameters())
    assert result.converged
    assert max((g + 0.3 * p).abs().max() for g, p in zip(slopes, task.parameters(), strict=True)) < 1e-7


@pytest.mark.parametrize("max_eval", [2, 3, 4, 7])
def test_a_small_budget_is_kept(max_eval, device):
    task, _ = poisson(device, width=8, points=60)
    closure = mock.Mock(side_effect=task.residuals)
    optimizer, first = tls.LevenbergMarquardt(task.parameters(), max_iter=5, max_eval=max_eval), task.loss()
    for _ in range(25):
        closure.reset_mock()
        optimizer.step(closure)
        assert closure.call_count == optimizer.result.evaluations <= max_eval
    assert task.loss() < first / 20


@pytest.mark.parametrize("solver", ["dense", "cg"])
def test_it_resumes_bit_for_bit(solver, device):
    def final(pause):
        task, _ = poisson(device)
        make = partial(tls.LevenbergMarquardt, task.parameters(), max_iter=3, solver=solver)
        optimizer = make()
        optimizer.step(task.residuals)
        if pause:
            state, optimizer = copy.deepcopy(optimizer.state_dict()), make()
            optimizer.load_state_dict(state)
        optimizer.step(task.residuals)
        return task.loss()

    assert final(True) == final(False)


def test_the_host_reads_a_few_scalars_beside_each_calls_loss(device):
    task, _ = poisson(device)
    optimizer = tls.LevenbergMarquardt(task.parameters())
    optimizer.step(task.residuals)
    with HostReads() as reads:
        result = optimizer.solve(task.residuals, max_iter=10)
    assert len(reads.sizes) <= result.evaluations + 8 * 10
    assert max(reads.sizes) < 10


@pytest.mark.parametrize("shape", [(300, 40), (40, 300), (400, 300), (300, 400)])
def test_the_gram_model_solves_the_damped_problem(shape, device):
    torch.manual_seed(0)
    J, r = torch.randn(shape, dtype=torch.float64).to(device), torch.randn(shape[0]).double().to(device)
    model = GramModel(J, Ranks(), 0.5)
    model.damp(0.5)
    assert len(model.gram) == min(shape)
    assert_close(model.solve(r), -torch.linalg.solve(J.T @ J + torch.eye(shape[1]).to(J) / 2, J.T @ r))


def test_a_gram_matrix_takes_little_over_half_a_full_product():
    from torch.utils.flop_counter import FlopCounterMode

    with FlopCounterMode(display=False) as counter:
        GramModel(torch.ones(1024, 1100), Ranks(), 1e6)
    assert counter.get_total_flops() < 0.6 * 2 * 1024**2 * 1100


@both
@pytest.mark.parametrize("case", CASES)
def test_cg_reaches_the_solution(method, case, device):
    residuals, start, solution = CASES[case]
    x = leaf(start, device)
    assert method([x], solver="cg").solve(lambda: residuals(x)).converged
    if case == "singular Jacobian":  # any point on the line is a solution
        assert x.sum().item() == pytest.approx(2, abs=1e-10)
    else:
        assert_close(x, solution, 1e-10)


@both
def test_cg_does_not_depend_on_the_units(method, device):
    torch.manual_seed(0)
    A, y = torch.randn(80, 30, dtype=torch.float64).to(device), torch.randn(80).double().to(device)
    units, x = torch.logspace(-6, 6, 30).to(A), leaf([0.0] * 30, device)
    result = method([x], solver="cg").solve(lambda: A @ (x * units) - y)
    assert (result.converged, result.iterations < 30) == (True, True)
    assert_close(x * units, torch.linalg.pinv(A) @ y, 1e-7)


def test_cg_with_bounds_and_weight_decay_matches_scipy(device):
    generator = np.random.default_rng(0)
    A, y = generator.standard_normal((120, 60)), generator.standard_normal(120)
    peer = scipy.optimize.lsq_linear(np.vstack([A, 2 * np.eye(60)]), [*y, *[0] * 60], (0, 0.1), "bvls")
    A, y, x = torch.tensor(A, device=device), torch.tensor(y, device=device), leaf([0.05] * 60, device)
    optimizer = tls.LevenbergMarquardt([x], solver="cg", bounds=(0, 0.1), weight_decay=4)
    assert optimizer.solve(lambda: A @ x - y).converged
    assert_close(x, peer.x, 1e-7)


@both
def test_cg_smooths_a_picture_in_the_memory_of_a_few_vectors(method):
    torch.manual_seed(0)
    noisy = torch.randn(150, 150, dtype=torch.float64)
    x = torch.zeros_like(noisy, requires_grad=True)

    def residuals():
        return [x - noisy, 3 * x.diff(dim=0), 3 * x.diff(dim=1)]

    with pytest.raises(ValueError, match='solver="cg"'):
        method([x]).step(residuals)
    with TensorMemory() as memory:
        assert method([x], solver="cg").solve(residuals).converged
    assert memory.peak < 60 * noisy.nbytes
    assert torch.autograd.grad(sum(r.square().sum() for r in residuals()), x)[0].abs().max() < 1e-6


def test_cg_refuses_a_backward_pass_that_hides_from_autograd(device):
    x = leaf([2.0, 1.0], device)
    with pytest.raises(ValueError, match="no second derivative"):
        tls.LevenbergMarquardt([x], solver="cg").step(lambda: OnceDifferentiable.apply(x) + x)
    assert x.tolist() == [2.0, 1.0]
