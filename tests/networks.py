"""Small seeded networks and energies, of the kinds that training loops have."""

import itertools
from dataclasses import dataclass
from functools import cache

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss


@dataclass
class Task:
    """A network, its training rows and its held-out rows. It counts the calls of its loss."""

    network: nn.Module
    train: tuple
    test: tuple
    decay: float = 0.0
    calls: int = 0

    def loss(self):
        self.calls += 1
        X, y = self.train
        loss = (mse_loss if y.is_floating_point() else cross_entropy)(self.network(X), y)
        if self.decay:
            loss = loss + self.decay * sum(p.square().sum() for p in self.network.parameters())
        return loss

    @torch.no_grad()
    def held_out(self):
        """The accuracy of a classifier, or the share of the variance that a regression explains."""
        X, y = self.test
        if y.is_floating_point():
            return 1 - (mse_loss(self.network(X), y) / y.var()).item()
        return (self.network(X).argmax(dim=1) == y).double().mean().item()

    def vector(self):
        return nn.utils.parameters_to_vector(self.network.parameters()).detach()


def perceptron(sizes, activation, device, dtype, seed):
    torch.manual_seed(seed)
    inputs, hidden, outputs = sizes
    return nn.Sequential(nn.Linear(inputs, hidden), activation(), nn.Linear(hidden, outputs)).to(
        device, dtype
    )


@cache
def _digits():
    X, y = load_digits(return_X_y=True)
    return torch.from_numpy(X / 16), torch.from_numpy(y)


def digits(activation, device, dtype, seed=0):
    """The network can fit all 300 training rows, so its loss has no minimum."""
    X, y = _digits()
    X = X.to(device, dtype)
    y = y.to(device)
    network = perceptron((64, 24, 10), activation, device, dtype, seed)
    return Task(network, (X[:300], y[:300]), (X[300:], y[300:]))


def sine(activation, device, dtype, seed=0):
    network = perceptron((1, 12, 1), activation, device, dtype, seed)
    x = torch.linspace(-2, 2, 100, dtype=dtype)[:, None]
    y = torch.sin(3 * x) + 0.1 * torch.randn_like(x)
    between = ((x[1:] + x[:-1]) / 2).to(device)
    return Task(network, (x.to(device), y.to(device)), (between, torch.sin(3 * between)))


def random_rows(activation, device, dtype, seed=0, hidden=300):
    network = perceptron((20, hidden, 3), activation, device, dtype, seed)
    rows = torch.randn(64, 20, dtype=dtype).to(device), torch.randn(64, 3, dtype=dtype).to(device)
    return Task(network, rows, rows)


def poisson(device, seed, width):
    """A float32 network, and the squared residual of -u'' = f for u = sin(pi x) + sin(4 pi x) / 2."""
    torch.manual_seed(seed)
    layers = nn.Linear(1, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1)
    network = nn.Sequential(*layers).to(device)
    x = torch.linspace(-1, 1, 128, device=device)[:, None]
    source = torch.pi**2 * (torch.sin(torch.pi * x) + 8 * torch.sin(4 * torch.pi * x))
    x.requires_grad_()

    def loss():
        (slope,) = torch.autograd.grad(((1 - x**2) * network(x)).sum(), x, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
        return (bend + source).square().mean()

    return network, loss


def atoms(device, dtype, seed):
    torch.manual_seed(seed)
    grid = 1.12 * torch.tensor(list(itertools.product(range(3), repeat=3)), dtype=dtype)
    return (grid + 0.06 * torch.randn_like(grid)).to(device).requires_grad_()


def cut_off_energy(positions, shifted=False):
    """Lennard-Jones pairs within a distance of 2. Unless it is shifted, a pair's energy jumps there."""

    def pair(r):
        return 4 * (r**-12 - r**-6)

    r = torch.pdist(positions)
    return (pair(r[r < 2]) - (pair(2.0) if shifted else 0)).sum()
