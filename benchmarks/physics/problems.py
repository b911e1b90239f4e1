"""Networks that solve equations whose solutions are known. Every domain is the square [-1, 1]^2."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from math import pi

import numpy as np
import torch
from torch import nn

from ..minibatch.tasks import perceptron


@dataclass
class Task:
    network: nn.Module
    residuals: Callable  # returns a list of tensors
    exact: Callable
    extra: tuple = ()  # parameters beside the network

    def parameters(self):
        return [*self.network.parameters(), *self.extra]

    def loss(self):
        return sum(part.square().sum() for part in self.residuals()) / 2

    @torch.no_grad()
    def error(self):
        """The relative error in the 2-norm, on a grid that training has not seen."""
        like = self.parameters()[0]
        axis = torch.linspace(-1, 1, 61, dtype=torch.float64)
        grid = torch.cartesian_prod(axis, axis)
        exact = self.exact(grid)
        return ((self.network(grid.to(like)).cpu() - exact).norm() / exact.norm()).item()


@dataclass
class Maker:
    """Draws in float64 on the CPU, so that a seed gives the same problem in every dtype."""

    dtype: torch.dtype = torch.float64
    device: object = "cpu"

    def network(self, *sizes):
        return perceptron(*sizes, activation=nn.Tanh).to(self.device, self.dtype)

    def points(self, count, axis=None, value=None):
        """Random points; with ``axis``, on the side where that coordinate is ``value``."""
        points = 2 * torch.rand(count, 2, dtype=torch.float64) - 1
        if axis is not None:
            points[:, axis] = value
        return points.to(self.device, self.dtype)

    def edge(self, count):
        return torch.cat([self.points(count // 4, axis, value) for axis in (0, 1) for value in (-1, 1)])


def slopes(u, x):
    """The derivatives of a column by each coordinate."""
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0].split(1, dim=1)


def laplacian(u, x):
    return sum(slopes(slope, x)[axis] for axis, slope in enumerate(slopes(u, x)))


def mean_squares(*parts):
    """Scaled so that each part adds its mean square to the loss."""
    return [part / math.sqrt(len(part)) for part in parts]


def regression(make):
    def exact(x):
        return torch.sin(4 * x[:, :1]) * torch.exp(x[:, 1:]) + torch.exp(-8 * x.square().sum(1, keepdim=True))

    network, x = make.network(2, 20, 20, 1), make.points(2000)
    y = exact(x)
    return Task(network, lambda: mean_squares(network(x) - y), exact)


def helmholtz(make, width=20, waves=3, points=1000):
    def exact(x):
        return torch.sin(pi * x[:, :1]) * torch.sin(waves * pi * x[:, 1:])

    network = make.network(2, width, width, width, 1)
    x, edge = make.points(points).requires_grad_(), make.edge(200)
    source = (1 - (1 + waves**2) * pi**2) * exact(x.detach())

    def residuals():
        u = network(x)
        return mean_squares(laplacian(u, x) + u - source, network(edge))

    return Task(network, residuals, exact)


def burgers(make, viscosity=0.05):
    """Time runs from 0 to 1 along the second axis. The reference is Cole and Hopf's integral."""

    def exact(x):
        nodes, weights = map(torch.from_numpy, np.polynomial.hermite.hermgauss(100))
        origin = x[:, :1] - (2 * viscosity * (x[:, 1:] + 1)).sqrt() * nodes
        kernel = weights * torch.exp(-torch.cos(pi * origin) / (2 * pi * viscosity))
        return -(kernel * torch.sin(pi * origin)).sum(1, keepdim=True) / kernel.sum(1, keepdim=True)

    network, x = make.network(2, 20, 20, 20, 20, 1), make.points(1500).requires_grad_()
    start, sides = make.points(100, 1, -1), torch.cat([make.points(50, 0, -1), make.points(50, 0, 1)])

    def residuals():
        u = network(x)
        u_x, u_t = slopes(u, x)
        equation = 2 * u_t + u * u_x - viscosity * slopes(u_x, x)[0]
        return mean_squares(equation, network(start) + torch.sin(pi * start[:, :1]), network(sides))

    return Task(network, residuals, exact)


def kovasznay(make, reynolds=40):
    """A steady solution of the Navier-Stokes equations: two velocities and the pressure."""
    decay = reynolds / 2 - math.sqrt(reynolds**2 / 4 + 4 * pi**2)

    def exact(x):
        size, angle = torch.exp(decay * x[:, :1]), 2 * pi * x[:, 1:]
        return torch.cat(
            [1 - size * angle.cos(), decay / (2 * pi) * size * angle.sin(), (1 - size**2) / 2], 1
        )

    network, x, edge = make.network(2, 24, 24, 24, 3), make.points(400).requires_grad_(), make.edge(120)

    def residuals():
        u, v, p = network(x).split(1, dim=1)
        (u_x, u_y), (v_x, v_y), (p_x, p_y) = slopes(u, x), slopes(v, x), slopes(p, x)
        along = u * u_x + v * u_y + p_x - (slopes(u_x, x)[0] + slopes(u_y, x)[1]) / reynolds
        across = u * v_x + v * v_y + p_y - (slopes(v_x, x)[0] + slopes(v_y, x)[1]) / reynolds
        return mean_squares(along, across, u_x + v_y, network(edge) - exact(edge))

    return Task(network, residuals, exact)


def inverse_transport(make):
    """The speed and the diffusivity are unknown, the boundary is periodic, and 100 values are observed."""

    def exact(x):
        time = x[:, 1:] + 1
        return torch.exp(-0.05 * pi**2 * time) * torch.sin(pi * (x[:, :1] - 0.7 * time))

    network, x = make.network(2, 32, 32, 32, 1), make.points(700).requires_grad_()
    seen, start, left = make.points(100), make.points(60, 1, -1), make.points(60, 0, -1)
    right = left * left.new_tensor([-1, 1])
    speed, log_diffusivity = (x.new_zeros(()).requires_grad_() for _ in range(2))

    def residuals():
        u_x, u_t = slopes(network(x), x)
        equation = u_t + speed * u_x - log_diffusivity.exp() * slopes(u_x, x)[0]
        known = network(seen) - exact(seen), network(start) - exact(start)
        return mean_squares(equation, network(left) - network(right), *known)

    return Task(network, residuals, exact, (speed, log_diffusivity))


# With the seconds that each method gets.
PROBLEMS = {
    "Regression": (regression, 10),
    "Helmholtz": (helmholtz, 15),
    "Burgers": (burgers, 20),
    "Navier-Stokes": (kovasznay, 20),
    "Inverse transport": (inverse_transport, 10),
    "Wide Helmholtz": (lambda make: helmholtz(make, width=96, waves=2, points=500), 40),
}
