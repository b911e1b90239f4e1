"""What programs written for torch's optimisers do, and expect."""

import inspect
import math
import threading
from functools import partial

import numpy as np
import pytest
import torch

import torchopt_ls as tls

from ..support import EIGHT, METHODS, assert_close, closure_for, convex_problem, leaf, rosenbrock, the_eight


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


def test_lbfgs_is_torchs_to_code_that_asks(device):
    states = []
    for method in (tls.LBFGS, torch.optim.LBFGS):
        x = leaf([0.0] * 5, device)
        optimizer = method([x], max_iter=3, max_eval=9, line_search_fn=None)
        assert isinstance(optimizer, torch.optim.LBFGS)
        optimizer.step(closure_for(optimizer, partial(convex_problem(0, device), x)))
        state = optimizer.state[optimizer._params[0]]
        states.append([state["prev_loss"], state["n_iter"], optimizer._numel()])
    assert_close(*states, 1e-12)


def test_a_step_that_stalls_counts_as_one_iteration(device):
    x, records = leaf([-1.2, 1.0], device, torch.float32), []
    optimizer = tls.LBFGS([x], max_iter=1000, tolerance_grad=1e-30, callbacks=records.append)
    counts = []
    for _ in range(3):
        optimizer.step(lambda: rosenbrock(x) + x.sum())
        counts.append(optimizer.state_dict()["state"][0]["n_iter"])
    assert counts == [len(records), len(records) + 1, len(records) + 2]
    optimizer.step(lambda: x.dot(x))
    assert [record.iteration for record in records] == list(range(1, len(records) + 1))


@pytest.mark.parametrize("steps", [0, 1, 3])
@pytest.mark.parametrize("history_size", [2, 100])
def test_a_checkpoint_of_torchs_lbfgs_resumes_with_its_history(steps, history_size, device):
    loss, frozen = convex_problem(0, device), torch.ones(2, dtype=torch.float64, device=device)
    x = leaf([0.0] * 5, device)
    theirs = torch.optim.LBFGS([frozen, x], lr=0.5, max_iter=2, max_eval=9, history_size=history_size)
    for _ in range(steps):
        theirs.step(closure_for(theirs, partial(loss, x)))
    twin = x.detach().clone().requires_grad_()
    ours = tls.LBFGS([frozen, twin])
    ours.load_state_dict(theirs.state_dict())
    for optimizer, point in ((ours, twin), (theirs, x)):
        optimizer.step(closure_for(optimizer, partial(loss, point)))
    assert_close(twin, x, 1e-12)
    assert ours.state[frozen]["n_iter"] == theirs.state[frozen]["n_iter"]
    with pytest.raises(ValueError, match="is for 7 unknowns"):
        tls.LBFGS([frozen, leaf([0.0], device)]).load_state_dict(theirs.state_dict())


@pytest.mark.parametrize(
    "method", [*METHODS.values(), partial(tls.GradientDescent, lr=0.1)], ids=[*METHODS, "fixed"]
)
@pytest.mark.parametrize("by_steps", [False, True])
@pytest.mark.parametrize(
    ("start", "target", "end"), [([0.5], [2], [1]), ([0.5] * 3, [2, 0.3, -1], [1, 0.3, 0])]
)
def test_a_closure_that_clamps(method, by_steps, start, target, end, device):
    x = leaf(start, device)
    optimizer = method([x])

    def loss():
        x.data.clamp_(0, 1)
        return (x - x.new_tensor(target)).square().sum()

    with pytest.warns(UserWarning, match="bounds") as caught:
        for _ in range(150 if by_steps else 1):
            (optimizer.step if by_steps else optimizer.solve)(closure_for(optimizer, loss))
    assert [warning.filename for warning in caught] == [__file__]
    assert optimizer.result.converged
    assert_close(x, end)


@pytest.mark.filterwarnings("ignore::torchopt_ls.ConvergenceWarning")
def test_a_closure_that_normalises_is_not_taken_for_one_that_clamps(device):
    x = leaf([0.6, 0.8], device)

    def loss():
        x.data /= x.data.norm()
        return -x[0]

    with pytest.warns(UserWarning, match="changes the parameters"):
        result = tls.LBFGS([x]).solve(loss)
    assert result.loss < -0.99


@the_eight
def test_an_infinite_tolerance_returns_at_once(method, device):
    x = leaf([0.1, 0.2], device)
    result = method([x], tolerance_grad=math.inf).solve(lambda: x.cos().sum())
    assert (result.converged, result.evaluations, x.tolist()) == (True, 1, [0.1, 0.2])
    assert method([x], tolerance_change=math.inf).solve(lambda: (x - 3).cosh().sum()).iterations == 1


@the_eight
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
@pytest.mark.filterwarnings("ignore:Sparse CSR")
def test_a_sparse_parameter_is_refused_unless_it_is_frozen(method, layout, device):
    sparse, x = torch.eye(2, device=device).to_sparse(layout=layout), leaf([0.0], device)
    optimizer = method([x, sparse])
    optimizer.solve(lambda: (x - 1).square().sum())
    assert_close(x, [1])
    sparse.requires_grad_()
    for attempt in (lambda: method([sparse]), lambda: optimizer.step(x.sum)):
        with pytest.raises(ValueError, match="params holds a sparse parameter"):
            attempt()


@the_eight
@pytest.mark.parametrize("setting", [{"betas": (0.9, 0.99)}, {"weight_decy": 1}, {"trust": 0.5}])
def test_a_setting_that_the_method_lacks_draws_one_warning(method, setting):
    groups = [{"params": [leaf([1.0], "cpu")], **setting} for _ in range(2)]
    with pytest.warns(UserWarning, match=f"'{next(iter(setting))}', which {method.__name__}") as caught:
        method(groups)
    assert [warning.filename for warning in caught] == [__file__]


@the_eight
def test_labels_in_a_group_draw_none(method, recwarn):
    method([{"params": [leaf([1.0], "cpu")], "name": "head", "layer": 3, "initial_lr": 1.0}])
    assert not recwarn
