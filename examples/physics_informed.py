"""A network that solves -u'' = f on [-1, 1], trained by self-scaled Broyden."""

import argparse
from math import pi

import torch
from torch import nn

import torchopt_ls as tls

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
options = parser.parse_args()

torch.manual_seed(0)
network = nn.Sequential(nn.Linear(1, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 1)).double()
x = torch.linspace(-1, 1, 128, dtype=torch.float64)[:, None]
exact = torch.sin(pi * x) + torch.sin(4 * pi * x) / 2
source = pi**2 * (torch.sin(pi * x) + 8 * torch.sin(4 * pi * x))
x.requires_grad_()


def u():
    return (1 - x**2) * network(x)  # zero at both ends by construction


def loss():
    (slope,) = torch.autograd.grad(u().sum(), x, create_graph=True)
    (bend,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
    return (bend + source).square().mean()


optimizer = tls.BFGS(network.parameters(), update="ssbroyden", max_iter=60 if options.quick else 500)
for _ in range(4):
    optimizer.step(loss)
    print(f"loss {optimizer.result.loss:.1e}, relative error {(u() - exact).norm() / exact.norm():.1e}")
