"""Many small problems at once, beside a loop of SciPy's solvers and, if it is installed, optimistix."""

import importlib.util
import sys
from functools import partial

import numpy as np
import scipy.optimize
import torch

import torchopt_ls as tls

from .curves import CURVES, valley
from .harness import median_time, once
from .scaling import peak_of

# SciPy's loop runs on so many of the problems, and its time is scaled up.
LOOPED = 200
# A problem is solved if its loss is within this share of the best that any solver found.
SOLVED = 1e-6
HAS_OPTIMISTIX = importlib.util.find_spec("optimistix") is not None


def our_fits(curve, y, device, **options):
    t, start = (torch.tensor(values, dtype=torch.float64, device=device) for values in (curve.t, curve.start))

    def residuals(x, observed):
        return curve.model(x, t, torch) - observed

    return tls.least_squares(
        residuals, start[None], (y.to(device),), batch_dims=1, bounds=curve.bounds, **options
    )


def scipy_fits(curve, y):
    def fit(observed):
        return scipy.optimize.least_squares(
            lambda x: curve.model(x, curve.t, np) - observed,
            curve.start,
            lambda x: curve.jacobian(x, curve.t),
            curve.bounds,
        ).cost

    return np.array([fit(observed) for observed in y])


def optimistix_jobs(solve, solvers, data):
    """By name, compiled functions that give each problem's loss."""
    import jax

    jax.config.update("jax_enable_x64", True)
    data = jax.numpy.asarray(data)
    compiled = {name: jax.jit(jax.vmap(partial(solve, solver))) for name, solver in solvers.items()}
    return {name: lambda job=job: np.asarray(job(data)) for name, job in compiled.items()}


def optimistix_fits(curve, y):
    """It has no bounds."""
    import jax.numpy as jnp
    import optimistix

    def residuals(x, observed):
        return curve.model(x, curve.t, jnp) - observed

    def solve(solver, observed):
        x = optimistix.least_squares(residuals, solver, jnp.array(curve.start), observed, throw=False).value
        return (residuals(x, observed) ** 2).sum() / 2

    kinds = optimistix.LevenbergMarquardt, optimistix.Dogleg
    return optimistix_jobs(solve, {kind.__name__: kind(rtol=1e-4, atol=1e-6) for kind in kinds}, y)


def optimistix_valleys(starts):
    import optimistix

    def solve(solver, start):
        return valley(
            optimistix.minimise(lambda x, _: valley(x), solver, start, max_steps=2000, throw=False).value
        )

    return optimistix_jobs(solve, {"BFGS": optimistix.BFGS(rtol=1e-8, atol=1e-8)}, starts)


def report(title, ours, looped, peers, is_solved):
    """Each job returns losses. ``is_solved`` takes those, and the best that were found."""
    first, losses = once(ours)
    seconds = median_time(ours)
    loop_seconds, loop_losses = once(looped)
    count = len(loop_losses)
    loop_seconds *= len(losses) / count
    best = np.minimum(losses[:count], loop_losses)

    def solved(found):
        return f"{is_solved(found[:count], best).mean():.1%} solved"

    print(f"{title}: {seconds:.3g} s, first call {first:.3g} s, {solved(losses)}")
    print(f"  SciPy's loop {loop_seconds:.3g} s, {solved(loop_losses)}: {loop_seconds / seconds:.0f}x")
    for name, job in peers.items():
        peer_first, peer_losses = once(job)
        taken = median_time(job)
        print(
            f"  optimistix {name} {taken:.3g} s, first call {peer_first:.3g} s, "
            f"{solved(peer_losses)}: {taken / seconds:.1f}x",
            flush=True,
        )


def curves(options):
    count = 50 if options.quick else 10_000
    for name, curve in CURVES.items():
        y = curve.data(count)
        report(
            f"{count:,} fits of a {name}",
            lambda curve=curve, y=y: our_fits(curve, torch.from_numpy(y), options.device).loss.numpy(
                force=True
            ),
            partial(scipy_fits, curve, y[:LOOPED]),
            optimistix_fits(curve, y) if HAS_OPTIMISTIX and not options.quick else {},
            lambda losses, best: losses <= best * (1 + SOLVED),
        )


def valleys(options):
    """Either of the valley's two minima counts."""
    starts = np.random.default_rng(0).uniform(-2, 2, (10 if options.quick else 1000, 16))

    def looped():
        settings = {"method": "L-BFGS-B", "jac": scipy.optimize.rosen_der}
        return np.array([scipy.optimize.minimize(valley, start, **settings).fun for start in starts[:LOOPED]])

    report(
        f"{len(starts):,} starts of a Rosenbrock valley",
        lambda: tls.minimize(valley, torch.tensor(starts, device=options.device), batch_dims=1).loss.numpy(
            force=True
        ),
        looped,
        optimistix_valleys(starts) if HAS_OPTIMISTIX and not options.quick else {},
        lambda losses, best: (losses < SOLVED) | (abs(losses - 3.9866) < 1e-3),
    )


def growth(options):
    curve = CURVES["dose response"]
    for count in (100, 1000) if options.quick else (10**4, 10**5, 10**6):
        y = torch.from_numpy(curve.data(count))
        seconds = once(partial(our_fits, curve, y, options.device))[0]
        memory = ""
        if sys.platform == "linux":
            before, peak = peak_of(partial(our_fits, curve, y, options.device))
            memory = f", +{peak - before:.0f} MB"
        print(f"{count:,} fits: {seconds:.3g} s{memory}", flush=True)
    y = torch.from_numpy(curve.data(100 if options.quick else 10**4)).requires_grad_()
    forward, solution = once(partial(our_fits, curve, y, options.device, differentiable=True))
    print(f"With gradients: solve {forward:.3g} s, backward {once(solution.x.sum().backward)[0]:.3g} s")


def run(options):
    curves(options)
    valleys(options)
    growth(options)
