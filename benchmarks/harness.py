"""Timing at equal accuracy: each peer gets about the loosest tolerance at which it arrives."""

import contextlib
import math
import signal
import statistics
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from threadpoolctl import threadpool_limits

# A fit has arrived within this of the best mean loss.
ACCURACY = {"float64": 1e-8, "float32": 1e-6}
# A fit is run three times, and again until this many seconds have passed. One that takes longer
# than that ten times over is run once.
REPEAT_SECONDS = 0.15
# A peer is stopped after this many seconds, or once it is well behind another.
PEER_SECONDS, LEAST_LIMIT = 45.0, 0.1
# NumPy's threads spin for about this long after their work, and would slow whatever came next.
SETTLE_SECONDS = 0.15


@dataclass
class Peer:
    name: str
    fit: Callable  # from a tolerance to a solution
    loosest: float = 1e-3


@dataclass
class Timing:
    name: str
    seconds: float
    gap: float
    arrived: bool

    def __str__(self):
        if self.gap == math.inf:
            return f"{self.name} not done in {self.seconds:.3g} s"
        note = "" if self.arrived else ", did not arrive"
        return f"{self.name} {self.seconds:.3g} s (gap {self.gap:.0e}{note})"


def once(job):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = time.perf_counter()
        outcome = job()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        return time.perf_counter() - start, outcome


def median_time(job, spent=()):
    times = list(spent)
    while not times or sum(times) < REPEAT_SECONDS or (len(times) < 3 and times[0] < 10 * REPEAT_SECONDS):
        times.append(once(job)[0])
    return statistics.median(times)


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
    except SystemError as error:  # how Numba passes on an exception that arrives in its code
        raise TooSlowError from error
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def time_peer(peer, gap_of, accuracy, limit):
    """On one BLAS thread and on all, since either can be several times faster."""
    with threadpool_limits(1, "blas"):
        single, tolerance = time_on_these_threads(peer, gap_of, accuracy, limit, peer.loosest)
    limit = min(limit, max(2 * single.seconds, LEAST_LIMIT)) if single.arrived else limit
    every = time_on_these_threads(peer, gap_of, accuracy, limit, tolerance)[0]
    time.sleep(SETTLE_SECONDS)
    single.name += ", one BLAS thread"
    return min(single, every, key=lambda timing: (not timing.arrived, timing.seconds))


def time_on_these_threads(peer, gap_of, accuracy, limit, tolerance):
    """Returns the last tolerance too."""
    while True:
        job = partial(peer.fit, tolerance)
        try:
            with deadline(limit):
                seconds, solution = once(job)
        except TooSlowError:
            return Timing(peer.name, limit, math.inf, False), tolerance
        if (gap := gap_of(solution)) <= accuracy:
            return Timing(peer.name, median_time(job, [seconds]), gap, True), tolerance
        if tolerance < 1e-11 * peer.loosest:
            return Timing(peer.name, seconds, gap, False), tolerance
        # The gap goes as the square of a gradient tolerance, so this aims just short of arriving.
        tolerance *= min(max(1.5 * math.sqrt(accuracy / gap), 0.03), 0.4)


def race(title, ours, peers, mean_loss, accuracy=ACCURACY["float64"], patience=lambda seconds: PEER_SECONDS):
    """Time ``ours`` at default settings beside ``peers``. Prints and returns its time and the ratio.

    If no peer arrives, the ratio is a lower bound, and the third result is ``False``.
    """
    time.sleep(SETTLE_SECONDS)
    first, solution = once(ours)  # a short first run is mostly the loading of libraries
    seconds = median_time(ours, [first] * (first > REPEAT_SECONDS))
    losses, timings = [mean_loss(solution)], []

    def gap_of(solution):
        losses.append(mean_loss(solution))
        return losses[-1] - losses[0]

    for peer in peers:
        arrived = [1.25 * timing.seconds for timing in timings if timing.arrived]
        limit = max(min([*arrived, patience(seconds)]), LEAST_LIMIT)
        timings.append(time_peer(peer, gap_of, accuracy, limit))
    stopped = [timing for timing in timings if timing.gap == math.inf]
    fastest = min([t for t in timings if t.arrived] or stopped or timings, key=lambda timing: timing.seconds)
    own = Timing("fit", seconds, losses[0] - min(losses), losses[0] - min(losses) <= accuracy)
    ratio = fastest.seconds / seconds if own.arrived else 0.0
    print(f"{title}\n  peers: {'; '.join(map(str, timings))}")
    print(f"  {own}: {'' if fastest.arrived else 'over '}{ratio:.2f}x {fastest.name}", flush=True)
    return seconds, ratio, fastest.arrived
