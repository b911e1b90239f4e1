"""The line-search methods in a loop whose loss changes from one step to the next."""

import copy
import io
import math
import warnings
from functools import cache, partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler

import torchopt_ls as tls
from benchmarks.minibatch.tasks import perceptron

from ..minibatches import HARD_NETWORKS, NETWORKS, Loop
from ..support import leaf, rosenbrock

BY_RULE = {
    "ArmijoGD": tls.ArmijoGD,
    "Interpolating": tls.InterpolatingLineSearch,
    "HeavyBall": tls.HeavyBall,
    "Nesterov": tls.Nesterov,
    "LBFGS": partial(tls.LBFGS, max_iter=1),
}
OTHERS = {
    "LBFGS-20": tls.LBFGS,
    "ArmijoGD-5": partial(tls.ArmijoGD, max_iter=5),
    "ProximalGradient": tls.ProximalGradient,
    "Newton-cg": partial(tls.DampedNewton, solver="cg"),
}
by_rule = pytest.mark.parametrize("method", BY_RULE.values(), ids=BY_RULE)
may_overfit = pytest.mark.filterwarnings("ignore:The loss changes between steps")


@cache
def adamw_accuracy(kind, batch, seed):
    return Loop(torch.optim.AdamW, kind, batch, seed).run().accuracy()


@by_rule
@pytest.mark.parametrize("kind", NETWORKS)
@pytest.mark.parametrize(("batch", "seed"), [(8, 0), (8, 1), (64, 2)])
def test_it_is_about_as_accurate_as_adamw(method, kind, batch, seed, device):
    loop = Loop(method, kind, batch, seed, device).run()
    assert loop.accuracy() > adamw_accuracy(kind, batch, seed) - 0.04
    assert loop.calls_a_step <= 3


@pytest.mark.parametrize("method", [tls.ArmijoGD, BY_RULE["LBFGS"]], ids=["ArmijoGD", "LBFGS"])
@pytest.mark.parametrize("kind", HARD_NETWORKS)
def test_it_trains_a_network_that_starts_on_a_plateau(method, kind, device):
    peer = Loop(torch.optim.AdamW, kind).run(500).accuracy()
    assert Loop(method, kind, device=device).run(500).accuracy() > peer - 0.04


def load_other_weights(loop):
    loop.run(100).network.load_state_dict(Loop(tls.ArmijoGD, seed=1).network.state_dict())


def unfreeze(loop):
    loop.network[0].requires_grad_(False)
    loop.run(100).network[0].requires_grad_(True)


def fit_one_batch(loop):
    closure = loop.next_closure()
    for _ in range(10):
        loop.optimizer.step(closure)


@pytest.mark.parametrize("prelude", [load_other_weights, unfreeze, fit_one_batch])
def test_it_trains_after_a_change_in_the_loop(prelude, device):
    prelude(loop := Loop(tls.Nesterov, device=device))
    assert loop.run().accuracy() > 0.8


def test_the_first_steps_are_not_undone_while_lr_is_zero():
    loop = Loop(tls.ArmijoGD).run(4)
    before, loop.optimizer.param_groups[0]["lr"] = loop.vector(), 0.0
    assert torch.equal(loop.run(20).vector(), before)


@by_rule
def test_it_trains_with_clipping_in_the_closure(method, device):
    assert Loop(method, batch=50, clip=0.1, device=device).run().accuracy() > 0.85


@pytest.mark.parametrize("method", OTHERS.values(), ids=OTHERS)
def test_another_method_trains_or_names_the_way_out(method, device):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        loop = Loop(method, device=device).run(60)
    advice = [warning for warning in caught if "StochasticLineSearch" in str(warning.message)]
    assert len(advice) == 1 or (not advice and loop.accuracy() > 0.7)


def small_batches(method, steps, schedule=None, device="cpu"):
    """The path of a least-squares fit to noisy batches."""
    generator = torch.Generator().manual_seed(0)
    w = leaf([3.0, -2.0, 1.0], device)
    optimizer = method([w])
    scheduler = None if schedule is None else lr_scheduler.LambdaLR(optimizer, schedule)
    path = [w.detach().clone()]
    for _ in range(steps):
        X, y = torch.randn(8, 4, generator=generator, dtype=torch.float64).to(device).split(3, dim=1)
        optimizer.step(lambda X=X, y=y: (X @ w - y[:, 0]).square().mean())
        path.append(w.detach().clone())
        if scheduler is not None:
            scheduler.step()
    return torch.stack(path)


SCHEDULED = {**BY_RULE, **OTHERS, "BFGS": tls.BFGS, "SR1": tls.SR1, "Newton": tls.DampedNewton}


@may_overfit
@pytest.mark.parametrize("method", SCHEDULED.values(), ids=SCHEDULED)
def test_a_schedule_scales_the_step(method, device):
    plain = small_batches(method, 31, device=device).diff(dim=0)
    scaled = small_batches(method, 31, lambda step: 0.25 if step == 30 else 1.0, device).diff(dim=0)
    assert plain[-1].norm() > 0
    torch.testing.assert_close(scaled[-1], plain[-1] / 4)


@may_overfit
@pytest.mark.parametrize("method", SCHEDULED.values(), ids=SCHEDULED)
def test_nothing_moves_on_batches_while_lr_is_zero(method, device):
    path = small_batches(method, 40, lambda step: float(10 <= step < 30), device)
    assert torch.equal(path[10], path[0])
    assert not torch.equal(path[30], path[0])
    assert torch.equal(path[40], path[30])


@by_rule
def test_it_trains_under_a_warm_up_and_a_decay(method, device):
    loop = Loop(method, batch=16, device=device)
    schedule = lr_scheduler.LambdaLR(loop.optimizer, lambda step: min(step / 25, 1.0, 2 - step / 125))
    assert loop.run(scheduler=schedule).accuracy() > 0.85


@by_rule
@pytest.mark.parametrize("steps_before", [1, 2, 30])
def test_it_resumes_bit_for_bit(method, steps_before, device):
    whole = Loop(method, "dropout", device=device).run(steps_before + 20)
    parted = Loop(method, "dropout", device=device).run(steps_before)
    torch.save(parted.optimizer.state_dict(), file := io.BytesIO())
    parted.optimizer = method(parted.network.parameters())
    parted.optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(parted.run(20).vector(), whole.vector())


@by_rule
def test_dropout_draws_from_the_stream_once_a_step(method):
    def next_draw(make):
        Loop(make, "dropout").run(20)
        return torch.rand(3)

    assert torch.equal(next_draw(method), next_draw(torch.optim.AdamW))


@by_rule
@pytest.mark.parametrize("scheduled", [False, True])
def test_steps_on_one_loss_are_the_iterates_of_solve(method, scheduled, device):
    x, alone = leaf([-1.2, 1.0], device), leaf([-1.2, 1.0], device)
    optimizer = method([x])
    scheduler = lr_scheduler.ExponentialLR(optimizer, 0.5 if scheduled else 1.0)
    for _ in range(15):
        optimizer.step(lambda: rosenbrock(x))
        scheduler.step()
    with pytest.warns(tls.ConvergenceWarning):
        method([alone]).solve(lambda: rosenbrock(alone), max_iter=15)
    assert torch.equal(x, alone)


@by_rule
def test_a_projection_between_steps_is_not_taken_for_a_new_batch(method, device):
    x, target = leaf([1.0, 1.0], device), torch.tensor([-1.0, 2.0], device=device)
    optimizer = method([x])
    for _ in range(40):
        optimizer.step(lambda: (x - target).square().sum())
        x.data.clamp_(min=0)
    torch.testing.assert_close(x.tolist(), [0.0, 2.0])
    assert "batch" not in optimizer.result.message


@by_rule
def test_two_optimisers_that_take_turns_reach_the_minimum(method, device):
    a, b = leaf([3.0], device), leaf([-2.0], device)
    optimizers = method([a]), method([b])
    for optimizer in 60 * optimizers:
        optimizer.step(lambda: (a * a + a * b + b * b - 3 * a).sum())
    torch.testing.assert_close([a.item(), b.item()], [2.0, -1.0], atol=1e-6, rtol=0)


def multiplier_method(step, x, generator):
    """The nearest point to ``c`` with ``A x = b``, by an augmented Lagrangian."""
    A, c = torch.randn(6, 20, generator=generator, dtype=x.dtype).split(5)
    b, multipliers = A.sum(dim=1), torch.zeros(5, dtype=x.dtype)

    def lagrangian():
        misfit = A @ x - b
        return (x - c[0]).square().sum() / 2 + multipliers @ misfit + misfit.dot(misfit) / 10

    for _ in range(80):
        for _ in range(3):
            step(lagrangian)
        multipliers.add_((A @ x - b).detach() / 5)
    return c[0] - torch.linalg.pinv(A) @ (A @ c[0] - b)


def nonlinear_multiplier_method(step, x, generator):
    """The nearest points to ``c`` on ten unit circles."""
    c, multipliers = (
        2 * torch.randn(10, 2, generator=generator, dtype=x.dtype),
        torch.zeros(10, dtype=x.dtype),
    )

    def misfit():
        return x.view(10, 2).square().sum(dim=1) - 1

    for _ in range(500):
        step(
            lambda: (
                (x - c.flatten()).square().sum() / 2 + multipliers @ misfit() + 2 * misfit().square().sum()
            )
        )
        multipliers.add_(4 * misfit().detach())
    return nn.functional.normalize(c).flatten()


def value_iteration(step, x, generator):
    moves = torch.randn(20, 20, generator=generator, dtype=x.dtype).softmax(dim=1)
    rewards = torch.rand(20, generator=generator, dtype=x.dtype)
    for _ in range(100):
        target = rewards + 0.8 * moves @ x.detach()
        step(lambda target=target: (x - target).square().mean())
    return torch.linalg.solve(torch.eye(20) - 0.8 * moves, rewards)


def moving_target(step, x, generator):
    for target in torch.randn(40, 20, generator=generator, dtype=x.dtype):
        for _ in range(3):
            step(lambda target=target: (x - target).square().sum() / 2)
    return target


def rising_penalty(step, x, generator):
    for weight in torch.logspace(-1, 7, 100).tolist():
        step(lambda weight=weight: x.square().sum() + weight * (x - 1).square().sum())
    return torch.ones_like(x)


@by_rule
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("outer_loop", "error"),
    [
        (multiplier_method, 1e-4),
        (value_iteration, 1e-4),
        (moving_target, 0.1),
        (rising_penalty, 1e-4),
    ],
)
def test_a_loss_that_changes_by_design_keeps_the_search(method, outer_loop, error):
    x = leaf([0.0] * 20, "cpu")
    answer = outer_loop(method([x]).step, x, torch.Generator().manual_seed(0))
    torch.testing.assert_close(x.detach(), answer, atol=error, rtol=0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", [tls.ArmijoGD, tls.Nesterov, BY_RULE["LBFGS"]])
def test_the_search_returns_when_the_changes_die_away(method):
    x = leaf([0.0] * 20, "cpu")
    answer = nonlinear_multiplier_method(method([x]).step, x, torch.Generator().manual_seed(0))
    torch.testing.assert_close(x.detach(), answer, atol=1e-8, rtol=0)


def test_a_schedule_leaves_a_smooth_sequence_of_problems_alone():
    x = leaf([0.0] * 20, "cpu")
    optimizer = tls.LBFGS([x])
    scheduler = lr_scheduler.StepLR(optimizer, 10, 0.1)
    answer = rising_penalty(lambda loss: (optimizer.step(loss), scheduler.step()), x, None)
    torch.testing.assert_close(x.detach(), answer, atol=1e-6, rtol=0)


def with_noise(loop, draw):
    loop.network.register_forward_pre_hook(
        lambda network, X: X[0] + 0.1 * torch.tensor(draw(X[0].shape)).float() if network.training else None
    )
    return loop


@by_rule
def test_numpys_draws_are_repeated_too(method):
    np.random.seed(0)
    assert with_noise(Loop(method, batch=32), np.random.standard_normal).run().accuracy() > 0.85


@pytest.mark.filterwarnings("ignore::torchopt_ls.ConvergenceWarning", "ignore:The loss changes between steps")
def test_noise_that_cannot_be_repeated_keeps_the_search():
    loop = Loop(partial(tls.LBFGS, max_iter=1), batch=32)
    assert with_noise(loop, np.random.default_rng(0).standard_normal).run().accuracy() > 0.7


@by_rule
@pytest.mark.parametrize("seed", [2, 6])
def test_first_steps_that_kill_the_network_are_undone(method, seed, device):
    assert Loop(method, "dropout", seed=seed, device=device).run().accuracy() > 0.6


@by_rule
def test_it_converges_when_one_loss_follows_the_batches(method, device):
    generator = torch.Generator().manual_seed(0)
    X = torch.randn(64, 3, generator=generator, dtype=torch.float64).to(device)
    y, w = X[:, 0] + X[:, 1].square(), leaf([0.0, 0.0, 0.0], device)
    optimizer = method([w])
    for rows in torch.randint(64, (30, 8), generator=generator):
        optimizer.step(lambda rows=rows: (X[rows] @ w - y[rows]).square().mean())
    assert not optimizer.result.converged
    for _ in range(150):
        optimizer.step(lambda: (X @ w - y).square().mean())
    assert optimizer.result.converged
    torch.testing.assert_close(w.detach(), torch.linalg.pinv(X) @ y, atol=1e-6, rtol=0)


@by_rule
def test_solve_goes_on_from_batches(method, device):
    w = leaf([3.0, -2.0], device)
    optimizer = method([w])
    for X in torch.randn(30, 3, generator=torch.Generator().manual_seed(0)).to(w):
        optimizer.step(lambda X=X: (X[:2] @ w - X[2]).square())
    assert optimizer.solve(lambda: (w - 1).cosh().sum()).converged
    torch.testing.assert_close(w.tolist(), [1.0, 1.0], atol=1e-6, rtol=0)


def test_lbfgs_uses_its_pairs_where_they_hold_for_new_batches():
    def final_loss(method):
        generator = torch.Generator().manual_seed(0)
        axes = torch.linalg.qr(torch.randn(6, 6, generator=generator)).Q
        w = axes[-1].clone().requires_grad_()  # wrong only along the flattest direction
        optimizer = method([w])
        for draws in torch.randn(400, 32, 7, generator=generator):
            X, y = draws[:, 1:] * torch.logspace(0, -2, 6) @ axes, 0.01 * draws[:, 0]
            optimizer.step(lambda X=X, y=y: (X @ w - y).square().mean())
        return w.square().sum().item()

    assert final_loss(BY_RULE["LBFGS"]) < final_loss(tls.ArmijoGD) / 10


def test_bounds_hold_on_batches(device):
    loop = Loop(partial(tls.LBFGS, max_iter=1, bounds=(-0.3, 0.3)), batch=32, device=device).run()
    assert loop.vector().abs().max() == pytest.approx(0.3)
    assert loop.accuracy() > 0.85


@by_rule
def test_a_batch_that_is_not_finite_is_skipped(method, device):
    loop = Loop(method, device=device).run(30)
    twin = copy.deepcopy(loop)
    with pytest.warns(tls.ConvergenceWarning, match="NaN or infinite"):
        loop.optimizer.step(lambda: math.nan * loop.network(loop.X).sum())
    assert torch.equal(loop.run(5).vector(), twin.run(5).vector())


def poisson_error(max_iter, steps, seed):
    """Of a network for ``-u'' = pi^2 sin(pi x)``, with 256 new points in each step."""
    torch.manual_seed(seed)
    network = perceptron(1, 20, 20, 1, activation=nn.Tanh).double()
    optimizer = tls.LBFGS(network.parameters(), max_iter=max_iter)

    def loss(x):
        (slope,) = torch.autograd.grad(((1 - x**2) * network(x)).sum(), x, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
        return (bend + math.pi**2 * torch.sin(math.pi * x)).square().mean()

    for x in 2 * torch.rand(steps, 256, 1, dtype=torch.float64) - 1:
        optimizer.step(partial(loss, x.requires_grad_()))
    grid = torch.linspace(-1, 1, 201, dtype=torch.float64)[:, None]
    exact = torch.sin(math.pi * grid)
    return (((1 - grid**2) * network(grid) - exact).norm() / exact.norm()).item()


@pytest.mark.parametrize(("max_iter", "steps"), [(20, 10), (1, 100)])
@pytest.mark.parametrize("seed", range(2))
def test_a_physics_informed_network_with_new_points_in_each_step(max_iter, steps, seed):
    assert poisson_error(max_iter, steps, seed) < 2e-3


@may_overfit
@pytest.mark.filterwarnings("ignore:step\\(\\) did not move")
def test_whole_searches_train_on_large_batches(device):
    assert Loop(tls.LBFGS, batch=512, device=device).run(40).accuracy() > 0.9
