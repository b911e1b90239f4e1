"""A small convolutional network on digits, trained by a loop of ``step`` beside torch's LBFGS."""

import itertools
import statistics
import warnings
from dataclasses import dataclass, field

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss, one_hot

import torchopt_ls as tls

from .memory import TensorMemory
from .optimisers import clock

STEPS, HISTORY, ROWS = 40, 10, 500
OPTIMISERS = {
    "LBFGS": lambda params: tls.LBFGS(params, history_size=HISTORY),
    "torch": lambda params: torch.optim.LBFGS(params, history_size=HISTORY, line_search_fn="strong_wolfe"),
}
# A run has arrived when its loss is under the figure.
TASKS = {
    "classification": (cross_entropy, 1e-5),
    "regression": (lambda output, y: mse_loss(output, one_hot(y, 10).to(output.dtype)), 1e-2),
}


@dataclass
class Trace:
    losses: list = field(default_factory=list)
    seconds: list = field(default_factory=list)
    accuracy: float = 0.0


def train(make, criterion, activation, dtype, seed, device, steps):
    X, y = (torch.from_numpy(part).to(device) for part in load_digits(return_X_y=True))
    X = (X / 16).reshape(-1, 1, 8, 8).to(dtype)
    torch.manual_seed(seed)
    layers = nn.Conv2d(1, 8, 3), activation(), nn.Flatten(), nn.Linear(8 * 6 * 6, 10)
    network = nn.Sequential(*layers).to(device, dtype)
    optimizer = make(network.parameters())
    trace = Trace()
    start = clock(device)

    def closure():
        optimizer.zero_grad()
        loss = criterion(network(X[:ROWS]), y[:ROWS])
        loss.backward()
        trace.losses.append(loss.item())
        trace.seconds.append(clock(device) - start)
        return loss

    for _ in range(steps):
        optimizer.step(closure)
    trace.accuracy = (network(X[ROWS:]).argmax(dim=1) == y[ROWS:]).double().mean().item()
    return trace


def figures(make, task, activation, dtype, seed, device, steps):
    """Calls and seconds to arrive, calls after that, held-out accuracy, and peak megabytes of tensors."""
    criterion, goal = TASKS[task]
    trace = train(make, criterion, activation, dtype, seed, device, steps)
    arrival = next((call for call, loss in enumerate(trace.losses, 1) if loss < goal), len(trace.losses))
    megabytes = 0.0
    if seed == 0:  # counting slows a run, so it has one of its own
        with TensorMemory() as memory:
            train(make, criterion, activation, dtype, seed, device, steps)
        megabytes = memory.peak / 1e6
    missed = min(trace.losses) >= goal
    return arrival, trace.seconds[arrival - 1], len(trace.losses) - arrival, trace.accuracy, megabytes, missed


def run(options):
    steps, seeds = (2, 1) if options.quick else (STEPS, 3)
    warnings.simplefilter("ignore", tls.ConvergenceWarning)
    for task, activation, dtype in itertools.product(
        TASKS, (nn.Tanh, nn.ReLU), (torch.float32, torch.float64)
    ):
        print(f"{task}, {activation.__name__}, {dtype}")
        for name, make in OPTIMISERS.items():
            runs = [figures(make, task, activation, dtype, s, options.device, steps) for s in range(seeds)]
            *medians, megabytes, missed = zip(*runs, strict=True)
            calls, seconds, after, accuracy = map(statistics.median, medians)
            print(
                f"  {name}: {calls:.0f} calls and {seconds:.2f} s to arrive ({sum(missed)} runs did not), "
                f"{after:.0f} calls after; accuracy {accuracy:.3f}; peak {max(megabytes):.2f} MB",
                flush=True,
            )
