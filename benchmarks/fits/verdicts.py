"""Judges every ending of batches of realistic fits, and times them beside a loop of SciPy's solvers."""

import warnings
from dataclasses import dataclass

import numpy as np
import torch

import torchopt_ls as tls

from ..harness import median_time, once
from .families import FAMILIES
from .judge import MUCH, NOTHING, Fit, gain_nearby

PROBLEMS = 20_000


def drawn(name, count, dtype, seed):
    return FAMILIES[name].draw(np.random.default_rng(seed), count).rounded(dtype)


def solved(name, draw, dtype, device="cpu", **options):
    """A batch, or one problem if ``draw`` is one row."""
    family = FAMILIES[name]
    t, y, start, lower, upper = (
        torch.tensor(values, dtype=getattr(torch, dtype), device=device)
        for values in (draw.t, draw.y, draw.start, draw.lower, draw.upper)
    )

    def function(x, t, y):
        terms = family.terms(x, t, y, torch)
        return terms if family.squares else terms.sum()

    solve = tls.least_squares if family.squares else tls.minimize
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tls.ConvergenceWarning)
        return solve(function, start, (t, y), batch_dims=start.ndim - 1, bounds=(lower, upper), **options)


@dataclass(frozen=True)
class Judged:
    """The places of the problems that were wrongly called converged, and wrongly called failed."""

    false_convergences: np.ndarray
    false_failures: np.ndarray
    gains: np.ndarray


def judged(name, draw, dtype, solution):
    answers = solution.x.double().numpy(force=True).clip(draw.lower, draw.upper)
    gains = np.array([gain_nearby(FAMILIES[name], draw.row(place), x) for place, x in enumerate(answers)])
    converged = solution.converged.numpy(force=True)
    return Judged(
        np.flatnonzero(converged & (gains > MUCH[dtype])),
        np.flatnonzero(~converged & (gains <= NOTHING[dtype])),
        gains,
    )


def slowest_over_alone(name, draw, dtype, solution):
    """The calls of the slowest converged problem, and those of one of the optimisers on that problem."""
    calls = [solution[place].evaluations * bool(done) for place, done in enumerate(solution.converged)]
    place = int(np.argmax(calls))
    return calls[place], solved(name, draw.row(place), dtype)[()].evaluations


def scipy_loop(name, draw):
    """At SciPy's default tolerances, with exact derivatives, and in units that it needs to be told."""
    with np.errstate(all="ignore"):
        for place in range(len(draw.start)):
            problem = draw.row(place)
            Fit(FAMILIES[name], problem).restart(problem.start, problem.lower, problem.upper)


def run(options):
    count = 10 if options.quick else -(-PROBLEMS // len(FAMILIES))
    for dtype in ("float64", "float32"):
        for name in FAMILIES:
            draw = drawn(name, count, dtype, options.seed or 0)
            solution = solved(name, draw, dtype, options.device)
            seconds = median_time(lambda: solved(name, draw, dtype, options.device))  # noqa: B023
            loop_seconds = once(lambda: scipy_loop(name, draw))[0]  # noqa: B023
            found = judged(name, draw, dtype, solution)
            slowest, alone = slowest_over_alone(name, draw, dtype, solution)
            print(
                f"{count:,} {name} in {dtype}: {len(found.false_convergences)} falsely converged, "
                f"{len(found.false_failures)} falsely failed, {int((~solution.converged).sum())} failed; "
                f"slowest {slowest} calls, {alone} alone; "
                f"{seconds:.3g} s, SciPy's loop {loop_seconds:.3g} s: {loop_seconds / seconds:.1f}x",
                flush=True,
            )
