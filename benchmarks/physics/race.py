"""The error that each method reaches in the same time."""

import statistics
import time
import warnings
from functools import partial

import torch

import torchopt_ls as tls

from .problems import PROBLEMS, Maker

SEEDS = 3
# Past this many weights, the dense matrix of BFGS is too slow to compete.
LARGEST_FOR_BFGS = 5000


def levenberg_marquardt(task, **settings):
    return partial(tls.LevenbergMarquardt(task.parameters(), **settings).step, task.residuals)


def quasi_newton(task):
    parameters = task.parameters()
    if sum(parameter.numel() for parameter in parameters) > LARGEST_FOR_BFGS:
        return partial(tls.LBFGS(parameters).step, task.loss)
    return partial(tls.BFGS(parameters, update="ssbroyden", max_iter=20).step, task.loss)


def torch_lbfgs(task):
    tolerances = {"tolerance_grad": 0, "tolerance_change": 0}
    optimizer = torch.optim.LBFGS(task.parameters(), line_search_fn="strong_wolfe", **tolerances)

    def closure():
        optimizer.zero_grad()
        loss = task.loss()
        loss.backward()
        return loss

    return partial(optimizer.step, closure)


METHODS = {
    "LevenbergMarquardt": levenberg_marquardt,
    "quasi-Newton": quasi_newton,
    "torch's LBFGS": torch_lbfgs,
}


def error_after(seconds, method, build, maker, seed):
    torch.manual_seed(seed)
    task = build(maker)
    step = method(task)
    end = time.perf_counter() + seconds
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tls.ConvergenceWarning)
        while time.perf_counter() < end:
            step()
    return task.error()


def run(options, dtype=torch.float64):
    gains = {name: [] for name in list(METHODS)[1:]}
    for title, (build, seconds) in PROBLEMS.items():
        maker, seeds = Maker(dtype, options.device), range(1 if options.quick else SEEDS)
        trial = partial(error_after, 0.1 if options.quick else seconds, build=build, maker=maker)
        errors = {
            name: statistics.median(trial(method, seed=seed) for seed in seeds)
            for name, method in METHODS.items()
        }
        for name, ratios in gains.items():
            ratios.append(errors[name] / errors["LevenbergMarquardt"])
        weights = sum(parameter.numel() for parameter in build(maker).parameters())
        figures = "; ".join(f"{name} {error:.1e}" for name, error in errors.items())
        print(f"{title}, {weights:,} weights, {seconds} s: {figures}", flush=True)
    for name, ratios in gains.items():
        print(
            f"Below {name}: geometric mean {statistics.geometric_mean(ratios):.0f}, worst {min(ratios):.1f}"
        )
