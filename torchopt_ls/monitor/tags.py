"""What goes into TensorBoard under which tag. The tags are the same for every method."""

from __future__ import annotations

import math
import re

from ..core.callbacks import RunInfo, TrainingStep
from ..core.records import Iteration, Result

# TensorBoard sorts charts by name, so this one comes first.
AVERAGE_LOSS = "average_loss"


def scalars(record: Iteration, optimum: float | None) -> list[tuple[dict[str, float], int]]:
    """Figures by tag, with their horizontal position. One that a method lacks is NaN."""
    gap = math.nan if optimum is None else _log10(abs(record.loss - optimum))
    by_iteration = {
        "convergence/loss": record.loss,
        "convergence/grad_norm": record.grad_norm,
        "convergence/decrease": record.decrease,
        # TensorBoard stores float32, and its own log axis is one switch for each chart.
        "convergence_log10/gap": gap,
        "convergence_log10/gradient": _log10(record.grad_norm),
        "convergence_log10/decrease": _log10(record.decrease),
        "step/step_size": record.step_size,
        "step/step_norm": record.step_norm,
        "step/trials": record.trials,
        "step/angle_degrees": record.angle,
        "cost/evaluations": record.evaluations,
        "cost/time_seconds": record.seconds,
        **{f"method/{name}": value for name, value in record.extras.items()},
    }
    by_evaluation = {
        "convergence_vs_evaluations/value": record.loss,
        "convergence_vs_evaluations/log10_gap": gap,
        "convergence_vs_evaluations/log10_gradient": _log10(record.grad_norm),
    }
    return [(by_iteration, record.iteration), (by_evaluation, record.evaluations)]


def training_scalars(step: TrainingStep) -> dict[str, float]:
    return {"training/loss": step.loss, "training/learning_rate": step.rate}


def settings_text(info: RunInfo) -> str:
    lines = [f"method: {info.method}", *(f"{name}: {value}" for name, value in info.settings.items())]
    if hasattr(info.objective, "extra_repr"):
        lines.append(f"objective: {_objective_name(info)}({info.objective.extra_repr()})")
    lines.append(f"unknowns: {sum(parameter.numel() for parameter in info.parameters.values())}")
    return "\n".join(lines)


def outcome(result: Result, finals: dict[str, float]) -> dict[str, str | float]:
    """How a run ended, as hyperparameters."""
    return {
        "status": result.status.name,
        "iterations": float(finals["result/iterations"]),
        "evaluations": float(finals["result/closure_calls"]),
    }


def hyperparameters(info: RunInfo) -> dict[str, str | float]:
    settings = info.settings
    return {
        "method": info.method,
        "objective": _objective_name(info),
        "line_search": type(settings["line_search"]).__name__ if settings.get("line_search") else "none",
        "tuning/lr": float(settings.get("lr", 1.0)),
        "options": ", ".join(f"{k}={v}" for k, v in settings.items() if k in COMPARED and v is not None),
        "tuning/l2": float(getattr(info.objective, "l2", 0.0)),
        "tuning/l1": float(getattr(info.objective, "l1", settings.get("l1", 0.0))),
    }


LEADING = ("evaluations", "iterations", "method", "objective", "status")
COMPARED = (
    "lr",
    "update",
    "history_size",
    "momentum",
    "modification",
    "solver",
    "shrink",
    "adaptive",
    "accelerate",
)


def final_scalars(result: Result, last: Iteration | None) -> dict[str, float]:
    return {
        "result/final_value": result.loss,
        "result/final_gradient": result.grad_norm,
        "result/converged": float(result.converged),
        "result/iterations": last.iteration if last else result.iterations,
        "result/closure_calls": max(result.evaluations, last.evaluations if last else 0),
        "result/duration": last.seconds if last else 0.0,
    }


def as_typed(text: str) -> str:
    """An indented code block, in which TensorBoard's Markdown shows every character as it is."""
    return "\n".join(f"    {line}" for line in re.split(r"\r\n|[\r\n]", text.rstrip()))


def _objective_name(info: RunInfo) -> str:
    return type(info.objective).__name__ if hasattr(info.objective, "extra_repr") else "closure"


def _log10(value: float) -> float:
    return math.log10(value) if value > 0 else math.nan
