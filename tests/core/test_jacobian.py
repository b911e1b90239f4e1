"""The Jacobian by rows, against autograd's own."""

import gc
import weakref
from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchopt_ls as tls
from benchmarks.minibatch.tasks import perceptron
from benchmarks.physics.problems import laplacian, slopes
from torchopt_ls.core.jacobian.by_rows import RowJacobian
from torchopt_ls.core.jacobian.pattern import find_groups
from torchopt_ls.core.vector import FlatVector

from ..support import may_not_converge


class Fourier(nn.Module):
    def __init__(self):
        super().__init__()
        self.frequencies = nn.Parameter(torch.randn(2, 4))

    def forward(self, x):
        angles = x @ self.frequencies
        return torch.cat([angles.sin(), angles.cos()], dim=-1)


class LearntTanh(nn.Module):
    def __init__(self, shape=()):
        super().__init__()
        self.slope = nn.Parameter(torch.rand(shape))

    def forward(self, x):
        return torch.tanh(2 * self.slope.exp() * x)


def tanh_network(outputs=1):
    return perceptron(2, 8, 8, outputs, activation=nn.Tanh)


def around(*layers):
    return lambda: nn.Sequential(nn.Linear(2, 8), *(layer() for layer in layers), nn.Tanh(), nn.Linear(8, 1))


def tied():
    twice = nn.Linear(8, 8)
    return nn.Sequential(nn.Linear(2, 8), twice, nn.Tanh(), twice, nn.Tanh(), nn.Linear(8, 1))


def frozen():
    network = tanh_network()
    network[0].weight.requires_grad_(False)
    network[2].bias.requires_grad_(False)
    return network


NETWORKS = {
    "layer norm": around(partial(nn.LayerNorm, 8)),
    "learnt activations": around(LearntTanh, partial(LearntTanh, (8,)), partial(nn.PReLU, 8)),
    "weight norm": around(nn.Tanh, lambda: nn.utils.parametrizations.weight_norm(nn.Linear(8, 8))),
    "convolution": around(
        partial(nn.Unflatten, 1, (2, 4)), nn.Tanh, partial(nn.Conv1d, 2, 2, 3, padding="same"), nn.Flatten
    ),
    "convolution in 2-D": around(
        partial(nn.Unflatten, 1, (2, 2, 2)), partial(nn.Conv2d, 2, 8, 2, groups=2), nn.Flatten
    ),
    "Fourier features": lambda: nn.Sequential(Fourier(), perceptron(8, 8, 1, activation=nn.Tanh)),
    "tied": tied,
    "frozen": frozen,
}


def system(network, x, k):
    u, v, _ = network(x).split(1, dim=1)
    return torch.cat([slopes(u, x)[0] + k[0] * v, laplacian(v, x) * u, u - v], dim=1)


# Each is a function of a network with three outputs, its points, and three physical parameters.
CLOSURES = {
    "regression": lambda network, x, k: network(x) - 1,
    "a list": lambda network, x, k: [laplacian(network(x)[:, :1], x), network(x[:9] / 2)],
    "fourth order": lambda network, x, k: laplacian(laplacian(network(x)[:, :1], x), x),
    "a system": system,
    "periodic": lambda network, x, k: network(x + 1) - network(x.flip(0) - 1),
    "parameters": lambda network, x, k: k[0].exp() * slopes(network(x), x)[0] + x[:, :1] ** 2 / (2 + k[1]),
    "a parameter as input": lambda network, x, k: network(torch.cat([x[:, :1], k[:1].expand(len(x), 1)], 1)),
    "a prior": lambda network, x, k: [network(x) * k, k - 1],
    "neighbours": lambda network, x, k: network(x).diff(n=2, dim=0),
    "an integral": lambda network, x, k: [network(x), network(x).square().mean()],
    "a mask": lambda network, x, k: network(x)[x[:, 0] > -1],
    "an empty part": lambda network, x, k: [network(x), network(x[:0])],
    "a grid": lambda network, x, k: k * network(x.view(10, -1, 2)),
}


def flat(returned):
    return (
        torch.cat([part.flatten() for part in returned]) if isinstance(returned, list) else returned.flatten()
    )


def by_rows(call, parameters, finder=None):
    """The Jacobian, and autograd's. Where it is refused, the reason."""
    vector, finder, residuals = FlatVector(parameters), finder or RowJacobian(), call()
    with torch.no_grad():
        found = finder.attempt(call, residuals, vector, 32)
    if found is None:
        return finder.refusal, None
    seeds = torch.eye(len(residuals)).to(residuals)
    parts = torch.autograd.grad(residuals, vector.parameters, seeds, allow_unused=True, is_grads_batched=True)
    return found, vector.flatten(parts, (len(seeds),))


def points(device, dtype=torch.float64, count=80):
    torch.manual_seed(0)
    return torch.randn(count, 2, dtype=dtype).to(device).requires_grad_()


@pytest.mark.parametrize("name", CLOSURES)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_each_kind_of_closure(name, dtype, device):
    x = points(device, dtype)
    network, k = tanh_network(3).to(x), torch.rand(3).to(x).detach().requires_grad_()
    found, expected = by_rows(lambda: flat(CLOSURES[name](network, x, k)), [*network.parameters(), k])
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("name", NETWORKS)
def test_each_kind_of_layer(name, device):
    x = points(device)
    network = NETWORKS[name]().to(x)
    parameters = [parameter for parameter in network.parameters() if parameter.requires_grad]
    found, expected = by_rows(lambda: flat([laplacian(network(x), x), network(x[:5])]), parameters)
    torch.testing.assert_close(found, expected)


def test_the_traced_graph_is_freed(device):
    x, traced = points(device), []
    network = tanh_network().to(x)

    def call():
        hidden = network[:2](x)
        traced.append(weakref.ref(hidden))
        return flat(laplacian(network[2:](hidden), x))

    by_rows(call, network.parameters())
    gc.collect()
    assert [reference() for reference in traced] == [None, None]


def test_a_dependence_that_appears_later_is_found(device):
    x, finder = points(device), RowJacobian()
    network = tanh_network().to(x)
    for share in (0.0, 1.0):
        found, expected = by_rows(
            lambda share=share: flat(network(x) + share * network(x).roll(1)), network.parameters(), finder
        )
        torch.testing.assert_close(found, expected)


@pytest.mark.parametrize(
    ("layer", "words"),
    [(partial(nn.BatchNorm1d, 8), "batch normalisation"), (nn.Dropout, "random")],
    ids=["batch norm", "dropout"],
)
def test_what_cannot_be_done_by_rows_is_refused(layer, words, device):
    x = points(device)
    network = around(layer, partial(nn.Linear, 8, 8))().to(x)
    assert words in by_rows(lambda: flat(network(x)), network.parameters())[0]


@may_not_converge
@pytest.mark.parametrize("kind", ["batch norm", "torch.func"])
def test_a_costly_fallback_trains_and_says_why_once(kind, device):
    x = points(device, count=260).detach()
    middle = nn.BatchNorm1d(16) if kind == "batch norm" else nn.Identity()
    network = nn.Sequential(
        nn.Linear(2, 16), middle, nn.Tanh(), perceptron(16, 14, 1, activation=nn.Tanh)
    ).to(x)
    apply = network if kind == "batch norm" else torch.vmap(network)
    optimizer = tls.LevenbergMarquardt(network.parameters(), max_iter=4)
    with pytest.warns(UserWarning, match="260 backward passes") as caught:
        first = optimizer.step(lambda: apply(x) - x[:, :1].sin())
    assert len(caught) == 1
    assert optimizer.result.loss < first / 5


@pytest.mark.parametrize("method", [tls.LevenbergMarquardt, tls.GaussNewton])
def test_an_iteration_takes_a_few_backward_passes(method, device):
    x = points(device, count=300)
    network = tanh_network(3).to(x)
    optimizer = method(network.parameters())
    optimizer.step(lambda: network(x) - 1)
    with mock.patch.object(torch.autograd, "grad", wraps=torch.autograd.grad) as grad:
        optimizer.step(lambda: network(x) - 1)
    assert grad.call_count <= 5
    assert not any(call.kwargs.get("is_grads_batched") for call in grad.call_args_list)


@given(seed=st.integers(0, 1000), residuals=st.integers(1, 700), each=st.integers(0, 4))
def test_the_groups_cover_every_dependence_and_share_no_row(seed, residuals, each):
    generator = np.random.default_rng(seed)
    depends = np.zeros((50, residuals), dtype=bool)
    depends[np.arange(50)[:, None], generator.integers(residuals, size=(50, each))] = True
    covered = np.zeros_like(depends)
    for group in find_groups(lambda mask: depends[:, mask].any(axis=1), residuals, 50, 200):
        assert len(set(group.rows)) == len(group.rows)
        assert depends[:, np.unique(group.owners)].sum(axis=1).max() <= 1
        covered[group.rows, group.owners] = True
    assert covered[depends].all()
