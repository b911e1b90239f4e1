"""Kinds of fault that users have met in other optimisers, crossed with every method."""

import math
from functools import partial

import pytest
import torch

import torchopt_ls as tls
from torchopt_ls import Status

from ..support import (
    assert_close,
    closure_for,
    every_method,
    every_search,
    gradient_of,
    leaf,
    may_not_converge,
    minimise,
    rosenbrock,
)

huber = partial(torch.nn.functional.huber_loss, reduction="sum")
SOLVABLE = {
    "trial outside the domain": (lambda x: x - x.log(), [10.0], [1.0]),
    "huge first gradient": (lambda x: x.exp() - 3 * x, [40.0], [math.log(3)]),
    "gradient whose square overflows": (lambda x: x.exp() - 3 * x, [400.0], [math.log(3)]),
    "zero loss at the start": (lambda x: x.dot(x) - 2, [1.0, 1.0], [0.0, 0.0]),
    "zero curvature": (lambda x: huber(x, torch.full_like(x, 50)), [0.0], [50.0]),
    "update is 0/0": (lambda x: x.dot(x) / 2, [3.0, 4.0], [0.0, 0.0]),
    "large constant": (lambda x: 1e12 + (x - 2).square().sum() + x[0] ** 2, [5.0, -3.0], [1.0, 2.0]),
    "loss that cancels": (lambda x: x * x - 6 * x + 9, [3.5], [3.0]),
    "far start": (lambda x: (x - 1) ** 2, [1e25], [1.0]),
    "far optimum": (lambda x: (x / 1e9 - 3) ** 2, [0.0], [3e9]),
    "tiny optimum": (lambda x: (x * 1e9 - 3) ** 2, [0.0], [3e-9]),
}


@every_method
@pytest.mark.parametrize("case", SOLVABLE)
def test_reaches_the_optimum(method, case, device):
    loss, start, optimum = SOLVABLE[case]
    x, result = minimise(method, loss, start, device)
    assert_close(x, optimum, 1e-9 * (not any(optimum)), relative=1e-8)
    assert result.converged
    assert result.loss == loss(x).sum().item()


@every_method
def test_any_scale_takes_like_counts(method, device):
    def loss(scale, x):
        return scale * ((x[0] - 1) ** 2 + 10 * (x[1] - 2) ** 2)

    runs = [minimise(method, partial(loss, scale), [0.0, 0.0], device) for scale in (1e-12, 1, 1e12)]
    for x, _ in runs:
        assert_close(x, [1, 2])
    counts = [result.evaluations for _, result in runs]
    assert max(counts) <= 2 * min(counts) + 15


@every_method
def test_float32(method, device):
    x, result = minimise(method, rosenbrock, [-1.2, 1.0], device, torch.float32)
    assert result.converged
    assert_close(x, [1, 1], 1e-3)
    x, result = minimise(method, lambda x: 5e3 + (x - 2) ** 2, [2.01], device, torch.float32)
    assert_close(x, [2], 1e-5)


@pytest.mark.parametrize("method", [tls.BFGS, tls.LBFGS, tls.SR1, tls.DampedNewton, tls.GradientDescent])
@every_search
def test_negative_curvature_under_every_search(method, search, device):
    x, _ = minimise(
        partial(method, line_search=search, lr=0.01), lambda x: x**4 / 4 - x**2 / 2, [0.1], device
    )
    assert_close(x.abs(), [1])


@pytest.mark.parametrize("solver", ["dense", "cg"])
@pytest.mark.parametrize("tolerance", [None, 1e-9])
def test_newton_leaves_a_maximum_and_a_saddle(solver, tolerance, device):
    method = partial(tls.DampedNewton, solver=solver, tolerance_grad=tolerance)
    x, _ = minimise(method, lambda x: x**4 - x**2, [0.0], device)
    assert_close(x.abs(), [0.5**0.5])
    x, _ = minimise(method, lambda x: x[0] ** 2 + x[1] ** 4 - x[1] ** 2, [1.0, 0.0], device)
    assert_close(x.abs(), [0, 0.5**0.5])


@every_method
@may_not_converge
def test_kink(method, device):
    x, _ = minimise(method, lambda x: (x - 1 / 3).abs(), [1.0], device, max_iter=300)
    assert_close(x, [1 / 3], 1e-6)


def test_a_kink_short_of_the_optimum_is_not_called_converged(device):
    with pytest.warns(tls.ConvergenceWarning, match="kink"):
        _, result = minimise(
            tls.ArmijoGD, lambda x: 9 * (x[0] - x[1]).abs() + (x.sum() - 20) ** 2 / 99, [1.0, 1.3], device
        )
    assert result.status is Status.LINE_SEARCH_FAILED


@pytest.mark.parametrize("method", [tls.BFGS, tls.LBFGS, tls.SR1, tls.HeavyBall, tls.ArmijoGD])
def test_a_stiff_direction_does_not_hide_a_soft_one(method, device):
    x, _ = minimise(method, lambda x: 1e20 * (x[0] - 1 / 3) ** 2 + (x[1] - 2) ** 2, [0.0, 0.0], device)
    assert_close(x, [1 / 3, 2], 1e-6)


@every_method
def test_steps_after_convergence(method, device):
    x = leaf([10.0], device)
    optimizer = method([x])
    closure = closure_for(optimizer, lambda: (1 + x**2).sqrt().sum())
    optimizer.solve(closure)
    solution = x.detach().clone()
    for _ in range(1000):
        optimizer.step(closure)
    assert torch.equal(x, solution)
    assert_close(x, [0])
    assert optimizer.result.converged
    assert optimizer.result.evaluations == 1


@every_method
@pytest.mark.parametrize(
    "loss", [torch.neg, lambda x: -x * x, lambda x: -x.exp()], ids=["line", "square", "exp"]
)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_unbounded(method, loss, dtype, device):
    with pytest.warns(tls.ConvergenceWarning, match="unbounded"):
        x, result = minimise(method, loss, [0.5], device, dtype)
    assert result.status is Status.UNBOUNDED
    assert x.isfinite().all()


@every_method
@pytest.mark.parametrize("offset", [0.0, 1e6])
@pytest.mark.parametrize("start", [[1.0], [0.0, 0.0]])
def test_wrong_gradient(method, offset, start, device):
    x = leaf(start, device)

    def closure():
        x.grad = -2 * (x.detach() + 0.7)
        return (x.detach() + 0.7).square().sum() + offset

    with pytest.warns(tls.ConvergenceWarning, match="Check the gradient"):
        result = method([x]).solve(closure)
    assert result.status is Status.LINE_SEARCH_FAILED
    assert x.tolist() == start
    assert result.failed_search.accepted is None


@every_method
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("noise", ["dropout", "value"])
@may_not_converge
def test_noisy_closure(method, dtype, noise, device):
    torch.manual_seed(0)

    def loss(x):
        if noise == "dropout":
            return (torch.nn.functional.dropout(x.expand(30, 3), 0.3).sum(dim=1) - 1).square().mean()
        return (x - 1).square().sum() + 0.01 * torch.randn((), device=device)

    x, result = minimise(method, loss, [3.0, -2.0, 5.0], device, dtype, max_eval=1000)
    assert x.isfinite().all()
    assert result.evaluations <= 1000
    if result.converged:  # the gradient is sound, so the optimum can truly be hit
        assert noise == "value"
        assert_close(x, [1, 1, 1], 1e-3)
    else:
        assert result.status is Status.MAX_EVAL or "randomness" in result.message


@every_method
@pytest.mark.parametrize("loss", [lambda x: x * math.nan, lambda x: x + math.inf, lambda x: x.abs().sqrt()])
def test_not_finite_at_the_start(method, loss, device):
    with pytest.warns(tls.ConvergenceWarning, match="NaN or infinite"):
        x, result = minimise(method, loss, [0.0], device)
    assert result.status is Status.NON_FINITE
    assert x.tolist() == [0.0]


@every_method
@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
@pytest.mark.parametrize("failing_call", [1, 3, 8])
def test_closure_raises(method, error, failing_call, device):
    x = leaf([-1.2, 1.0], device)
    accepted, calls = [x.detach().clone()], []
    optimizer = method([x], callbacks=[lambda record: accepted.append(x.detach().clone())])

    def loss():
        calls.append(1)
        if len(calls) == failing_call:
            raise error("from the closure")
        return rosenbrock(x)

    with pytest.raises(error, match="from the closure"):
        optimizer.solve(closure_for(optimizer, loss))
    assert torch.equal(x, accepted[-1])
    assert x.grad is None or torch.allclose(x.grad, gradient_of(rosenbrock, x))
    assert optimizer.step(closure_for(optimizer, loss)) > rosenbrock(x)


@every_method
def test_closure_never_clears_gradients(method, device):
    x = leaf([0.0], device)

    def closure():
        loss = (x - 3).square().sum()
        loss.backward()
        return loss

    method([x]).solve(closure)
    assert_close(x, [3])


@every_method
@pytest.mark.parametrize("budget", [1, 2, 3, 7])
@may_not_converge
def test_budget(method, budget, device):
    x, calls = leaf([0.3, -2.0], device), []

    def loss():
        calls.append(1)
        return 1e6 * (x**4).sum()

    optimizer = method([x], max_eval=budget, max_iter=50)
    for run in (optimizer.step, partial(optimizer.solve, max_eval=budget)):
        calls.clear()
        run(closure_for(optimizer, loss))
        assert len(calls) == optimizer.result.evaluations == budget
        assert optimizer.result.status is Status.MAX_EVAL
        assert optimizer.result.loss == loss().item()


@every_method
def test_one_iteration_a_step_gives_the_same_iterates(method, device):
    ends = []
    for steps, iterations in ((1, 200), (200, 1)):
        x = leaf([-1.2, 1.0], device)
        optimizer = method([x], max_iter=iterations)
        for _ in range(steps):
            optimizer.step(partial(rosenbrock, x))
        ends.append(x)
    assert torch.equal(*ends)


def test_lbfgs_with_one_iteration_a_step_reaches_the_optimum(device):
    x = leaf([0.1], device)
    optimizer = tls.LBFGS([x], max_iter=1)
    for _ in range(5):
        optimizer.step(lambda: 50 * x.dot(x))
    assert_close(x, [0], 1e-15)


@every_method
def test_layout(method, device):
    targets = [torch.arange(size, dtype=torch.float64, device=device) for size in (6, 24)]
    targets = [targets[0].view(3, 2), targets[1].view(1, 2, 3, 4)]
    parameters = [
        targets[0].new_zeros(2, 3).T,
        torch.zeros_like(targets[1], memory_format=torch.channels_last),
    ]
    strides = [parameter.requires_grad_().stride() for parameter in parameters]
    method(parameters).solve(
        lambda: sum((p - t).square().sum() for p, t in zip(parameters, targets, strict=True))
    )
    for parameter, target, stride in zip(parameters, targets, strides, strict=True):
        assert_close(parameter, target)
        assert parameter.stride() == parameter.grad.stride() == stride


@every_method
def test_groups(method, device):
    single, double = leaf([0.0], device, torch.float32), leaf([0.0, 0.0], device)
    unused, frozen = leaf([0.3, 0.1], device), leaf([0.7], device).requires_grad_(False)
    optimizer = method([{"params": []}, {"params": [single, unused]}, {"params": [frozen, double]}])
    result = optimizer.solve(
        lambda: ((single - double[0]) ** 2 + (double - frozen).square().sum() + (single - 0.7) ** 4).sum()
    )
    assert result.converged
    assert_close(torch.cat([single, double]), [0.7] * 3, 1e-5)
    assert (unused.tolist(), frozen.tolist(), unused.grad) == ([0.3, 0.1], [0.7], None)
    assert (single.dtype, double.dtype) == (torch.float32, torch.float64)


@every_method
def test_maximise(method, device):
    records = []
    x, result = minimise(
        partial(method, maximize=True, callbacks=[records.append]), lambda x: 5 - (x - 2) ** 2, [0.3], device
    )
    assert_close(x, [2])
    assert result.loss == records[-1].loss == pytest.approx(5)


def tensors_in(value):
    if isinstance(value, dict | list):
        return [
            t for item in (value.values() if isinstance(value, dict) else value) for t in tensors_in(item)
        ]
    return [value] if isinstance(value, torch.Tensor) else []


@every_method
def test_state_holds_no_graph_and_stops_growing(method, device):
    x = leaf([1.0, 2.0, 3.0], device)
    optimizer, sizes = method([x], max_iter=1), []
    for count in range(300):

        def loss(count=count):
            (slope,) = torch.autograd.grad((x - math.sin(count)).cosh().sum(), x, create_graph=True)
            return slope.square().sum()

        optimizer.step(closure_for(optimizer, loss))
        sizes.append(sum(tensor.numel() for tensor in tensors_in(optimizer.state)))
    assert not any(tensor.requires_grad for tensor in tensors_in(optimizer.state))
    assert max(sizes[150:]) <= max(sizes[:150]) + 2 * len(x)
