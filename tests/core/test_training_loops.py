"""The check's contract: bounded memory, paid once, nothing to gain at the floor, and a ceiling on noise."""

import math

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

import torchopt_ls as tls
from benchmarks.memory import TensorMemory, entries_in
from torchopt_ls import Status

from .. import networks
from ..support import closure_for, leaf, may_not_converge, rosenbrock

pytestmark = may_not_converge
both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["float32", "float64"])
both_activations = pytest.mark.parametrize("activation", [nn.Tanh, nn.ReLU], ids=["tanh", "relu"])
UNFINISHED = (Status.MAX_ITER, Status.MAX_EVAL)
# Vectors of the parameters' size that the check may hold, beyond the method's own.
ALLOWED = 12
# A float64 ReLU network gains along its kinks for 3,000 to 7,000 calls, by seed and by processor.
BUDGET = 15_000


def by_solve(optimizer, loss):
    return optimizer.solve(loss, max_eval=BUDGET)


def by_steps(optimizer, loss):
    for _ in range(900):
        optimizer.step(loss)
        if optimizer.result.status not in UNFINISHED:
            break
    return optimizer.result


both_loops = pytest.mark.parametrize("run", [by_solve, by_steps], ids=["solve", "steps"])


def assert_stays_stopped(optimizer, task, steps=5):
    status, before, calls = optimizer.result.status, task.vector(), task.calls
    for _ in range(steps):
        optimizer.step(task.loss)
        assert optimizer.result.status is status
    assert task.calls - calls == steps
    assert torch.equal(task.vector(), before)


@both_activations
@both_dtypes
@both_loops
@pytest.mark.parametrize("seed", range(2))
def test_a_classifier_stops_soon_after_it_fits_its_data(activation, dtype, run, seed, device):
    task = networks.digits(activation, device, dtype, seed)
    arrivals = []

    def note_arrival(record):
        if record.loss < 1e-7 and not arrivals:
            arrivals.append((task.calls, task.held_out()))

    optimizer = tls.LBFGS(task.network.parameters(), history_size=10, callbacks=[note_arrival])
    assert run(optimizer, task.loss).converged
    calls, accuracy = arrivals[0]
    assert task.calls <= 4 * calls
    assert task.held_out() >= max(accuracy - 0.015, 0.75)
    assert entries_in(optimizer.state_dict()) <= (2 * 11 + ALLOWED) * len(task.vector())
    assert_stays_stopped(optimizer, task)


@pytest.mark.parametrize("method", [tls.BFGS, tls.LBFGS])
@pytest.mark.parametrize("size", [1.0, 0.01])
def test_a_small_sum_of_squares_is_not_taken_for_a_fitted_classifier(method, size, device):
    torch.manual_seed(0)
    index = torch.arange(100.0, device=device)
    blur = torch.softmax(-(index[:, None] - index).square() / 2.88, dim=1)
    truth = size * torch.rand(100).to(device)
    x = torch.zeros_like(truth, requires_grad=True)
    assert method([x]).solve(lambda: (blur @ x - blur @ truth).square().mean()).converged
    assert (x - truth).norm() < 0.003 * truth.norm()


@pytest.mark.parametrize(("tolerance", "by_floor"), [(None, True), (0.0, False)])
def test_a_tolerance_switches_off_the_rule_for_fitted_classifiers(tolerance, by_floor, device):
    task = networks.digits(nn.Tanh, device, torch.float32)
    result = tls.LBFGS(task.network.parameters(), tolerance_grad=tolerance).solve(task.loss, max_eval=300)
    assert ("zero beside that" in result.message) == by_floor


@both_activations
@both_dtypes
@both_loops
def test_a_regression_ends_well_and_stays_stopped(activation, dtype, run, device):
    task = networks.sine(activation, device, dtype)
    task.decay = 1e-4  # without it, the weights of a tanh network grow for ever to fit the noise
    optimizer = tls.LBFGS(task.network.parameters())
    result = run(optimizer, task.loss)
    assert result.status not in UNFINISHED
    assert task.calls < BUDGET
    assert task.held_out() > 0.8  # a straight line explains under 0.1
    assert_stays_stopped(optimizer, task)


def at_a_kink(device, method=tls.LBFGS):
    for seed in range(8):
        task = networks.sine(nn.ReLU, device, torch.float32, seed)
        optimizer = method(task.network.parameters())
        if optimizer.solve(task.loss, max_eval=1500).status is Status.LINE_SEARCH_FAILED:
            return task, optimizer
    raise AssertionError("no run ended at a kink")


@pytest.mark.parametrize("method", [tls.LBFGS, tls.BFGS, tls.DampedNewton])
def test_a_failure_is_remembered_until_the_loss_changes(method, device):
    task, optimizer = at_a_kink(device, method)
    assert_stays_stopped(optimizer, task)
    resumed = method(task.network.parameters())
    resumed.load_state_dict(optimizer.state_dict())
    resumed.step(task.loss)
    assert (resumed.result.status, resumed.result.evaluations) == (Status.LINE_SEARCH_FAILED, 1)
    X, y = task.train
    task.train = X, y + 1
    first = resumed.step(task.loss).item()
    assert resumed.result.loss < first / 2


def test_a_failure_is_forgotten_when_the_gradient_is_mended(device):
    x = leaf([-1.2, 1.0], device)
    optimizer = tls.LBFGS([x])

    def closure(sign):
        loss = rosenbrock(x)
        x.grad = sign * torch.autograd.grad(loss, x)[0]
        return loss

    assert optimizer.solve(lambda: closure(-1)).status is Status.LINE_SEARCH_FAILED
    assert optimizer.solve(lambda: closure(1)).loss < 1e-20


def test_a_failure_is_forgotten_when_the_fixed_step_is_lowered(device):
    x = leaf([1.0, 2.0], device)
    optimizer = tls.GradientDescent([x], lr=1.5, line_search=None)
    assert optimizer.solve(lambda: x.square().sum()).status is Status.NON_FINITE
    optimizer.param_groups[0]["lr"] = 0.4
    optimizer.solve(lambda: x.square().sum())
    assert x.abs().max() < 1e-6


@both_dtypes
@pytest.mark.parametrize("method", [tls.LBFGS, tls.BFGS, tls.SR1, tls.DampedNewton])
@pytest.mark.parametrize("seed", range(2))
def test_sums_in_another_order_are_not_checked_again(dtype, method, seed, device):
    torch.manual_seed(seed)
    network = nn.Linear(10, 3).to(device, dtype)
    X = (torch.randn(500, 10) * torch.logspace(math.log10(0.03), 0, 10)).to(device, dtype)
    y = torch.randint(3, (500,)).to(device)

    def loss():
        order = torch.randperm(500)
        return cross_entropy(network(X[order]), y[order]) + 1e-3 * network.weight.square().sum()

    optimizer = method(network.parameters())
    assert by_steps(optimizer, loss).converged
    calls = 0
    for _ in range(20):
        optimizer.step(loss)
        assert optimizer.result.converged
        calls += optimizer.result.evaluations
    assert calls <= 2 * 20


@both_dtypes
@pytest.mark.parametrize(
    ("method", "seeds"), [(tls.LBFGS, 8), (tls.BFGS, 4), (tls.SR1, 3), (tls.DampedNewton, 2)]
)
def test_a_jump_is_not_called_convergence(dtype, method, seeds, device):
    messages = []
    for seed in range(20):  # whether a run ends beside a jump is a matter of rounding
        if seed >= seeds and any("jump" in message for message in messages):
            break
        positions = networks.atoms(device, dtype, seed)
        optimizer = method([positions])
        for _ in range(2):
            start = networks.cut_off_energy(positions).item()
            result = optimizer.solve(lambda x=positions: networks.cut_off_energy(x), max_iter=1000)
            assert result.loss <= start + 64 * torch.finfo(dtype).eps * abs(start)
            assert result.status not in UNFINISHED
            assert not result.converged or result.grad_norm < 0.05
            messages.append(result.message)
    assert any("jump" in message and "shift" in message for message in messages)


@pytest.mark.parametrize("seed", range(4))
def test_the_shifted_energy_converges(seed, device):
    positions = networks.atoms(device, torch.float64, seed)
    result = tls.LBFGS([positions]).solve(lambda: networks.cut_off_energy(positions, shifted=True))
    assert result.converged
    assert result.grad_norm < 1e-5


@both_activations
@both_dtypes
@pytest.mark.parametrize("max_eval", [3, 25])
def test_a_checkpoint_holds_the_history_and_few_other_vectors(activation, dtype, max_eval, device):
    task = networks.random_rows(activation, device, dtype, hidden=100)
    optimizer = tls.LBFGS(task.network.parameters(), history_size=10, max_eval=max_eval)
    optimizer.solve(task.loss, max_eval=100)
    for _ in range(3000):
        optimizer.step(task.loss)
        assert entries_in(optimizer.state_dict()) <= (2 * 10 + ALLOWED) * len(task.vector())
        if optimizer.result.status not in UNFINISHED:
            break
    assert optimizer.result.status not in UNFINISHED


@both_dtypes
@pytest.mark.parametrize(
    "method",
    [lambda params: tls.LBFGS(params, history_size=3), tls.GradientDescent, tls.HeavyBall, tls.DampedNewton],
    ids=["LBFGS", "GradientDescent", "HeavyBall", "DampedNewton"],
)
def test_the_check_adds_few_vectors_to_the_peak(dtype, method, device):
    size = 20_000
    curvatures = torch.logspace(0, 1.5, size, dtype=dtype, device=device)

    def peak(**limits):
        x = torch.zeros(size, dtype=dtype, device=device, requires_grad=True)
        optimizer = method([x])
        closure = closure_for(optimizer, lambda: (curvatures * (x - 1).cosh()).sum())
        with TensorMemory() as memory:
            result = optimizer.solve(closure, **limits)
        return result, memory.peak / x.nbytes

    result, whole = peak()
    assert result.converged
    cut_short, own = peak(max_iter=min(result.iterations - 2, 8))
    assert cut_short.status is Status.MAX_ITER
    assert whole <= own + ALLOWED


@pytest.mark.parametrize(("width", "seed"), [(20, 0), (40, 3)])
def test_a_physics_informed_network_goes_on_past_its_first_stall(width, seed, device, monkeypatch):
    network, loss = networks.poisson(device, seed, width)
    stalls = []
    check_claim = tls.LBFGS.check_claim

    def note_stall(self, problem, point, claim, check):
        stalls.append(point.loss)
        return check_claim(self, problem, point, claim, check)

    monkeypatch.setattr(tls.LBFGS, "check_claim", note_stall)
    assert tls.LBFGS(network.parameters()).solve(loss, max_eval=3000).loss < stalls[0] / 5


@both_dtypes
@pytest.mark.parametrize("size", [5, 5000])
def test_a_well_scaled_minimum_is_confirmed_in_few_calls(dtype, size, device):
    """One probe for the units and a few directions, with no repeated call and no table of noise."""
    x = torch.zeros(size, dtype=dtype, device=device, requires_grad=True)
    records = []
    optimizer = tls.LBFGS([x], callbacks=[records.append])
    curvatures = torch.linspace(1, 3, size, dtype=dtype, device=device)
    result = optimizer.solve(lambda: (curvatures * (x - 1).square()).sum() + 1)
    assert result.status is Status.CONVERGED
    assert result.evaluations - records[-1].evaluations <= 6


def test_a_large_saddle_is_left_along_negative_curvature(device):
    """The minima have x[0] at -1 or 1, and the rest at 0."""
    x = torch.zeros(3000, dtype=torch.float64, device=device, requires_grad=True)
    curvatures = torch.linspace(1, 10, 2999, dtype=torch.float64, device=device)
    result = tls.DampedNewton([x]).solve(lambda: (x[0] ** 2 - 1) ** 2 + (curvatures * x[1:] ** 2).sum())
    assert result.converged
    assert x[0].abs().item() == pytest.approx(1)
