import copy
import io
import math
import pickle
import random
from functools import partial

import numpy as np
import pytest
import torch

import torchopt_ls as tls

from ..minibatches import Loop
from ..support import assert_close, leaf


def rates_of(loop, steps):
    records = []
    loop.optimizer.callbacks.append(records.append)
    loop.run(steps)
    return [record.step_size for record in records]


def plain(state):
    return repr(torch.utils._pytree.tree_map_only(torch.Tensor, torch.Tensor.tolist, state))


@pytest.mark.parametrize(
    "inner", [partial(torch.optim.AdamW, weight_decay=0.3), partial(torch.optim.SGD, momentum=0.9)]
)
def test_the_iterates_are_the_inner_optimisers_at_the_reported_rates(inner, device):
    ours = Loop(partial(tls.StochasticLineSearch, optimizer_class=inner), batch=32, device=device)
    theirs = Loop(partial(inner, lr=1.0), batch=32, device=device)
    for rate in rates_of(ours, 30):
        theirs.optimizer.param_groups[0]["lr"] = rate
        theirs.run(1)
    assert_close(ours.vector(), theirs.vector(), 2e-3)
    assert_close(ours.losses, theirs.losses, 2e-3)


def test_a_closure_need_not_call_backward(device):
    def path(backward):
        x = leaf([1.0, -2.0], device)
        optimizer = tls.StochasticLineSearch([x])

        def closure():
            loss = (x - step % 3).cosh().sum()
            if backward:
                loss.backward()
            return loss

        for step in range(30):
            at_entry = (x - step % 3).cosh().sum().item()
            assert optimizer.step(closure).item() == at_entry
        return x

    assert torch.equal(path(True), path(False))


def test_groups_move_in_the_ratio_of_their_lr(device):
    x, y, z = (leaf([1.0], device) for _ in range(3))
    groups = [{"params": [x]}, {"params": [y], "lr": 0.1}, {"params": [z], "lr": 0.0}]
    tls.StochasticLineSearch(groups, weight_decay=0.0).step(lambda: (x * x + y * y + z * z).sum())
    assert 1 - y.item() == pytest.approx((1 - x.item()) / 10)
    assert x.item() < z.item() == 1


@pytest.mark.parametrize("steps_before", [20, 21, 22, 23])
def test_lr_scales_a_step_with_or_without_a_trial(steps_before, device):
    def move(lr):
        loop = Loop(tls.StochasticLineSearch, device=device).run(steps_before)
        loop.optimizer.param_groups[0]["lr"], before = lr, loop.vector()
        return loop.run(1).vector() - before

    assert_close(move(0.25), move(1.0) / 4, 1e-6)
    assert not move(0.0).any()


@pytest.mark.parametrize("steps_before", [0, 1, 37])
@pytest.mark.parametrize("by", ["state_dict", "pickle"])
def test_it_resumes_bit_for_bit(steps_before, by, device):
    whole = Loop(tls.StochasticLineSearch, "dropout", device=device).run(steps_before + 30)
    loop = Loop(tls.StochasticLineSearch, "dropout", device=device).run(steps_before)
    if by == "pickle":
        loop.network, loop.optimizer = pickle.loads(pickle.dumps((loop.network, loop.optimizer)))
    else:
        torch.save(loop.optimizer.state_dict(), file := io.BytesIO())
        loop.optimizer = tls.StochasticLineSearch(loop.network.parameters())
        loop.optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(loop.run(30).vector(), whole.vector())


def test_the_state_of_another_inner_optimiser_is_refused():
    state = Loop(tls.StochasticLineSearch).run(2).optimizer.state_dict()
    other = Loop(partial(tls.StochasticLineSearch, optimizer_class=torch.optim.SGD))
    with pytest.raises(ValueError, match=r"over AdamW, and cannot be loaded into .* over SGD"):
        other.optimizer.load_state_dict(state)


@pytest.mark.parametrize("steps_before", [0, 30])
@pytest.mark.parametrize(
    "spoilt",
    [
        lambda p: p.sum() * math.nan,
        lambda p: p.sum() + math.inf,
        lambda p: (0 * p).sqrt().sum(),
        lambda p: math.nan,
    ],
    ids=["NaN", "infinite", "NaN gradient", "no graph"],
)
def test_a_batch_that_is_not_finite_is_skipped(steps_before, spoilt, device):
    loop = Loop(tls.StochasticLineSearch, device=device).run(steps_before)
    before, state = loop.vector(), loop.optimizer.state_dict()
    with pytest.warns(tls.ConvergenceWarning, match="skipped"):
        loop.optimizer.step(lambda: spoilt(loop.network[0].bias))
    assert torch.equal(loop.vector(), before)
    assert plain(loop.optimizer.state_dict()) == plain(state)
    assert torch.equal(
        loop.run(9).vector(), Loop(tls.StochasticLineSearch, device=device).run(steps_before + 9).vector()
    )


def test_trials_see_the_same_draws_and_leave_every_stream_alone():
    def draws(make):
        for seed in (torch.manual_seed, np.random.seed, random.seed):
            seed(0)
        x, seen = leaf([3.0], "cpu"), []
        optimizer = make([x])

        def closure():
            seen.append((torch.rand(()).item(), np.random.rand(), random.random()))
            return (x - sum(seen[-1])).square().sum()

        for _ in range(60):
            optimizer.step(closure) if make is tls.StochasticLineSearch else closure()
        return list(dict.fromkeys(seen))

    assert draws(tls.StochasticLineSearch) == draws(torch.optim.AdamW)


def test_an_exception_in_a_trial_leaves_the_parameters():
    loop = Loop(tls.StochasticLineSearch).run(1)
    before, closure, calls = loop.vector(), loop.next_closure(), loop.calls

    def interrupted():
        if loop.calls > calls:
            raise KeyboardInterrupt
        return closure()

    with pytest.raises(KeyboardInterrupt):
        loop.optimizer.step(interrupted)
    assert torch.equal(loop.vector(), before)


def test_it_maximises(device):
    x = leaf([0.0], device)
    optimizer = tls.StochasticLineSearch([x], maximize=True, weight_decay=0.0)
    for _ in range(200):
        optimizer.step(lambda: -(x - 2).square().sum())
    assert x.item() == pytest.approx(2, abs=0.01)


def test_a_copy_trains_its_own_parameters():
    loop = Loop(tls.StochasticLineSearch).run(5)
    before, twin = loop.vector(), copy.deepcopy(loop)
    assert not torch.equal(twin.run(3).vector(), before)
    assert torch.equal(loop.vector(), before)


@pytest.mark.parametrize(
    ("settings", "error", "words"),
    [
        ({"optimizer_class": "adam"}, TypeError, "optimizer_class must be a class"),
        ({"optimizer_class": torch.nn.Linear}, TypeError, "optimizer_class must be a class"),
        ({"optimizer_class": torch.optim.LBFGS}, ValueError, "needs a closure"),
        ({"optimizer_class": tls.LBFGS}, ValueError, "needs a closure"),
        ({"momentum": 0.9}, TypeError, "AdamW got an unexpected keyword argument 'momentum'"),
        ({"weight_decay": -1.0}, ValueError, "weight_decay"),
        ({"lr": -1.0}, ValueError, "lr"),
        ({"lr": math.nan}, ValueError, "lr"),
        ({"callbacks": [1]}, TypeError, "callbacks"),
    ],
)
def test_a_bad_setting_is_named(settings, error, words):
    with pytest.raises(error, match=words):
        tls.StochasticLineSearch([leaf([1.0], "cpu")], **settings)


def test_an_lr_that_was_meant_as_a_learning_rate_draws_a_warning():
    with pytest.warns(UserWarning, match="should be near 1"):
        tls.StochasticLineSearch([leaf([1.0], "cpu")], lr=1e-3)


def test_a_setting_that_the_inner_optimiser_lacks_draws_a_warning():
    with pytest.warns(UserWarning, match="'momentum', which AdamW does not use"):
        tls.StochasticLineSearch([{"params": [leaf([1.0], "cpu")], "momentum": 0.9, "name": "head"}])


def test_closures_that_cannot_work_are_explained():
    x, generator = leaf([1.0], "cpu"), torch.Generator().manual_seed(0)
    with pytest.raises(ValueError, match="needs a closure"):
        tls.StochasticLineSearch([x]).step()
    with pytest.raises(ValueError, match="no gradient"):
        tls.StochasticLineSearch([x]).step(lambda: x.detach().sum())
    loss = x.square().sum()
    with pytest.raises(ValueError, match="computed outside it"):
        tls.StochasticLineSearch([x]).step(lambda: loss)
    with pytest.warns(tls.ConvergenceWarning, match="Draw the batch"):
        tls.StochasticLineSearch([x]).step(lambda: (x - torch.randn(1, generator=generator)).square().sum())
