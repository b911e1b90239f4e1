"""The optimisers themselves: L-BFGS's own time, a physics-informed network, mini-batches, logging."""

import math
import statistics
import tempfile
import time
import warnings

import torch

import torchopt_ls as tls

from .classic import PROBLEMS

TORCH_SETTINGS = {
    "max_eval": 10**9,
    "tolerance_grad": 0,
    "tolerance_change": 0,
    "line_search_fn": "strong_wolfe",
}


def clock(device):
    if torch.device(device).type == "cuda":
        torch.cuda.synchronize()
    return time.perf_counter()


def own_time(make, size, history, device, iterations):
    """Seconds for each iteration outside the closure, once the history is full."""
    curvatures = torch.logspace(0, 6, size, dtype=torch.float64, device=device)
    x = torch.ones_like(curvatures, requires_grad=True)
    optimizer = make([x], max_iter=history + 1, history_size=history)
    inside = 0.0

    def closure():
        nonlocal inside
        start = clock(device)
        x.grad = curvatures * x.detach()
        loss = x.grad.dot(x.detach()) / 2
        inside += clock(device) - start
        return loss

    optimizer.step(closure)
    optimizer.param_groups[0]["max_iter"] = iterations
    inside, start = 0.0, clock(device)
    optimizer.step(closure)
    assert optimizer.state[x]["n_iter"] == history + 1 + iterations
    return (clock(device) - start - inside) / iterations


def overhead(options):
    cases = ((10**3, 10), (10**3, 100), (10**4, 100), (10**6, 10))
    makers = tls.LBFGS, lambda params, **given: torch.optim.LBFGS(params, **given, **TORCH_SETTINGS)
    for size, history in cases[:1] if options.quick else cases:
        iterations = 20 if options.quick or size > 10**5 else 100
        repeats = range(5 if size > 10**3 else 15)
        rounds = [
            [own_time(make, size, history, options.device, iterations) for make in makers] for _ in repeats
        ]
        ours, theirs = map(statistics.median, zip(*rounds, strict=True))
        print(
            f"LBFGS outside the closure, {size:,} parameters, history {history}: {ours * 1e3:.2f} ms against "
            f"torch's {theirs * 1e3:.2f} ms, {theirs / ours:.2f}x",
            flush=True,
        )


def poisson_error(make, seed, seconds, device):
    """The relative error in u, for -u'' = f with u = sin(pi x) + sin(4 pi x) / 2."""
    torch.manual_seed(seed)
    layers = (
        torch.nn.Linear(1, 20),
        torch.nn.Tanh(),
        torch.nn.Linear(20, 20),
        torch.nn.Tanh(),
        torch.nn.Linear(20, 1),
    )
    network = torch.nn.Sequential(*layers).to(device, torch.float64)
    x = torch.linspace(-1, 1, 128, dtype=torch.float64, device=device)[:, None].requires_grad_()
    source = (math.pi**2 * (torch.sin(math.pi * x) + 8 * torch.sin(4 * math.pi * x))).detach()
    optimizer = make(network.parameters())

    def closure():
        optimizer.zero_grad()
        (slope,) = torch.autograd.grad(((1 - x**2) * network(x)).sum(), x, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
        loss = (bend + source).square().mean()
        loss.backward()
        return loss

    end = time.perf_counter() + seconds
    while time.perf_counter() < end:
        optimizer.step(closure)
    grid = torch.linspace(-1, 1, 1001, dtype=torch.float64, device=device)[:, None]
    exact = torch.sin(math.pi * grid) + torch.sin(4 * math.pi * grid) / 2
    return (((1 - grid**2) * network(grid) - exact).norm() / exact.norm()).item()


def physics(options):
    seconds, seeds = (0.5, 1) if options.quick else (15, 3)
    makers = (
        lambda params: tls.BFGS(params, update="ssbroyden", max_iter=20),
        lambda params: torch.optim.LBFGS(params, **TORCH_SETTINGS),
    )
    for seed in range(seeds):
        ours, theirs = (poisson_error(make, seed, seconds, options.device) for make in makers)
        print(
            f"Physics-informed network after {seconds} s, seed {seed}: error {ours:.1e} against "
            f"torch LBFGS's {theirs:.1e}, {theirs / ours:.0f}x lower",
            flush=True,
        )


def logging_cost(options):
    def seconds_each(**logging):
        model = tls.functions.Quadratic(torch.logspace(0, 6, 100, dtype=torch.float64)).to(options.device)
        with tempfile.TemporaryDirectory() as folder, tls.TensorBoardLogger(folder, **logging) as logger:
            optimizer = tls.LBFGS(
                model.parameters(), max_iter=300, history_size=10, callbacks=[logger] if logging else []
            )
            optimizer.step(model)
        return optimizer.seconds / optimizer.result.iterations

    settings = {
        "every iterate": {"every": 1},
        "every 10th": {"every": 10},
        "with histograms": {"histograms": True},
    }
    repeats = range(1 if options.quick else 5)
    plain = min(seconds_each() for _ in repeats)
    for name, logging in settings.items():
        extra = min(seconds_each(**logging) for _ in repeats) - plain
        print(f"TensorBoard, {name}: {extra * 1e3:.2f} ms an iteration")


def classic(options):
    problems = PROBLEMS[:2] if options.quick else PROBLEMS
    for method in (tls.BFGS, tls.LBFGS, tls.DampedNewton, tls.SR1):
        outcomes = [
            solves(method, problem, scale, options.device) for problem in problems for scale in (1e-6, 1, 1e6)
        ]
        print(f"{method.__name__} solves {sum(outcomes)} of {len(outcomes)} classic runs", flush=True)


def solves(method, problem, scale, device):
    x = torch.tensor(problem.start, dtype=torch.float64, device=device, requires_grad=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tls.ConvergenceWarning)
        method([x]).solve(lambda: scale * problem.loss(x))
    return problem.solved(x)
