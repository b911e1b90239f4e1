"""Running the solver that belongs to one of the library's models."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import TypeGuard

import numpy as np
import torch
from torch import nn

from ..core.callbacks import Callback, CallbackList, RunInfo
from ..core.evaluation.closure import ClosureContext
from ..core.leader import Leader
from ..core.ranks import Ranks
from ..objectives.bradley_terry import BradleyTerry
from ..objectives.linear_model import LinearModel
from .monitor import ModelWriter, Monitor, Report
from .quantile.solver import fit_quantile
from .ranking import fit_ranking
from .regression.build import regression_for
from .regression.fit import fit_regression
from .regression.start import WarmStart


def is_structured(objective: nn.Module) -> TypeGuard[LinearModel | BradleyTerry]:
    if not isinstance(objective, LinearModel | BradleyTerry) or objective.has_own_loss:
        return False
    return all(parameter.requires_grad for parameter in objective.parameters())


def fit_structured(
    model: LinearModel | BradleyTerry,
    callbacks: list[Callback],
    ranks: Ranks,
    max_iter: int,
    tolerance: float | None,
    warm_start: bool,
) -> Report:
    def describe() -> RunInfo:
        settings = {"max_iter": max_iter, "tolerance": tolerance, "warm_start": warm_start}
        return RunInfo("fit", settings, dict(model.named_parameters()), model, True)

    device = next(model.parameters()).device
    leader = Leader(ranks, device)
    with CallbackList(callbacks, describe) as callback_list:
        writer = leader.of(ModelWriter(model, ranks, callback_list))
        monitor = Monitor(max_iter, writer, watched=ranks.any(bool(callbacks)))
        with solver_modes(device):
            if isinstance(model, BradleyTerry):
                report = fit_ranking(model, monitor, tolerance, warm_start)
            elif model.row_loss().has_kinks:
                report = fit_quantile(model, monitor, tolerance)
            else:
                problem = regression_for(model, leader, warm_start)
                warm = WarmStart(model.coefficient_table()) if warm_start else None
                report = leader.run(lambda: fit_regression(problem, warm, tolerance, monitor))
        notes = report.warnings + report.remarks
        result = replace(report.result, message=" ".join([report.result.message, *notes]))
        callback_list.result = result
        model.finished(result, notes)
    return replace(report, result=result)


@contextlib.contextmanager
def solver_modes(device: torch.device) -> Iterator[None]:
    """No autograd or autocast, and no warning of a trial that overflows: it is then shortened."""
    inference = device.type == "cpu" or torch.is_inference_mode_enabled()  # it makes small operators cheaper
    with (
        np.errstate(all="ignore"),
        torch.inference_mode(inference),
        ClosureContext(device, False).of_optimizer(),
    ):
        yield
