"""Runs each method to the same gap from the optimum, and ranks them."""

from __future__ import annotations

import argparse
import itertools
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch

import torchopt_ls as tls

from ..core.callbacks import RunInfo
from ..core.criteria import compare
from ..core.progress import counted
from ..core.vector import float64_device
from ..monitor.events import EventWriter
from ..monitor.plots import new_figure
from ..monitor.tensorboard import OneFitLogger
from ..objectives.linear_model import LinearModel
from .words import for_shell

METHODS = (
    tls.ArmijoGD,
    tls.InterpolatingLineSearch,
    tls.HeavyBall,
    tls.Nesterov,
    tls.BFGS,
    tls.LBFGS,
    tls.SR1,
    tls.DampedNewton,
)
# What each default does that its textbook form does not, and the settings that give that form.
SELF_TUNING = {
    "ArmijoGD": ("tries the Barzilai-Borwein step first", "adaptive=False"),
    "InterpolatingLineSearch": ("tries the Barzilai-Borwein step first", "adaptive=False"),
    "HeavyBall": ("searches for its step, with conjugate-gradient momentum", "lr and momentum"),
    "Nesterov": ("searches for its step, and restarts its momentum", "lr and momentum"),
}
# Past this many unknowns, one iteration with a dense matrix could outlast the time budget.
LARGEST_DENSE = 4096
VIEW = "http://localhost:6006/?smoothing=0&tagFilter=log10.gap#timeseries"


class Referee(tls.Criterion):
    """Measures each iterate's gap in float64, logs it, and keeps that work out of the method's time."""

    def __init__(
        self, model: LinearModel, exact: LinearModel, optimum: float, tolerance: float, budget: float
    ) -> None:
        self.model = model
        self.exact = exact
        self.optimum = optimum
        self.tolerance = tolerance
        self.budget = budget  # of the method's own seconds
        self.records: list[tls.Iteration] = []
        self.loss = self._exact_loss()
        self.seconds = 0.0
        self.resumed = 0.0  # when the method last got control
        self.logger: tls.TensorBoardLogger

    @property
    def gap(self) -> float:
        return max(self.loss - self.optimum, 0.0) / (self.optimum or 1.0)

    def test(self, problem: Any, point: Any, step: Any) -> tuple[bool, str]:
        return compare("relative gap to the optimum", self.gap, self.tolerance)

    def begin(self, info: RunInfo) -> None:
        self.logger.begin(info)
        self.resumed = time.perf_counter()

    def __call__(self, record: tls.Iteration) -> bool:
        self.seconds += time.perf_counter() - self.resumed
        self.loss = record.loss if self.model.coef.dtype == torch.float64 else self._exact_loss()
        self.records.append(replace(record, loss=self.loss, seconds=self.seconds, search=None))
        self.logger(self.records[-1])
        self.resumed = time.perf_counter()
        return self.gap > self.tolerance and self.seconds > self.budget

    def end(self, result: tls.Result | None) -> None:
        self.logger.end(result)

    def __repr__(self) -> str:
        return f"a relative gap of {self.tolerance:g} to the optimum"

    def _exact_loss(self) -> float:
        self.exact.assign(
            *(part.to(self.exact.coef.device) for part in (self.model.coef, self.model.intercept))
        )
        return self.exact.loss_and_gradient()[0].item()


@dataclass
class Run:
    """One row of the table."""

    name: str
    status: str
    arrived: bool = False
    loss: float = math.nan
    gap: float = math.inf
    iterations: int = 0
    evaluations: int = 0
    records: list[tls.Iteration] = field(default_factory=list)
    folder: Path | None = None

    def __str__(self) -> str:
        seconds = self.records[-1].seconds if self.records else 0.0
        figures = f"{self.loss:12.5f}{self.gap:9.0e}{self.iterations:12}{self.evaluations:13}{seconds:9.3f}"
        return f"{self.name:24}{figures if self.folder else '':55}  {self.status}"


def compare_methods(model: LinearModel, options: argparse.Namespace) -> None:
    """``model`` is in float64 on the CPU, and is fitted. Each method starts from zero."""
    optimum = model().item()
    seconds_left = options.seconds
    runs: list[Run] = []
    print(f"A method has converged when its loss is within a relative gap of {options.tolerance:g} of the")
    print(
        f"optimum, {optimum:.8f}. They are ranked by evaluations. Seconds leave out the logging.\n",
        flush=True,
    )
    exact = model.twin().to(float64_device(torch.device(options.device)))
    entrant = model.twin().to(options.device, options.dtype)
    # TensorBoard has seven colours, so the first run and the eighth share one: the two gradient descents.
    order = sorted(
        options.methods,
        key=lambda method: (method is not tls.ArmijoGD, method is tls.InterpolatingLineSearch),
    )
    with counted(order, "methods", len(order), "method", options.file is not None) as methods:
        for method in methods:
            entrant.assign(torch.zeros_like(entrant.coef), torch.zeros_like(entrant.intercept))
            budget = max(seconds_left / (len(order) - len(runs)), options.seconds / len(order))
            referee = Referee(entrant, exact, optimum, options.tolerance, budget)
            _warm_up(method, options)
            runs.append(_run(method, referee, options))
            seconds_left -= referee.seconds
    runs.sort(key=lambda run: (not run.arrived, run.evaluations if run.arrived else run.gap))
    print(f"{'method':24}{'loss':>12}{'gap':>9}{'iterations':>12}{'evaluations':>13}{'seconds':>9}  status")
    print(*runs, *_remarks(runs), sep="\n")
    _log_picture([run for run in runs if run.records], optimum)


def setting(options: argparse.Namespace, l2: float) -> str:
    where = f"in {str(options.dtype).removeprefix('torch.')} on {options.device}"
    return f"{where}, with l2={l2:g}" if l2 else where


def print_link(log_dir: Path) -> None:
    print(f"\nTo see the runs: tensorboard --logdir {for_shell(str(log_dir))}\nThen open {VIEW}")


def _warm_up(method: Any, options: argparse.Namespace) -> None:
    """torch imports much on the first use of an optimiser, or of a second derivative."""
    model = tls.LogisticRegression([0.0, 1.0, 2.0], [0, 1, 0], l2=1.0).to(options.device, options.dtype)
    method(model.parameters()).solve_quietly(model, 2)


def _run(method: Any, referee: Referee, options: argparse.Namespace) -> Run:
    name, model = method.__name__, referee.model
    if method in (tls.BFGS, tls.SR1) and model.coefficient_table().numel() > LARGEST_DENSE:
        return Run(name, f"not run: its matrix is too large past {LARGEST_DENSE:,} unknowns")
    folder = _unused_folder(options.log_dir, name)
    with OneFitLogger(folder, optimum=referee.optimum) as referee.logger:
        result = method(model.parameters(), stop=referee).solve_quietly(
            model, options.max_iter, callbacks=[referee]
        )
    arrived = referee.gap <= options.tolerance
    status = "CONVERGED" if arrived else _shortfall(result.status)
    counts = result.iterations, result.evaluations
    return Run(name, status, arrived, referee.loss, referee.gap, *counts, referee.records, folder)


def _shortfall(status: tls.Status) -> str:
    if status is tls.Status.STOPPED:
        return "out of time (not converged)"
    return "PRECISION_LIMIT (short of the gap)" if status.converged else f"{status.name} (not converged)"


def _remarks(runs: Sequence[Run]) -> list[str]:
    advice = {
        "MAX_ITER": "Raise --max-iter to let every method finish.",
        "out of time": "Raise --seconds to let every method finish.",
        "PRECISION_LIMIT": "Rounding ended some runs first. Raise --tolerance, or use --dtype float64.",
    }
    lines = [text for word, text in advice.items() if any(run.status.startswith(word) for run in runs)]
    names = {run.name for run in runs}
    if "DampedNewton" in names:
        lines.append("DampedNewton also takes second derivatives, which count in its seconds only.")
    if tuned := [
        f"  {name} {habit} ({form})." for name, (habit, form) in SELF_TUNING.items() if name in names
    ]:
        lines += ["These defaults tune themselves. The settings in brackets give the textbook forms.", *tuned]
    return ["", *lines] if lines else []


def _log_picture(runs: Sequence[Run], optimum: float) -> None:
    def draw() -> Any:
        ax = new_figure(7.0, 3.8).subplots()
        tls.plot_convergence({run.name: run.records for run in runs}, "evaluations", optimum=optimum, ax=ax)
        ax.set(xscale="log", ylabel="gap to the optimum")
        ax.legend(
            ax.lines, [run.name for run in runs], loc="center left", bbox_to_anchor=(1, 0.5), frameon=False
        )
        return ax.figure

    if runs:
        events = EventWriter(runs[0].folder)
        with events.guarded():
            events.picture("comparison/log10_gap", draw, 0)
        events.close()


def _unused_folder(parent: Path, name: str) -> Path:
    """Earlier runs are kept, and a new one must not be drawn as their continuation."""
    numbered = (parent / (name if number == 1 else f"{name}-{number}") for number in itertools.count(1))
    return next(folder for folder in numbered if not folder.exists())
