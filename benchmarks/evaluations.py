"""Closure calls to a given accuracy, beside SciPy, on the classic and the bounded problems."""

import math
import statistics
import warnings

import numpy as np
import scipy.optimize
import torch

import torchopt_ls as tls

from .classic import PROBLEMS

# A run has arrived when this share of the first gap to the best loss is left.
ACCURACY = 1e-10
BUDGET = 5000


def our_losses(method, loss, start, **settings):
    x = torch.tensor(start, dtype=torch.float64, requires_grad=True)
    losses = []

    def closure():
        value = loss(x)
        losses.append(value.item())
        return value

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tls.ConvergenceWarning)
        method([x], **settings).solve(closure, max_eval=BUDGET)
    return losses


def scipy_losses(method, loss, start, bounds=None, **options):
    losses = []

    def value_and_gradient(values):
        x = torch.tensor(values, requires_grad=True)
        value = loss(x)
        losses.append(value.item())
        return losses[-1], torch.autograd.grad(value, x)[0].numpy()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        options = {"gtol": 0, "maxiter": BUDGET, **options}
        scipy.optimize.minimize(
            value_and_gradient, np.array(start), jac=True, method=method, bounds=bounds, options=options
        )
    return losses


def calls_to_arrive(ours, theirs):
    """Each run's calls to the common accuracy, or ``None`` where it never got there."""
    best = np.nanmin(ours + theirs)
    target = best + ACCURACY * (ours[0] - best) + 1e-14 * abs(best)
    return [next((i + 1 for i, value in enumerate(run) if value <= target), None) for run in (ours, theirs)]


def box_around(problem):
    """Bounds that hold the start and cut every other entry off from its optimum."""
    x = torch.tensor(problem.start, dtype=torch.float64, requires_grad=True)
    tls.BFGS([x]).solve(lambda: problem.loss(x))
    start, end = np.array(problem.start), x.detach().numpy()
    edge = start + np.where(np.arange(len(start)) % 2, 2.0, 0.7) * (end - start)
    behind = start - 0.5 * (end - start)
    return np.minimum(edge, behind), np.maximum(edge, behind)


def bounded_runs(problem):
    low, high = box_around(problem)
    bounds = scipy.optimize.Bounds(low, high)
    ours = our_losses(tls.LBFGS, problem.loss, problem.start, bounds=bounds)
    return ours, scipy_losses("L-BFGS-B", problem.loss, problem.start, bounds, ftol=0, maxcor=100)


def unbounded_runs(method, peer, **options):
    return lambda p: (our_losses(method, p.loss, p.start), scipy_losses(peer, p.loss, p.start, **options))


COMPARISONS = {
    "LBFGS / L-BFGS-B, history 10 (its default)": unbounded_runs(tls.LBFGS, "L-BFGS-B", ftol=0),
    "LBFGS / L-BFGS-B, history 100": unbounded_runs(tls.LBFGS, "L-BFGS-B", ftol=0, maxcor=100),
    "BFGS / SciPy's BFGS": unbounded_runs(tls.BFGS, "BFGS"),
    "LBFGS with bounds / L-BFGS-B, history 100": bounded_runs,
}


def run(options):
    problems = PROBLEMS[:4] if options.quick else PROBLEMS
    for title, runs in COMPARISONS.items():
        counts = [calls_to_arrive(*runs(problem)) for problem in problems]
        both = [pair for pair in counts if all(pair)]
        mean = math.exp(statistics.mean(math.log(ours / theirs) for ours, theirs in both))
        ours, theirs = (sum(pair[side] is not None for pair in counts) for side in (0, 1))
        totals = " against ".join(str(sum(pair[side] for pair in both)) for side in (0, 1))
        print(
            f"{title}: {mean:.2f} times the calls (geometric mean of {len(both)}; {totals} in all). "
            f"Of {len(counts)}, ours arrived on {ours} and SciPy on {theirs}."
        )
