"""Timing at equal accuracy: each peer gets the loosest tolerance at which it reaches the target."""

import contextlib
import math
import signal
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch

# A fit has arrived within this of the best mean loss.
ACCURACY = 1e-8
# Repeats of a fit stop once they have taken this many seconds.
REPEAT_SECONDS = 3.0
MAX_REPEATS = 200
# A peer is stopped after this many seconds, or once it is well behind another.
PEER_SECONDS = 45.0


@dataclass
class Peer:
    name: str
    fit: Callable  # from a tolerance to a solution
    tolerances: Sequence = (None,)  # loosest first


@dataclass
class Timing:
    name: str
    seconds: float
    gap: float

    def __str__(self):
        if self.gap == math.inf:
            return f"{self.name} not done in {self.seconds:.3g} s"
        note = "" if self.gap <= ACCURACY else ", did not arrive"
        return f"{self.name} {self.seconds:.3g} s (gap {self.gap:.0e}{note})"


def once(job):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = time.perf_counter()
        outcome = job()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        return time.perf_counter() - start, outcome


def best_time(job, spent=()):
    """The shortest of several runs, since other work on the machine only ever adds time."""
    times = list(spent)
    while len(times) < 2 or (sum(times) < REPEAT_SECONDS and len(times) < MAX_REPEATS):
        times.append(once(job)[0])
    return min(times)


class TooSlowError(Exception):
    pass


@contextlib.contextmanager
def deadline(seconds):
    def interrupt(*_):
        raise TooSlowError

    signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def time_peer(peer, gap_of, limit):
    for tolerance in peer.tolerances:
        job = partial(peer.fit, tolerance)
        try:
            with deadline(limit):
                seconds, solution = once(job)
        except TooSlowError:
            return Timing(peer.name, limit, math.inf)
        if (gap := gap_of(solution)) <= ACCURACY:
            return Timing(peer.name, best_time(job, [seconds]), gap)
    return Timing(peer.name, seconds, gap)


def race(title, ours, peers, mean_loss, target):
    """Time ``ours`` (a dict of jobs, at default settings) and ``peers``, and print the ratios."""
    losses = {name: mean_loss(once(job)[1]) for name, job in ours.items()}
    best, seen = min(losses.values()), []

    def gap_of(solution):
        seen.append(mean_loss(solution))
        return seen[-1] - best

    timings = []
    for peer in peers:
        arrived = [timing.seconds for timing in timings if timing.gap <= ACCURACY]
        timings.append(time_peer(peer, gap_of, max(1.25 * min(arrived), 3.0) if arrived else PEER_SECONDS))
    fastest = min([t for t in timings if t.gap <= ACCURACY] or timings, key=lambda timing: timing.seconds)
    print(f"{title}\n  peers: {'; '.join(map(str, timings))}")
    results = {}
    for (name, job), goal in zip(ours.items(), target, strict=True):
        results[name] = Timing(name, best_time(job), losses[name] - min([best, *seen]))
        ratio = fastest.seconds / results[name].seconds
        met = ratio >= (goal or 0) and results[name].gap <= ACCURACY
        verdict = "" if goal is None else f" (target {goal:g}x: {'met' if met else 'MISSED'})"
        print(f"  {results[name]}: {ratio:.2f}x {fastest.name}{verdict}", flush=True)
    return results
