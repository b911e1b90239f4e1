"""A network that solves -u'' = f on [-1, 1], by Levenberg-Marquardt and by torch's LBFGS in the same time.

It draws their errors against time in physics_informed.png.
"""

import argparse
import time
from math import pi

import torch
from matplotlib.figure import Figure
from torch import nn

import torchopt_ls as tls

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
options = parser.parse_args()

x = torch.linspace(-1, 1, 256, dtype=torch.float64)[:, None]
exact = torch.sin(pi * x) + torch.sin(4 * pi * x) / 2
source = pi**2 * (torch.sin(pi * x) + 8 * torch.sin(4 * pi * x))
x.requires_grad_()


def new_network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(1, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 1)).double()


def solution(network):
    return (1 - x**2) * network(x)  # zero at both ends by construction


def residuals(network):
    (slope,) = torch.autograd.grad(solution(network).sum(), x, create_graph=True)
    (bend,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
    return bend + source


def errors_by_time(network, step, goes_on):
    times, errors = [], []
    start = time.perf_counter()
    while not times or goes_on(times):
        step()
        times.append(time.perf_counter() - start)
        errors.append(((solution(network) - exact).norm() / exact.norm()).item())
    return times, errors


ours, steps = new_network(), 80 if options.quick else 400
optimizer = tls.LevenbergMarquardt(ours.parameters())
curves = {}
curves["LevenbergMarquardt"] = errors_by_time(
    ours, lambda: optimizer.step(lambda: residuals(ours)), lambda times: len(times) < steps
)

theirs, seconds = new_network(), curves["LevenbergMarquardt"][0][-1]
peer = torch.optim.LBFGS(
    theirs.parameters(), line_search_fn="strong_wolfe", tolerance_grad=0, tolerance_change=0
)


def closure():
    peer.zero_grad()
    loss = residuals(theirs).square().mean()
    loss.backward()
    return loss


curves["torch's LBFGS"] = errors_by_time(
    theirs, lambda: peer.step(closure), lambda times: times[-1] < seconds
)

figure = Figure(layout="constrained")
axes = figure.subplots(subplot_kw={"xlabel": "seconds", "ylabel": "relative error", "yscale": "log"})
for name, (times, errors) in curves.items():
    print(f"{name}: relative error {errors[-1]:.1e} after {times[-1]:.1f} s")
    axes.plot(times, errors, label=name)
axes.legend()
figure.savefig("physics_informed.png")
