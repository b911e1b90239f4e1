"""Each method against its textbook form, and against published values."""

import itertools
import math
from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchopt_ls as tls
from benchmarks.classic import PROBLEMS

from ..support import (
    EIGHT,
    assert_close,
    closure_for,
    convex_problem,
    estimates,
    every_method,
    gradient_of,
    leaf,
    may_not_converge,
    minimise,
    path_of,
    rosenbrock,
    the_eight,
    wdbc,
)

seeds = st.integers(0, 10**6)
WDBC_OPTIMUM = [
    0.487017,
    -7.221851,
    1.654756,
    -1.737630,
    14.004846,
    1.074953,
    -0.077235,
    0.675123,
    2.592874,
    0.446256,
    -0.482484,
]


def run(method, seed, device, iterations, scale=1.0):
    loss, x = convex_problem(seed, device), leaf([0.0] * 5, device)
    optimizer = method([x])
    path = path_of(optimizer, x, lambda: scale * loss(x), iterations)
    return optimizer, path, torch.stack([gradient_of(loss, point) for point in path])


@every_method
@settings(max_examples=5)
@given(seed=seeds, exponent=st.sampled_from([-6, 6]), offset=st.sampled_from([0.0, -1e3, 1e6]))
def test_the_loss_never_rises_and_its_scale_changes_nothing(method, seed, exponent, offset, device):
    loss, records = convex_problem(seed, device, 3), []
    plain, _ = minimise(partial(method, callbacks=[records.append]), loss, [0.0] * 3, device)
    assert min(record.decrease for record in records) >= -1e-13 * records[0].loss
    scaled, _ = minimise(method, lambda x: 10.0**exponent * (loss(x) + offset), [0.0] * 3, device)
    assert_close(scaled, plain, 1e-7)


@pytest.mark.parametrize(
    "method", [tls.HeavyBall, tls.Nesterov, tls.BFGS, tls.LBFGS, tls.SR1, tls.DampedNewton]
)
@given(seed=seeds, power=st.integers(-40, 40))
def test_scaling_leaves_the_iterates_alone(method, seed, power, device):
    assert_close(run(method, seed, device, 5, 2.0**power)[1], run(method, seed, device, 5)[1], 1e-9)


@pytest.mark.parametrize("update", ["bfgs", "ssbfgs", "ssbroyden"])
@given(seed=seeds)
def test_bfgs_updates_match_their_formulas(update, seed, device):
    optimizer, path, gradients = run(partial(tls.BFGS, update=update), seed, device, 5)
    H = None
    for s, y in zip(path.diff(dim=0), gradients.diff(dim=0), strict=True):
        H = torch.eye(5).to(s) * y.dot(s) / y.dot(y) if H is None else H
        u, ys = H @ y, y.dot(s).item()
        h, b = y.dot(u).item() / ys, s.dot(torch.linalg.solve(H, s)).item() / ys
        a, theta, tau = b * h - 1, 0.0, 1.0 if update == "bfgs" else min(1, 1 / b)
        if update == "ssbroyden":
            low = min(1, h * (1 - math.sqrt(a / (1 + a))))
            theta = min(max((1 - b) / b, (low - 1) / a), 1 / low)
            p = (1 + a * theta) ** (1 / (1 - 5))
            tau = min(tau * p, 1 + a * theta) if theta <= 0 else tau * min(p, 1 / theta)
        v = s / ys - u / y.dot(u)
        H = (
            H - u.outer(u) / y.dot(u) + (1 - theta) / (1 + a * theta) * y.dot(u) * v.outer(v)
        ) / tau + s.outer(s) / ys
    assert_close(optimizer.inverse_hessian, H, 1e-8)
    assert_close(optimizer.inverse_hessian @ y, s, 1e-10)


@given(seed=seeds)
def test_sr1_keeps_the_secant_equation(seed, device):
    optimizer, path, gradients = run(tls.SR1, seed, device, 4)
    assert_close(optimizer.hessian @ (path[-1] - path[-2]), gradients[-1] - gradients[-2], 1e-9)


def two_loop(gradient, pairs):
    q, alphas = gradient.clone(), []
    for s, y in reversed(pairs):
        alphas.append(s.dot(q) / y.dot(s))
        q -= alphas[-1] * y
    q *= pairs[-1][0].dot(pairs[-1][1]) / pairs[-1][1].square().sum()
    for (s, y), alpha in zip(pairs, reversed(alphas), strict=True):
        q += (alpha - y.dot(q) / y.dot(s)) * s
    return -q


@pytest.mark.parametrize("bounds", [None, (-99, 99)])
@pytest.mark.parametrize("numpy_up_to", [0, 256])
@given(seed=seeds, history=st.sampled_from([1, 2, 5, 100]))
def test_lbfgs_matches_the_two_loop_recursion(seed, history, bounds, numpy_up_to, device, monkeypatch):
    monkeypatch.setattr("torchopt_ls.optim.parts.compact.LARGEST_FOR_NUMPY", numpy_up_to)
    records = []
    method = partial(tls.LBFGS, history_size=history, bounds=bounds, callbacks=[records.append])
    _, path, gradients = run(method, seed, device, 9)
    pairs = list(zip(path.diff(dim=0), gradients.diff(dim=0), strict=True))
    for k in range(1, len(pairs)):
        assert_close(pairs[k][0], records[k].step_size * two_loop(gradients[k], pairs[:k][-history:]), 1e-10)


def test_lbfgs_with_fixed_steps_follows_torch(device):
    ends = []
    for method in (tls.LBFGS, torch.optim.LBFGS):
        loss, x = convex_problem(0, device), leaf([0.0] * 5, device)
        optimizer = method([x], 0.3, 4, 100, 1e-12, 1e-14, 3, None)
        firsts = [optimizer.step(closure_for(optimizer, partial(loss, x))).item() for _ in range(3)]
        ends.append([*firsts, *x.tolist(), optimizer.state_dict()["state"][0]["n_iter"]])
    assert_close(*ends, 1e-10)


def test_a_small_lr_only_scales_the_first_trial(device):
    x, result = minimise(partial(tls.LBFGS, lr=1e-4), rosenbrock, [-1.2, 1.0], device)
    assert_close(x, [1, 1])
    assert result.evaluations < 80


@pytest.mark.parametrize("method", [tls.HeavyBall, tls.Nesterov])
@given(seed=seeds, momentum=st.floats(0, 0.95))
def test_momentum_recurrences_are_exact(method, seed, momentum, device):
    _, path, _ = run(partial(method, lr=0.05, momentum=momentum), seed, device, 8)
    loss, previous = convex_problem(seed, device), path[0]
    for x, following in itertools.pairwise(path):
        ahead = x + momentum * (x - previous)
        assert_close(
            following, ahead - 0.05 * gradient_of(loss, ahead if method is tls.Nesterov else x), 1e-13
        )
        previous = x


@pytest.mark.parametrize("method", [tls.HeavyBall, tls.Nesterov])
@pytest.mark.parametrize("momentum", [0.0, 1 / 9, 0.8])
@pytest.mark.parametrize("optimum", [0.0, 3.0])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_fixed_steps_are_seen_to_converge(method, momentum, optimum, dtype, device):
    def loss(x):
        return (x[0] - optimum) ** 2 / 4 + (x[1] - optimum) ** 2

    x, result = minimise(partial(method, lr=0.4, momentum=momentum), loss, [1.0, 1.0], device, dtype)
    assert result.converged
    assert_close(x, [optimum] * 2, 1e-10 if dtype == torch.float64 else 1e-4)


@pytest.mark.parametrize("method", [tls.HeavyBall, tls.Nesterov])
@pytest.mark.parametrize("settings", [{"lr": 0.05}, {"lr": 50.0}, {"momentum": 0.5}])
def test_momentum_methods_find_the_setting_left_out(method, settings, device):
    loss = convex_problem(1, device)
    x, _ = minimise(partial(method, **settings), loss, [0.0] * 5, device)
    assert_close(gradient_of(loss, x), [0] * 5, 1e-7)


@pytest.mark.parametrize(
    ("method", "losses"),
    [
        (partial(tls.GradientDescent, lr=0.02), [225.255690, 112.245928, 75.222063, 74.088740]),
        (
            partial(tls.ArmijoGD, lr=0.06, shrink=2 / 3, adaptive=False),
            [293.590535, 101.335013, 75.060161, 73.764069],
        ),
    ],
)
def test_wdbc_descent_values(method, losses, device):
    model, records = tls.LogisticRegression(*wdbc()).to(device), []
    method(model.parameters(), max_iter=1000, callbacks=[records.append]).step(model)
    assert_close([records[step - 1].loss for step in (1, 10, 100, 1000)], losses, 1e-6)


@pytest.mark.parametrize(
    "method", [tls.HeavyBall, tls.Nesterov, tls.BFGS, tls.LBFGS, tls.SR1, tls.DampedNewton]
)
def test_wdbc_optimum(method, device):
    model = tls.LogisticRegression(*wdbc()).to(device)
    assert tls.fit(model, method).loss == pytest.approx(73.06520922, abs=1e-8)
    assert_close(estimates(model), WDBC_OPTIMUM, 1e-6)


@pytest.mark.parametrize(
    ("method", "published"), [(tls.BFGS, 34), (tls.DampedNewton, 21), (tls.ArmijoGD, 5264)]
)
def test_rosenbrock_counts(method, published, device):
    x, result = minimise(partial(method, stop=tls.GradientNorm(1e-5)), rosenbrock, [-1.2, 1.0], device)
    assert gradient_of(rosenbrock, x).norm() <= 1e-5
    assert result.iterations <= 1.25 * published


@pytest.mark.parametrize("name", ["BFGS", "LBFGS", "DampedNewton", "SR1"])
@pytest.mark.parametrize("index", range(len(PROBLEMS)), ids=[problem.name for problem in PROBLEMS])
@may_not_converge
def test_curvature_methods_solve_the_classic_problems(name, index, device):
    problem, scale = PROBLEMS[index], (1e-6, 1, 1e6)[index % 3]
    x, _ = minimise(EIGHT[name], lambda x: scale * problem.loss(x), problem.start, device, max_iter=2000)
    assert problem.solved(x)


@pytest.mark.parametrize("name", ["ArmijoGD", "InterpolatingLineSearch", "HeavyBall", "Nesterov"])
@pytest.mark.parametrize("problem", PROBLEMS, ids=lambda problem: problem.name)
@may_not_converge
def test_first_order_methods_solve_a_classic_problem_or_say_so(name, problem, device):
    x, result = minimise(EIGHT[name], problem.loss, problem.start, device, max_iter=100)
    assert result.loss < problem.loss(x.new_tensor(problem.start))
    assert problem.solved(x) if result.converged else result.status is tls.Status.MAX_ITER


@pytest.mark.parametrize("method", [tls.BFGS, tls.SR1, partial(tls.DampedNewton, solver="dense")])
def test_a_dense_method_refuses_a_large_problem(method, device):
    with pytest.raises(ValueError, match=r"8,000,000,000,000 bytes.*LBFGS"):
        method([torch.zeros(10**6, dtype=torch.float64, device=device, requires_grad=True)])
    with pytest.raises(ValueError, match="max_bytes=31"):
        method([leaf([0.0, 0.0], device)], max_bytes=31)


@the_eight
def test_many_unknowns(method, device):
    curvatures = torch.linspace(1, 20, 400, dtype=torch.float64, device=device)
    x, _ = minimise(method, lambda x: curvatures * (x - 1).cosh(), [0.0] * 400, device)
    assert_close(x, [1] * 400)


def test_bfgs_starts_from_a_given_inverse_hessian(device):
    A = torch.tensor([[3.0, 1.0], [1.0, 2.0]], dtype=torch.float64, device=device)
    x = leaf([4.0, -7.0], device)
    tls.BFGS([x], initial_inverse_hessian=A.inverse()).step(lambda: x @ A @ x / 2)
    assert_close(x, [0, 0], 1e-14)
    with pytest.raises(ValueError, match="initial_inverse_hessian must be finite and positive"):
        tls.BFGS([x], initial_inverse_hessian=-A)


@pytest.mark.parametrize("threads", [2, 3])
@pytest.mark.parametrize("size", [6, 7])
def test_lbfgs_gives_the_same_iterates_with_its_history_in_slices(threads, size, monkeypatch):
    def iterates():
        x = leaf([0.0] * size, "cpu")
        return path_of(tls.LBFGS([x]), x, partial(convex_problem(0, "cpu", size), x), 8)

    whole = iterates()
    monkeypatch.setattr("torchopt_ls.optim.parts.wide_products.LEAST_ENTRIES", 0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    assert_close(iterates(), whole, 1e-12)
