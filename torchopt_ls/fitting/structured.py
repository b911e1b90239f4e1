"""Running the solver that belongs to one of the library's models."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import nn

from ..core.callbacks import Callback, CallbackList, RunInfo
from ..core.evaluation.closure import ClosureContext
from ..core.leader import Leader
from ..core.ranks import Ranks
from ..core.records import Result
from ..objectives.bradley_terry import BradleyTerry
from ..objectives.linear_model import LinearModel
from ..objectives.model import Model
from ..objectives.quantile import QuantileRegression
from .carry import Carry
from .progress import ModelWriter, Progress
from .quantile.solver import fit_quantile
from .ranking import fit_ranking
from .regression import Regression
from .stages import RegressionFit


def is_structured(objective: nn.Module) -> bool:
    own_loss = type(objective).forward in (LinearModel.forward, BradleyTerry.forward)
    return own_loss and all(parameter.requires_grad for parameter in objective.parameters())


def fit_structured(
    model: Model,
    callbacks: list[Callback],
    ranks: Ranks,
    max_iter: int,
    tolerance: float | None,
    warm_start: bool,
    carry: Carry | None = None,
) -> tuple[Result, list[str]]:
    """Returns warnings about the data too."""

    def describe() -> RunInfo:
        settings = {"max_iter": max_iter, "tolerance": tolerance, "warm_start": warm_start}
        return RunInfo("fit", settings, dict(model.named_parameters()), model, True)

    device, leader = next(model.parameters()).device, Leader(ranks)
    with CallbackList(callbacks, describe) as callback_list, ClosureContext(device, False).of_optimizer():
        writer = leader.of(ModelWriter(model, callback_list, ranks))
        progress, notes = Progress(max_iter, writer, ranks.any(bool(callbacks))), list[str]()
        # A trial may overflow, and is then shortened. Inference mode makes small operators cheaper.
        inference = device.type == "cpu" or torch.is_inference_mode_enabled()
        with np.errstate(all="ignore"), torch.inference_mode(inference), torch.no_grad():
            if isinstance(model, BradleyTerry):
                result = fit_ranking(model, progress, tolerance, warm_start)
            elif isinstance(model, QuantileRegression):
                result, notes = fit_quantile(model, progress, tolerance)
            else:
                assert isinstance(model, LinearModel)
                problem = Regression(model, leader, warm_start, carry.copies if carry else None)
                result, notes = leader.run(
                    lambda: RegressionFit(problem, progress, tolerance, carry).run(warm_start)
                )
        callback_list.result = result = replace(result, message=" ".join([result.message, *notes]))
        model.finished(result, tuple(notes))
    return result, notes
