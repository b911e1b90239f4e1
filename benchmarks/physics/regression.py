"""The time to one loss on plain regression, beside torch-levenberg-marquardt."""

import math
import statistics
import time
from functools import partial

import torch

import torchopt_ls as tls

from .problems import Maker

SEEDS, LONGEST = 3, 20.0
# The hidden layers' width, the rows, and the mean square to reach.
CASES = [(20, 2000, 1e-7), (40, 1000, 1e-7)]


def ours(network, x, y):
    return partial(tls.LevenbergMarquardt(network.parameters()).step, lambda: network(x) - y)


def theirs(network, x, y, factor):
    import torch_levenberg_marquardt as tlm

    damping = tlm.damping.StandardDampingStrategy(dec_factor=1 / factor, inc_factor=factor, min_value=1e-16)
    module = tlm.training.LevenbergMarquardtModule(network, damping_strategy=damping, solve_method="cholesky")
    return partial(module.training_step, x, y)


def seconds_to(goal, method, width, rows, device, seed):
    torch.manual_seed(seed)
    make = Maker(device=device)
    network, x = make.network(2, width, width, 1), make.points(rows)
    y = torch.sin(4 * x[:, :1]) * torch.exp(x[:, 1:])
    step, start = method(network, x, y), time.perf_counter()
    while (network(x) - y).square().mean() > goal:
        if time.perf_counter() - start > LONGEST:
            return math.inf
        step()
    return time.perf_counter() - start


def run(options):
    for width, rows, goal in CASES:
        trial = partial(
            seconds_to, 1e-2 if options.quick else goal, width=width, rows=rows, device=options.device
        )
        own, *peers = (
            statistics.median(trial(method, seed=seed) for seed in range(SEEDS))
            for method in (ours, partial(theirs, factor=10), partial(theirs, factor=3))
        )
        print(f"2-{width}-{width}-1 on {rows:,} rows: {own:.2f} s, against {min(peers):.2f} s", flush=True)
