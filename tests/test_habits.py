"""What programs written for torch's optimisers do, and expect."""

import inspect
import math
import threading
from functools import partial

import numpy as np
import pytest
import torch

import torchopt_ls as tls

from .support import (
    EIGHT,
    assert_close,
    leaf,
    rosenbrock,
    the_eight,
)


@the_eight
def test_an_objective_that_maximises_is_maximised(method, device):
    model = tls.functions.NormalMixture().to(device)
    method(model.parameters()).solve(model)
    assert_close(model.x, [1.44109143, 1.15287314], 1e-7)
    optimizer = method(model.parameters(), maximize=False)
    model.x.data += 0.1
    assert optimizer.step(model) > optimizer.result.loss


@pytest.mark.parametrize("max_eval", [62.5, math.inf, np.int64(62)])
def test_tolerances_that_are_turned_off_and_loose_budgets(max_eval, device):
    x = leaf([3.0, 3.0], device)
    optimizer = tls.LBFGS([x], max_iter=70, max_eval=max_eval, tolerance_grad=-1, tolerance_change=-1)
    optimizer.step(lambda: (x**4).sum())
    assert optimizer.result.iterations == 70 if max_eval == math.inf else optimizer.result.evaluations == 62


@the_eight
@pytest.mark.parametrize("beside_a_leaf", [False, True])
@pytest.mark.parametrize("wrap", [np.array, np.float32, float])
def test_a_numpy_closure_on_a_tensor_without_requires_grad(method, beside_a_leaf, wrap, device):
    x, other, frozen = (
        torch.zeros(2, device=device),
        leaf([0.0], device, torch.float32),
        torch.ones(1, device=device),
    )

    def closure():
        error = x.cpu().numpy() - [1, 2]
        x.grad = x.new_tensor(2 * error)
        if beside_a_leaf:
            other.grad = 2 * (other.detach() - 3)
        return wrap(error @ error + beside_a_leaf * (other.item() - 3) ** 2)

    method([other, x, frozen] if beside_a_leaf else [x]).solve(closure)
    assert_close(torch.cat([x, other, frozen]), [1, 2, 3 * beside_a_leaf, 1], 1e-5)


@the_eight
@pytest.mark.parametrize("backward_outside", [False, True])
@pytest.mark.parametrize("function", [rosenbrock, torch.sum])
def test_a_loss_from_outside_the_closure_is_shown_the_right_one(method, backward_outside, function, device):
    x = leaf([-1.2, 1.0], device)
    loss = function(x)
    if backward_outside:
        loss.backward()
    with pytest.raises(ValueError, match=r"(?s)computed outside.*def closure\(\):"):
        method([x]).step(lambda: loss)
    assert x.tolist() == [-1.2, 1.0]


def test_solves_that_overlap_in_two_threads_leave_torch_compile_on(device):
    first_inside, second_inside, first_done = (threading.Event() for _ in range(3))

    def solve(announce, wait_for):
        x = leaf([1.0], device)
        tls.DampedNewton([x]).solve(lambda: (announce.set(), wait_for.wait(20), x.dot(x))[-1])

    second = threading.Thread(target=lambda: (first_inside.wait(20), solve(second_inside, first_done)))
    second.start()
    solve(first_inside, second_inside)
    first_done.set()
    second.join()
    graphs = []
    torch.compile(lambda t: t + 1, backend=lambda graph, _: graphs.append(graph) or graph)(torch.ones(1))
    assert len(graphs) == 1


@pytest.mark.parametrize("method", [*EIGHT.values(), tls.GaussNewton, tls.LevenbergMarquardt])
def test_torch_compile_around_step(method, device):
    ends = []
    for wrap in (partial(torch.compile, backend="aot_eager"), lambda train: train):
        torch.compiler.reset()
        model = tls.functions.Rosenbrock().to(device)
        optimizer = method(model.parameters(), max_iter=3)
        train = wrap(lambda optimizer=optimizer, model=model: 2 * optimizer.step(model))
        ends.append([train().item() for _ in range(2)] + model.x.tolist())
    assert ends[0] == ends[1]


@the_eight
def test_the_signature_asks_for_a_closure(method, device):
    assert (
        inspect.signature(method([leaf([0.0], device)]).step).parameters["closure"].default
        is inspect.Parameter.empty
    )
