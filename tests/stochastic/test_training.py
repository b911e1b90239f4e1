"""Accuracy and counted work on small networks."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler

import torchopt_ls as tls
from benchmarks.memory import TensorMemory

from ..accelerator import CARD, Accelerator
from ..minibatches import NETWORKS, Loop


def over(optimizer_class, **settings):
    return partial(tls.StochasticLineSearch, optimizer_class=optimizer_class, **settings)


def best_accuracy(optimizer_class, rates, steps=250, **loop):
    return max(Loop(partial(optimizer_class, lr=rate), **loop).run(steps).accuracy() for rate in rates)


@pytest.mark.parametrize("kind", NETWORKS)
@pytest.mark.parametrize("batch", [8, 128])
def test_it_is_as_accurate_as_a_tuned_adamw(kind, batch, device):
    settings = {"kind": kind, "batch": batch, "device": device}
    loop = Loop(tls.StochasticLineSearch, **settings).run(400)
    assert loop.accuracy() > best_accuracy(torch.optim.AdamW, (1e-3, 3e-3, 1e-2), 400, **settings) - 0.04
    assert loop.calls_a_step <= 1.5


def test_a_long_run_makes_few_trials():
    loop = Loop(tls.StochasticLineSearch, batch=32).run(640)
    before = loop.calls
    assert loop.run(320).calls - before <= 1.15 * 320


@pytest.mark.parametrize("seed", range(3))
def test_batches_of_one_do_not_kill_the_network(seed, device):
    assert Loop(tls.StochasticLineSearch, batch=1, seed=seed, device=device).run(1000).accuracy() > 0.6


@pytest.mark.parametrize(
    ("inner", "rates"),
    [
        (torch.optim.SGD, (0.03, 0.1, 0.3)),
        (partial(torch.optim.SGD, momentum=0.9), (0.01, 0.03, 0.1)),
        (torch.optim.RMSprop, (1e-3, 3e-3, 1e-2)),
    ],
    ids=["SGD", "momentum", "RMSprop"],
)
@pytest.mark.parametrize("batch", [8, 64])
def test_it_finds_the_rate_of_other_optimisers(inner, rates, batch, device):
    loop = Loop(over(inner), batch=batch, device=device).run()
    assert loop.accuracy() > best_accuracy(inner, rates, batch=batch, device=device) - 0.04


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="Muon came with torch 2.9")
def test_it_finds_the_rate_of_muon(device):
    def accuracy(make):
        return (
            Loop(lambda params: make([p for p in params if p.ndim == 2]), batch=32, device=device)
            .run()
            .accuracy()
        )

    tuned = max(accuracy(partial(torch.optim.Muon, lr=rate)) for rate in (3e-3, 1e-2, 3e-2))
    assert accuracy(over(torch.optim.Muon)) > tuned - 0.04


@pytest.mark.parametrize("make", [tls.StochasticLineSearch, over(torch.optim.SGD)], ids=["AdamW", "SGD"])
def test_clipping_in_the_closure(make, device):
    assert Loop(make, batch=50, clip=0.1, device=device).run().accuracy() > 0.88


@pytest.mark.parametrize("around_step", [False, True])
def test_bfloat16_autocast(around_step, device):
    loop = Loop(tls.StochasticLineSearch, batch=32, device=device)
    autocast = torch.autocast(device.type, torch.bfloat16)
    if around_step:
        autocast(loop.run)()
    else:  # the loss is then in bfloat16 too
        loop.network.forward = autocast(loop.network.forward)
        loop.run()
    assert loop.accuracy() > 0.89


@pytest.mark.parametrize(
    "schedule",
    [
        partial(lr_scheduler.CosineAnnealingLR, T_max=250),
        partial(lr_scheduler.OneCycleLR, max_lr=1.0, total_steps=251),
        partial(lr_scheduler.LambdaLR, lr_lambda=lambda step: min(1.0, step / 30)),
    ],
    ids=["cosine", "one cycle", "warm-up from 0"],
)
def test_it_trains_under_a_schedule(schedule, device):
    loop = Loop(tls.StochasticLineSearch, batch=32, device=device)
    assert loop.run(scheduler=schedule(loop.optimizer)).accuracy() > 0.89


@pytest.mark.parametrize("inner", [torch.optim.SparseAdam, torch.optim.SGD])
def test_sparse_gradients(inner, device):
    torch.manual_seed(0)
    table, truth = nn.Embedding(40, 3, sparse=True).to(device), torch.randn(40, 3).to(device)
    optimizer = tls.StochasticLineSearch(table.parameters(), optimizer_class=inner)
    for rows in torch.randint(40, (600, 8)).to(device):
        optimizer.step(lambda rows=rows: (table(rows) - truth[rows]).square().mean())
    assert (table.weight - truth).square().mean() < 0.01


def test_it_learns_new_labels_after_it_has_fitted_the_old(device):
    loop = Loop(partial(tls.StochasticLineSearch, weight_decay=0.0), batch=32, device=device)
    X, y = loop.X, loop.y
    loop.X, loop.y = X[:20].repeat(50, 1), y[:20].repeat(50)
    assert max(loop.run(1500).losses[-20:]) < 1e-3
    loop.X, loop.y = X, (y + 1) % 10
    assert loop.run(1000).accuracy() > 0.85


def test_it_holds_one_copy_of_the_parameters_more_than_adamw():
    def peak(make):
        torch.manual_seed(0)
        network = nn.Sequential(*(nn.Linear(100, 100) for _ in range(8)))
        optimizer = make(network.parameters())

        def closure():
            optimizer.zero_grad()
            loss = network(torch.randn(2, 100)).square().mean()
            loss.backward()
            return loss

        with TensorMemory() as memory:
            for _ in range(12):
                optimizer.step(closure)
        return memory.peak / sum(parameter.nbytes for parameter in network.parameters())

    assert peak(tls.StochasticLineSearch) <= peak(torch.optim.AdamW) + 1.01


def test_a_step_with_no_trial_reads_from_the_device_once():
    with Accelerator() as card:
        torch.manual_seed(0)
        weights = [torch.randn(5).to(CARD).requires_grad_() for _ in range(3)]
        optimizer = tls.StochasticLineSearch(weights, optimizer_class=torch.optim.SGD, foreach=False)
        waits = []
        for target in torch.randn(60, 5).to(CARD):
            card.reset()
            optimizer.step(lambda target=target: (sum(weights) - target).square().sum())
            if optimizer.result.evaluations == 1:
                waits.append(card.waits)
    assert len(waits) > 30
    assert set(waits) == {1}
