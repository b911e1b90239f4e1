"""The contract of step, solve, results, callbacks and stopping, and torch's own machinery."""

import copy
import math
import pickle
from functools import partial

import pytest
import torch
from torch import nn

import torchopt_ls as tls
from torchopt_ls import Status

from ..support import (
    assert_close,
    closure_for,
    convex_problem,
    every_method,
    gradient_of,
    leaf,
    minimise,
    path_of,
    rosenbrock,
    the_eight,
)


@every_method
def test_step_returns_the_entry_loss_and_repeats_no_point(method, device):
    x, seen = leaf([-1.2, 1.0], device), []
    optimizer = method([x], max_iter=6)

    def loss():
        seen.append(tuple(x.tolist()))
        return rosenbrock(x)

    for _ in range(3):
        seen.clear()
        entry = rosenbrock(x).item()
        assert optimizer.step(closure_for(optimizer, loss)).item() == entry
        assert len(set(seen)) == len(seen) == optimizer.result.evaluations
        assert_close(x.grad, gradient_of(rosenbrock, x), 1e-12)
        assert optimizer.result.grad_norm == x.grad.abs().max().item()


@every_method
def test_the_three_closure_forms_agree(method, device):
    ends = []
    for form in (lambda o, m: closure_for(o, m), lambda o, m: lambda: m(), lambda o, m: m):
        model = tls.functions.Rosenbrock().to(device)
        optimizer = method(model.parameters(), max_iter=8)
        optimizer.step(form(optimizer, model))
        ends.append(model.x)
    assert torch.equal(ends[0], ends[1])
    assert torch.equal(ends[0], ends[2])


def test_refused_trials_skip_the_backward_pass(device):
    x, backward_passes = leaf([-1.2, 1.0], device), []
    x.register_hook(backward_passes.append)
    optimizer = tls.ArmijoGD([x], adaptive=False, max_iter=3)
    optimizer.step(partial(rosenbrock, x))
    assert len(backward_passes) == 4
    assert optimizer.result.evaluations > 20


@every_method
def test_callbacks_get_each_iterate_and_can_stop(method, device):
    x, records = leaf([-1.2, 1.0], device), []
    optimizer = method(
        [x], callbacks=[records.append, lambda record: 7, lambda record: record.iteration == 4]
    )
    path = path_of(optimizer, x, partial(rosenbrock, x), 50)
    assert optimizer.result.status is Status.STOPPED
    assert [record.iteration for record in records] == [1, 2, 3, 4]
    assert_close([record.loss for record in records], rosenbrock(path[1:].T), 1e-12)
    assert_close([record.step_norm for record in records], path.diff(dim=0).norm(dim=1), 1e-12)
    assert (
        records[-1].evaluations
        == optimizer.result.evaluations
        == 1 + sum(record.trials for record in records)
    )


@pytest.mark.parametrize("norm", [1, 2, math.inf])
@pytest.mark.parametrize("on", ["parameters", "loss"])
@pytest.mark.parametrize(
    ("criterion", "unit"),
    [
        (tls.AbsoluteChange, lambda size: 1),
        (tls.RelativeChange, lambda size: size),
        (tls.ModifiedRelativeChange, lambda size: size + 1e-3),
    ],
)
def test_criteria_stop_at_the_first_iterate_that_meets_them(criterion, unit, on, norm, device):
    loss, x = convex_problem(0, device), leaf([0.5] * 5, device)
    optimizer = tls.GradientDescent([x], lr=0.1, stop=criterion(1e-3, on, norm))
    path = path_of(optimizer, x, partial(loss, x), 5000)
    watched = path if on == "parameters" else torch.stack([loss(point) for point in path])[:, None]
    met = watched.diff(dim=0).norm(norm, dim=1) / unit(watched[:-1].norm(norm, dim=1)) <= 1e-3
    assert met.tolist() == [False] * (len(met) - 1) + [True]
    assert optimizer.result.status is Status.CONVERGED
    assert "<= 0.001" in optimizer.result.message


def test_any_or_all_criteria(device):
    def iterations(**settings):
        return minimise(partial(tls.GradientDescent, lr=0.25, **settings), torch.square, [1.0], device)[
            1
        ].iterations

    loose, tight = tls.GradientNorm(2.0**-3), tls.GradientNorm(2.0**-9)  # the gradient is 2^(1 - k)
    assert [iterations(stop=stop) for stop in (loose | tight, [loose, tight], loose & tight)] == [4, 4, 10]
    assert iterations(tolerance_grad=2.0**-70) == 71  # no default test ends it earlier
    assert iterations(tolerance_change=2.0**-8) == 5  # the loss falls by 3 / 4^k


def test_running_out_of_iterations_is_reported(device):
    with pytest.warns(tls.ConvergenceWarning, match="max_iter=3"):
        _, result = minimise(tls.BFGS, rosenbrock, [-1.2, 1.0], device, max_iter=3)
    assert (result.status, result.converged, result.iterations) == (Status.MAX_ITER, False, 3)
    assert str(result).startswith("MAX_ITER: Not converged")


@pytest.mark.parametrize("lr", [1e-30, 1.5])
def test_a_bad_fixed_step_is_not_called_converged(lr, device):
    with pytest.warns(tls.ConvergenceWarning, match="lr"):
        x, _ = minimise(partial(tls.GradientDescent, lr=lr), torch.square, [1.0], device)
    assert x.isfinite().all()


def test_a_step_that_cannot_move_warns_once(device):
    x = leaf([1.0], device)
    optimizer = tls.LBFGS([x])
    with pytest.warns(tls.ConvergenceWarning, match="did not move") as caught:
        for _ in range(3):
            optimizer.step(lambda: x.sum() * math.nan)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        (tls.LBFGS, {"lr": -1}),
        (tls.LBFGS, {"history_size": 0}),
        (tls.LBFGS, {"line_search_fn": "armijo"}),
        (tls.BFGS, {"update": "dfp"}),
        (tls.BFGS, {"line_search": "strong_wolfe"}),
        (tls.BFGS, {"max_eval": 0}),
        (tls.BFGS, {"tolerance_grad": math.nan}),
        (tls.BFGS, {"stop": 1e-6}),
        (tls.BFGS, {"callbacks": [3]}),
        (tls.BFGS, {"process_group": "world"}),
        (tls.HeavyBall, {"momentum": 1.0}),
        (tls.ArmijoGD, {"shrink": 2}),
        (tls.DampedNewton, {"modification": "flip"}),
        (tls.LevenbergMarquardt, {"maximize": True}),
        (tls.ProximalGradient, {"l1": -1.0}),
    ],
)
def test_bad_settings_are_refused_by_name(method, settings, device):
    with pytest.raises((ValueError, TypeError), match=next(iter(settings))):
        method([leaf([0.0], device)], **settings)


@pytest.mark.parametrize(
    ("closure", "message"),
    [
        (lambda x: None, "return the loss"),
        (lambda x: x * 2, "one number"),
        (lambda x: x.detach().sum(), "no gradient"),
    ],
)
def test_bad_closures_are_refused(closure, message, device):
    x = leaf([1.0, 2.0], device)
    with pytest.raises((ValueError, TypeError), match=message):
        tls.BFGS([x]).step(partial(closure, x))
    assert x.tolist() == [1.0, 2.0]


@the_eight
def test_a_missing_closure_is_shown_one(method, device):
    with pytest.raises(ValueError, match=r"def closure\(\):"):
        method([leaf([1.0], device)]).step()


@pytest.mark.parametrize("method", [tls.GradientDescent, partial(tls.HeavyBall, momentum=0.8)])
@pytest.mark.parametrize("with_closure", [False, True])
def test_fixed_steps_follow_sgd_with_a_rate_for_each_group(method, with_closure, device):
    ends, loss = [], convex_problem(0, device)
    for make in (method, partial(torch.optim.SGD, **getattr(method, "keywords", {}))):
        a, b = leaf([0.0] * 2, device), leaf([0.0] * 3, device)
        optimizer = make([{"params": [a], "lr": 0.01}, {"params": [b]}], lr=0.05)
        closure = closure_for(optimizer, lambda a=a, b=b: loss(torch.cat([a, b])))
        for _ in range(10):
            closure()
            optimizer.step(closure if with_closure else None)
        ends.append(torch.cat([a, b]))
    assert_close(*ends, 1e-13)


def test_nesterov_without_a_closure_follows_sgd_under_a_schedule(device):
    ends, loss = [], convex_problem(0, device)
    for make in (tls.Nesterov, partial(torch.optim.SGD, nesterov=True)):
        a, b, seldom = leaf([0.0] * 2, device), leaf([0.0] * 3, device), leaf([1.0], device)
        groups = [{"params": [a, seldom], "lr": 0.01, "weight_decay": 0.1}, {"params": [b], "momentum": 0.5}]
        optimizer = make(groups, lr=0.05, momentum=0.9)
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min(step / 4, 1 - step / 12))
        for step in range(12):
            optimizer.zero_grad()
            (loss(torch.cat([a, b])) + (seldom.sum() if step % 3 == 1 else 0)).backward()
            optimizer.step()
            scheduler.step()
        ends.append(torch.cat([a, b, seldom]))
    assert_close(*ends, 1e-13)


def test_a_scheduler_decays_fixed_steps(device):
    x = leaf([0.0], device)
    optimizer = tls.GradientDescent([x], lr=1.0)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    for _ in range(3):
        optimizer.step(lambda: -x.sum())
        scheduler.step()
    assert x.item() == 1.75


@the_eight
def test_schedulers_hooks_names_and_new_groups(method, device):
    a, b, events = leaf([0.0], device), leaf([5.0], device), []
    optimizer = method([("a", a)])
    optimizer.register_step_pre_hook(lambda *_: events.append("before"))
    optimizer.register_step_post_hook(lambda *_: events.append("after"))
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5)
    closure = closure_for(optimizer, lambda: ((a - b) ** 2 + (b - 1) ** 2).sum())
    optimizer.step(closure)
    scheduler.step()
    assert events == ["before", "after"]
    optimizer.add_param_group({"params": [("b", b)]})
    optimizer.solve(closure)
    assert_close(torch.cat([a, b]), [1, 1])
    with pytest.raises(ValueError, match="maximize must be the same"):
        optimizer.add_param_group({"params": [("c", leaf([0.0], device))], "maximize": True})
    assert len(optimizer.param_groups) == 2


@every_method
@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))], ids=["deepcopy", "pickle"]
)
def test_copies_go_on_alike_and_apart(method, duplicate, device):
    model = tls.functions.Rosenbrock().to(device)
    optimizer = method(model.parameters(), max_iter=4)
    torch.optim.lr_scheduler.StepLR(optimizer, 1)
    optimizer.step(model)
    twin, twin_optimizer = duplicate((model, optimizer))
    optimizer.step(model)
    assert not torch.equal(model.x, twin.x)
    twin_optimizer.step(twin)
    assert torch.equal(model.x, twin.x)


@the_eight
def test_complex_sparse_and_tied_parameters(method, device):
    z = torch.zeros(2, dtype=torch.complex128, device=device, requires_grad=True)
    table = nn.Embedding(3, 1, sparse=True, device=device, dtype=torch.float64)
    first, second = (nn.Linear(1, 1, bias=False, device=device, dtype=torch.float64) for _ in range(2))
    second.weight = nn.Parameter(torch.ones_like(first.weight))
    first.weight, untouched = second.weight, table.weight[1].item()
    with pytest.warns(UserWarning, match="duplicate"):
        optimizer = method([z, table.weight, first.weight, second.weight])
    target, rows = z.new_tensor([1 + 2j, -3j]), torch.tensor([0, 2, 0], device=device)

    def loss():
        chained = second(first(table.weight.new_ones(1)))
        return (
            ((z - target) * (z - target).conj()).real.sum()
            + (table(rows) - 4).square().sum()
            + (chained - 2).square().sum()
        )

    optimizer.solve(closure_for(optimizer, loss))
    assert_close(z, target)
    assert_close(table.weight[:, 0], [4, untouched, 4])
    assert_close(first.weight.abs(), [[2**0.5]])


def small_network(device, *middle):
    torch.manual_seed(0)
    X = torch.randn(64, 3).to(device)
    return (
        nn.Sequential(nn.Linear(3, 8), *middle, nn.Tanh(), nn.Linear(8, 1)).to(device),
        X,
        X.sum(dim=1, keepdim=True),
    )


def train(optimizer, loss, steps=25):
    """The last loss as a share of the first."""
    losses = [optimizer.step(closure_for(optimizer, loss)).item() for _ in range(steps)]
    return losses[-1] / losses[0]


@the_eight
def test_a_compiled_model(method, device):
    network, X, y = small_network(device)
    compiled = torch.compile(network, backend="aot_eager")
    assert train(method(compiled.parameters(), max_iter=1), lambda: (compiled(X) - y).square().mean()) < 0.05


def test_residuals_of_a_compiled_model(device):
    network, X, y = small_network(device)
    compiled = torch.compile(network, backend="aot_eager")
    optimizer = tls.LevenbergMarquardt(compiled.parameters(), max_iter=20)
    assert optimizer.step(lambda: compiled(X) - y) > 1000 * optimizer.result.loss


@the_eight
@pytest.mark.parametrize("around_step", [False, True])
@pytest.mark.filterwarnings("ignore:step\\(\\) did not move")
def test_autocast(method, around_step, device):
    network, X, y = small_network(device)

    def loss():
        with torch.autocast(device.type, torch.bfloat16):
            return nn.functional.mse_loss(network(X), y)

    with torch.autocast(device.type, torch.bfloat16, enabled=around_step):
        assert train(method(network.parameters(), max_iter=1), loss) < 0.1


def test_half_precision_and_grad_scaler_say_what_to_do(device):
    with pytest.raises(ValueError, match=r"float32.*autocast"):
        tls.LBFGS([leaf([1.0], device, torch.bfloat16)])
    network, X, y = small_network(device)
    optimizer, scaler = tls.LBFGS(network.parameters()), torch.amp.GradScaler(device.type)

    def closure():
        loss = (network(X) - y).square().mean()
        scaler.scale(loss).backward()
        return loss

    with pytest.raises(RuntimeError, match="Drop the scaler"):
        optimizer.step(closure)
    closure()
    with pytest.raises(ValueError, match="drop the scaler"):
        scaler.step(optimizer)


@the_eight
def test_replaying_the_random_state_tames_dropout(method, device):
    network, X, y = small_network(device, nn.Dropout(0.2))
    draws, optimizer = [], method(network.parameters(), replay_random=True, max_iter=2)

    def loss():
        draws.append(torch.rand((), device=device).item())
        return (network(X) - y).square().mean()

    assert train(optimizer, loss, 12) < 0.5
    assert len(set(draws)) == 12 < len(draws)


def test_batch_norm_statistics_follow_every_closure_call(device):
    network, X, y = small_network(device, nn.BatchNorm1d(8))
    optimizer = tls.LBFGS(network.parameters(), max_iter=3)
    optimizer.step(lambda: (network(X) - y).square().mean())
    assert network[1].num_batches_tracked == optimizer.result.evaluations


@every_method
def test_global_state_is_left_alone(method, device):
    before = torch.get_rng_state()
    minimise(method, lambda x: (x - 1).cosh(), [0.0, 3.0], device)
    assert torch.equal(before, torch.get_rng_state())
    assert torch.is_grad_enabled()


@pytest.mark.parametrize("reduction", ["mean", "sum"])
@pytest.mark.parametrize("method", [tls.LBFGS, tls.DampedNewton])
def test_full_batch_closure_weights_uneven_batches(method, reduction, device):
    generator = torch.Generator().manual_seed(0)
    X, y = (
        torch.randn(shape, generator=generator, dtype=torch.float64).to(device) for shape in ((23, 3), 23)
    )
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(X, y), batch_size=10, shuffle=True)
    w = leaf([0.0] * 3, device)
    closure = tls.full_batch_closure(
        lambda batch: nn.functional.mse_loss(batch[0] @ w, batch[1], reduction=reduction),
        loader,
        reduction=reduction,
        penalty=lambda: w.dot(w),
    )
    method([w]).solve(closure)
    assert_close(
        w, torch.linalg.solve(X.T @ X + (23 if reduction == "mean" else 1) * torch.eye(3).to(X), X.T @ y)
    )
    with pytest.raises(TypeError, match="loader is an iterator"):
        tls.full_batch_closure(torch.sum, iter(loader))


def test_progress_bar(capsys, device):
    minimise(tls.BFGS, rosenbrock, [-1.2, 1.0], device, progress=True)
    shown = capsys.readouterr().err
    assert all(word in shown for word in ("BFGS", "loss=", "grad_norm=", "CONVERGED"))
