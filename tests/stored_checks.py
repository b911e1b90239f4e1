"""The runs behind tests/format1/checks.pt and checks.pkl: optimisers saved during their convergence check.

`python -m tests.stored_checks FOLDER` saves today's.
"""

import pickle
import sys
from functools import partial
from pathlib import Path

import torch

import torchopt_ls as tls

from .support import METHODS, leaf


def decay(x):
    t = torch.linspace(0, 3e5, 20, dtype=x.dtype, device=x.device)
    return x[0] * (-x[1] * t).exp() - 5000 * (-1e-5 * t).exp()


def offset_squares(x):
    return torch.cat([x - x.new_tensor([1.0, 2.0]), (x.sum() - 6).view(1)])


# The residuals, the start, the dtype and the minimiser.
PROBLEMS = {
    "decay": (decay, [4000, 1.5e-5], torch.float32, [5000, 1e-5]),
    "squares": (offset_squares, [0.3, -0.7], torch.float64, [2, 3]),
}
OPTIMISERS = {**METHODS, "GaussNewton": tls.GaussNewton, "LevenbergMarquardt": tls.LevenbergMarquardt}
MOST_STEPS = 3000


def closure_of(method, problem, x):
    residuals = PROBLEMS[problem][0]
    if method in ("GaussNewton", "LevenbergMarquardt"):
        return partial(residuals, x)
    return lambda: residuals(x).square().sum()


def fresh(method, problem, values=None):
    _, start, dtype, _ = PROBLEMS[problem]
    x = leaf(start if values is None else values, "cpu", dtype)
    return x, OPTIMISERS[method]([x], max_eval=3, max_iter=20)


def stage_of(optimizer):
    """How far the check has come, as release 0.2 records it."""
    seen = optimizer.global_state["seen"]
    calls = len(seen.get("journals", {}).get("verdict", ()))
    if optimizer.result.converged:
        return "ended"
    if calls:
        return "late" if calls > 6 else "early"
    return "flat" if "window" in seen else None


def snapshots(method, problem):
    """The parameters, state and pickle when the run first comes to each stage."""
    x, optimizer = fresh(method, problem)
    found = {}
    for _ in range(MOST_STEPS):
        optimizer.step(closure_of(method, problem, x))
        stage = stage_of(optimizer)
        if stage and stage not in found:
            found[stage] = x.tolist(), optimizer.state_dict(), pickle.dumps((x, optimizer))
        if stage == "ended":
            return found
    return {}


if __name__ == "__main__":
    states, pickles = {}, {}
    for method in OPTIMISERS:
        for problem in PROBLEMS:
            for stage, (values, state, pickled) in snapshots(method, problem).items():
                states[f"{method} {problem} {stage}"] = {"x": values, "optimizer": state}
                pickles[f"{method} {problem} {stage}"] = pickled
    torch.save(states, Path(sys.argv[1]) / "checks.pt")
    (Path(sys.argv[1]) / "checks.pkl").write_bytes(pickle.dumps(pickles))
