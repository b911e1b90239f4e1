"""One training run, the same for every optimiser."""

import math
import time
from dataclasses import dataclass

import torch

from .tasks import criterion

WARM_UP = 0.05  # the share of the steps


@dataclass
class Run:
    loss: float  # held out
    accuracy: float
    seconds: float
    calls: float  # for each step


def schedule(steps, decay, warm_up):
    """A linear warm-up, and a linear decay to zero over the second half."""

    def share(step):
        rising = min(1.0, (step + 1) / (WARM_UP * steps)) if warm_up else 1.0
        falling = min(1.0, 2 * (1 - step / steps)) if decay else 1.0
        return rising * falling

    return share


def batches(task, seed):
    (X, y), _ = task.split
    generator = torch.Generator().manual_seed(seed)
    while True:
        order = torch.randperm(len(X), generator=generator)
        for rows in order[: len(X) // task.batch * task.batch].split(task.batch):
            yield X[rows], y[rows]


def train(task, make, seed, *, decay=False, warm_up=False, device="cpu"):
    torch.manual_seed(seed)
    network = task.network().to(device)
    optimizer = make([parameter for parameter in network.parameters() if parameter.requires_grad])
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, schedule(task.steps, decay, warm_up))
    averages = hasattr(optimizer, "eval")  # a schedule-free method holds its average apart
    if averages:
        optimizer.train()
    stream, calls = batches(task, seed), 0
    X, y = next(stream)  # the data are loaded before the clock starts

    def closure():
        nonlocal calls
        calls += 1
        optimizer.zero_grad()
        loss = criterion(network(X.to(device)), y.to(device))
        loss.backward()
        return loss

    start = time.perf_counter()
    for _ in range(task.steps):
        X, y = next(stream)
        optimizer.step(closure)
        scheduler.step()
    seconds = time.perf_counter() - start
    if averages:
        optimizer.eval()
        refresh_batch_norm(network, stream, device)
    return Run(*held_out(task, network, device), seconds, calls / task.steps)


@torch.no_grad()
def refresh_batch_norm(network, stream, device):
    for _ in range(50):
        network(next(stream)[0].to(device))


@torch.no_grad()
def held_out(task, network, device):
    """The loss, which is infinite for a run that diverged, and a classifier's accuracy."""
    X, y = (part.to(device) for part in task.split[1])
    output = network.eval()(X)
    loss = criterion(output, y).item()
    accuracy = math.nan if y.is_floating_point() else (output.argmax(dim=-1) == y).float().mean().item()
    return loss if math.isfinite(loss) else math.inf, accuracy
