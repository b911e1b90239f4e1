"""The optimisers themselves: L-BFGS's own time, a physics-informed network, mini-batches, logging."""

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
