"""Fitting the Bradley-Terry model."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..core.records import Result, Status
from ..objectives.bradley_terry import BradleyTerry
from .inner import Inner
from .newton_phase import newton_phase
from .preconditioners.factors import DiagonalPreconditioner, Preconditioner
from .preconditioners.tree import TreePreconditioner
from .quick_phase import GapTest, gap_tolerance, quick_optimizer
from .run import Run

# Items up to which Newton's method is used from the start, and past which it needs no matrix.
FEW_ITEMS, MANY_ITEMS = 200, 1500
# A well-mixed league needs about ten iterations. More than this means a thinly linked one.
QUICK_ITERATIONS = 60
# A pair costs about as much as this many entries of a dense matrix.
PAIR_WORK = 120


def fit_ranking(model: BradleyTerry, run: Run) -> Result:
    loss = model.linear_loss()
    if reason := model.why_unbounded():
        value, gradient = loss.value_and_gradient(model.theta().detach())
        return Result(Status.UNBOUNDED, reason, value.item(), gradient.abs().max().item(), 0, 1)
    assert loss.ridge is not None
    count, design = len(model.items), model.design()
    theta, reference = model.theta().detach().new_zeros(design.columns), None
    preconditioner: Preconditioner | None = None
    can_diverge = model.venue is not None and not model.l2  # strengths and venue may run off together
    if count > FEW_ITEMS:
        theta = _win_ratios(model)
        for thin in (False, True):
            bends = loss.rows.curvature(design.times(theta))
            diagonal = DiagonalPreconditioner(design.squares_times(bends) + loss.ridge)
            preconditioner = TreePreconditioner(design, bends, model.l2, diagonal) if thin else diagonal
            inner = Inner(loss, theta, preconditioner)
            test = GapTest(inner, 1e-9 if can_diverge else gap_tolerance(PAIR_WORK * design.rows))
            result = run.solve(quick_optimizer(test), inner, None if thin else QUICK_ITERATIONS)
            spent = result.status is Status.STOPPED or run.iterations >= run.max_iter
            if spent or (result.converged and not can_diverge):
                return result
            theta, reference = inner.theta(), test.first_loss
            if result.converged or count <= MANY_ITEMS:
                break
    if count > MANY_ITEMS:
        return newton_phase(run, Inner(loss, theta, preconditioner), 1.0, can_diverge, reference)
    if not model.l2:  # a spring on one item fixes the common shift, and is slack at the optimum
        theta[:count] -= theta[0].item()
        loss = replace(
            loss,
            ridge=torch.zeros_like(theta).index_fill_(
                0, model.first.new_zeros(1), model.played.mean().item()
            ),
        )
    return newton_phase(run, Inner(loss, theta), 1.0, can_diverge, reference)


def publish_ranking(model: BradleyTerry, inner: Inner) -> Tensor:
    model.assign(inner.theta())
    return inner.theta_gradient()


def _win_ratios(model: BradleyTerry) -> Tensor:
    """The log of each item's wins over its losses, which is near its strength in a mixed league."""
    design, wins, played = model.design(), model.wins.double(), model.played.double()
    games, lead = design.squares_times(played), design.transposed_times(2 * wins - played)
    prior = played.min() + 4 * model.l2
    theta = ((games + lead + prior) / (games - lead + prior)).log()
    theta[: design.items] -= theta[: design.items].mean()
    return theta
