"""Is the verdict true? LBFGS at its defaults on CUTEst problems, each ending tested by a SciPy restart.

The restart is in float64, in units from the Hessian's diagonal. A run has *solved* its problem if
the restart gains little, and its verdict is *false* if it says that it converged and has not.
"""

import itertools
import json
import statistics
import warnings
import zlib

import numpy as np
import scipy.optimize
import torch

import torchopt_ls as tls

from .cutest_problems import load_problems

BUDGET = 1500
# The dtype, and the most orders of magnitude by which each parameter's unit is changed.
SETTINGS = {"float64": (np.float64, 0), "float32": (np.float32, 0), "float32, rescaled": (np.float32, 8)}
# A gain is little below this share of the loss, plus this much, plus the rounding of the parameters.
LITTLE = {np.float64: (1e-6, 1e-12), np.float32: (1e-3, 1e-6)}


def solve(problem, dtype, orders, method=tls.LBFGS, seed=0):
    random = np.random.default_rng([seed, zlib.crc32(problem.name.encode())])
    units = (10 ** random.uniform(-orders, orders, len(problem.start))).astype(dtype)
    x = torch.tensor(problem.start.astype(dtype) * units, requires_grad=True)

    def closure():
        loss, gradient = problem(x.detach().numpy() / units)
        x.grad = torch.from_numpy(gradient / units)
        return torch.tensor(loss)

    result = method([x]).solve(closure, max_eval=BUDGET)
    end = x.detach().double().numpy() / units
    return {
        "status": result.status.name,
        "converged": result.converged,
        "calls": result.evaluations,
        "loss": float(problem(end)[0]),
        "solved": is_minimum(problem, end, dtype),
    }


def is_minimum(problem, x, dtype):
    loss, gradient = problem(x)
    if not np.isfinite([loss, *gradient]).all():
        return False
    widths = 1e-7 * np.where(x != 0, np.abs(x), 1)
    nearby = np.array([problem(x + move)[1] for move in np.diag(widths)])
    curvatures = np.nan_to_num(np.abs((nearby - gradient).diagonal()) / widths)
    share, floor = LITTLE[dtype]
    little = share * abs(loss) + floor + curvatures @ (np.finfo(dtype).eps * x) ** 2
    units = np.minimum(np.sqrt(little / curvatures), (np.abs(x) + 1) / 100)

    def scaled(move):
        value, slopes = problem(x + units * move)
        return ((value - loss) / little, slopes * units / little) if np.isfinite(value) else (1e9, 0 * move)

    def stop_if_beaten(intermediate_result):
        if intermediate_result.fun < -1:
            raise StopIteration

    options = {"gtol": 1e-6, "maxiter": 200}
    best = scipy.optimize.minimize(scaled, 0 * x, jac=True, callback=stop_if_beaten, options=options)
    return bool(best.fun >= -1)


def report(title, runs):
    false = [name for name, run in runs.items() if run["converged"] and not run["solved"]]
    calls = [run["calls"] for run in runs.values()]
    print(
        f"{title}: {sum(run['solved'] for run in runs.values())} of {len(runs)} solved, in {sum(calls):,} "
        f"calls (geometric mean {statistics.geometric_mean(calls):.1f}); {len(false)} false verdicts",
        *false,
        flush=True,
    )


def run(options):
    problems = list(itertools.islice(load_problems(), 3 if options.quick else None))
    everything = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for title, (dtype, orders) in SETTINGS.items():
            everything[title] = {p.name: solve(p, dtype, orders, seed=options.seed or 0) for p in problems}
            report(title, everything[title])
    options.output.mkdir(parents=True, exist_ok=True)
    (options.output / "cutest.json").write_text(json.dumps(everything, indent=1))
