"""Pictures of runs. They need the ``plot`` extra, and leave pyplot's state alone.

Each function returns a matplotlib ``Figure``: save it, or give it to ``writer.add_figure``.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core import checks
from ..core.records import Iteration, Result, SearchRecord
from ..search.line import Trial

# Trials that span more than this factor are drawn on a logarithmic axis.
LINEAR_RANGE = 100.0
NUMBERED_TRIALS = 12
# Past this many coefficients, a path shows only the largest.
DRAWN_COEFFICIENTS = 100


def new_axes(ax: Any = None) -> Any:
    return new_figure().subplots() if ax is None else ax


def new_figure(width: float = 5.2, height: float = 3.8) -> Any:
    try:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError('Plots need matplotlib: install torchopt_ls with its "plot" extra') from error
    figure = Figure(figsize=(width, height), dpi=130, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def plot_line_search(
    search: Iteration | Result, phi: Callable[[float], float] | None = None, ax: Any = None
) -> Any:
    """One line search: the loss along the line, the Armijo line, and the trials in order.

    Args:
        search: an iteration's record, or the result of a run whose search failed.
        phi: the loss as a function of the step. Left out, the curve runs through the trials,
            so the closure is not called again.
        ax: matplotlib axes to draw on.
    """
    record = search.search if isinstance(search, Iteration) else getattr(search, "failed_search", None)
    if not isinstance(record, SearchRecord):
        raise ValueError("search holds no line search: give an Iteration that had one, or a failed Result")
    ax, origin = new_axes(ax), record.origin
    steps = [trial.step for trial in record.trials]
    wide = max(steps) > LINEAR_RANGE * min(steps)
    grid = np.geomspace(min(steps), max(steps), 200) if wide else np.linspace(0, max(steps), 200)
    finite = sorted((trial for trial in record.trials if trial.finite), key=lambda trial: trial.step)
    if phi is not None:
        ax.plot(grid, [float(phi(step)) - origin.value for step in grid], label="loss")
    elif wide:  # over several decades a polynomial would only mislead
        ax.plot([t.step for t in finite], [t.value - origin.value for t in finite], label="loss")
    else:
        ax.plot(grid, _through([origin, *finite], grid) - origin.value, label="loss, interpolated")
    ax.plot(
        grid, record.c1 * origin.slope * grid, "--", color="C1", label=f"Armijo line (c1 = {record.c1:g})"
    )
    _mark_trials(ax, record)
    changes = [abs(trial.value - origin.value) for trial in finite if trial.value != origin.value]
    if wide:
        ax.set_xscale("log")
    if changes and max(changes) > LINEAR_RANGE * min(changes):
        ax.set_yscale("symlog", linthresh=max(min(changes), 1e-8 * max(changes)), linscale=2)
        ax.yaxis.get_major_locator().set_params(numticks=7)
    ax.set_autoscaley_on(record.accepted is None)  # a tangent must not squash a search that worked
    ax.plot(grid, origin.slope * grid, ":", color="grey", label="what the gradient predicts")
    outcome = "failed" if record.accepted is None else f"accepted step {record.accepted:.3g}"
    ax.set(xlabel="step", ylabel=f"change in loss from {origin.value:.6g}")
    ax.set_title(f"Search {outcome} after {len(steps)} trial{'s' * (len(steps) > 1)}")
    ax.legend(fontsize="small")
    return ax.figure


def _mark_trials(ax: Any, record: SearchRecord) -> None:
    for number, trial in enumerate(record.trials, 1):
        change = trial.value - record.origin.value if trial.finite else 0.0
        colour = "C2" if trial.step == record.accepted else "C3"
        ax.plot(trial.step, change, "o" if trial.finite else "x", color=colour)
        if number <= NUMBERED_TRIALS or number == len(record.trials):
            text = str(number) if trial.finite else f"{number}: not finite"
            ax.annotate(text, (trial.step, change), xytext=(4, 5), textcoords="offset points")
    ax.margins(0.08)
    ax.autoscale_view()


def _through(trials: list[Trial], grid: np.ndarray) -> np.ndarray:
    """Cubics between trials whose slopes are known, parabolas or lines between the rest."""
    curve = np.full_like(grid, math.nan)
    for left, right in itertools.pairwise(trials):
        inside, width = (grid >= left.step) & (grid <= right.step), right.step - left.step
        t, rise = (grid[inside] - left.step) / (width or 1.0), right.value - left.value
        start, end = left.slope * width - rise, rise - right.slope * width  # departures from the chord
        start, end = (end if math.isnan(start) else start), (start if math.isnan(end) else end)
        bow = 0.0 if math.isnan(start) else t * (1 - t) * ((1 - t) * start + t * end)
        curve[inside] = left.value + t * rise + bow
    return curve


def plot_path(function: Callable[[Tensor], Any], paths: Mapping[str, Any] | Any, ax: Any = None) -> Any:
    """The iterates of one or more runs over the contours of a function of two parameters.

    Args:
        function: takes a float64 CPU tensor of shape ``(2,)`` and returns the loss there.
        paths: a sequence of points, or several of them by name.
        ax: matplotlib axes to draw on.
    """
    named = paths if isinstance(paths, Mapping) else {"path": paths}
    routes = {name: np.array([[float(v) for v in point] for point in path]) for name, path in named.items()}
    if not routes or any(route.ndim != 2 or route.shape[1] != 2 for route in routes.values()):
        raise ValueError("paths must hold points of two parameters each")
    points = np.concatenate(list(routes.values()))
    margin = 0.2 * np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1.0)
    xs, ys = np.linspace(points.min(axis=0) - margin, points.max(axis=0) + margin, 70).T
    with torch.no_grad():
        heights = np.array([[float(function(torch.from_numpy(np.array([x, y])))) for x in xs] for y in ys])
    ax = new_axes(ax)
    # Levels at quantiles show a narrow valley as well as its walls.
    levels = np.unique(np.quantile(heights[np.isfinite(heights)], np.linspace(0.07, 0.98, 16) ** 2))
    ax.contour(xs, ys, heights, levels, colors="0.75", linewidths=0.7, linestyles="solid")
    lines = [ax.plot(*route.T, ".-", markersize=4, linewidth=1)[0] for route in routes.values()]
    for route in routes.values():
        ax.plot(*route[0], "ko", *route[-1], "k*")
    ax.set(xlabel="first parameter", ylabel="second parameter", title="Paths, from the dot to the star")
    _legend(ax, lines, list(routes))
    return ax.figure


def plot_convergence(
    runs: Mapping[str, Sequence[Iteration]],
    x: str = "iteration",
    y: str = "gap",
    optimum: float | None = None,
    ax: Any = None,
) -> Any:
    """Several runs on one logarithmic axis.

    Args:
        runs: each run's records by name, as ``callbacks=[records.append]`` collects them.
        x: ``"iteration"``, ``"evaluations"`` or ``"seconds"``.
        y: ``"gap"`` (the distance of the loss from ``optimum``), ``"grad_norm"`` or ``"step_norm"``.
        optimum: the best loss. Left out: the lowest that any run reached.
        ax: matplotlib axes to draw on.
    """
    checks.choice("x", x, ("iteration", "evaluations", "seconds"))
    checks.choice("y", y, ("gap", "grad_norm", "step_norm"))
    if not runs or not all(runs.values()):
        raise ValueError("runs must give at least one record for each name")
    best = min(record.loss for records in runs.values() for record in records) if optimum is None else optimum
    ax, lines = new_axes(ax), []
    for records in runs.values():
        heights = [abs(record.loss - best) if y == "gap" else getattr(record, y) for record in records]
        lines += ax.semilogy(
            [getattr(record, x) for record in records], [height or math.nan for height in heights]
        )
    ax.set(xlabel=x, ylabel="gap to the best loss" if y == "gap" else y.replace("_", " "))
    ax.grid(alpha=0.3)
    _legend(ax, lines, list(runs))
    return ax.figure


def draw_penalty_path(
    name: str,
    penalties: Tensor,
    coefs: Tensor,
    scores: Tensor | None,
    fold_scores: Tensor | None,
    best: float | None,
) -> Any:
    """The coefficients against the penalty and, under them, the scores."""
    panels = new_figure(5.2, 3.8 if scores is None else 5.6).subplots(
        1 + (scores is not None), sharex=True, squeeze=False
    )[:, 0]
    order = penalties.argsort()
    x, lines = penalties[order].numpy(), coefs.flatten(1).cpu()[order]
    largest = lines.abs().amax(dim=0).argsort(descending=True)[:DRAWN_COEFFICIENTS]
    panels[0].plot(x, lines[:, largest].numpy(), linewidth=0.8)
    panels[0].set_ylabel(
        "coefficients" if len(largest) == lines.shape[1] else f"the {len(largest)} largest coefficients"
    )
    if scores is not None:
        if fold_scores is not None:
            panels[1].plot(x, fold_scores.T[order].numpy(), color="0.8", linewidth=0.8)
        panels[1].plot(x, scores[order].numpy(), "o-", markersize=4)
        panels[1].set_ylabel("held-out mean loss")
    for ax in panels if best is not None else ():
        ax.axvline(best, color="0.3", linestyle=":")
    panels[0].set_title(f"The {name} path" + ("" if best is None else f", best at {best:.3g}"))
    panels[-1].set_xlabel(name)
    panels[-1].set_xscale("log") if x[0] > 0 else panels[-1].set_xscale(
        "symlog", linthresh=x[x > 0].min(initial=1.0)
    )
    return panels[0].figure


def _legend(ax: Any, lines: list[Any], names: list[str]) -> None:
    """Names are shown as typed, even with dollar signs or a leading underscore."""
    for text, name in zip(ax.legend(lines, ["-"] * len(lines)).get_texts(), names, strict=True):
        text.set_text(str(name))
        text.set_parse_math(False)
