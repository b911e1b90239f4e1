"""Fitting the Bradley-Terry model."""

from __future__ import annotations

import contextlib

import numpy as np
import torch

from ..core.ranks import Ranks
from ..core.records import Result, Status, Stop
from ..core.vector import to_host
from ..design.host import Array
from ..losses.data import Data
from ..objectives.bradley_terry import BradleyTerry
from . import costs
from .preconditioners.diagonal import Preconditioner
from .preconditioners.hessian import HessianPreconditioner
from .preconditioners.tree import TreePreconditioner
from .problem import LARGEST_MATRIX, Offer, SmoothProblem
from .progress import Estimate, Iterate, Progress
from .separation import minimise_unless_separated
from .solver import Solver, default_tolerance

# The depth-first search is in Python, and each item or pair costs this many rows of a pass.
TREE_COST = 60
# About the share of the gap that an iteration leaves with the tree, in a league that is no chain.
TREE_ERROR = 0.3


def fit_ranking(model: BradleyTerry, progress: Progress, tolerance: float | None, warm_start: bool) -> Result:
    problem, reason = Ranking(model), model.why_unbounded()
    solver = Solver(problem, progress)
    solver.start(np.append(to_host(model.theta()), 0.0) if warm_start or reason else problem.first_guess)
    if (
        warm_start
        and progress.max_iter
        and not reason
        and not solver.point.loss <= 2 * model.played.sum().item()
    ):
        solver.start(problem.first_guess)  # far out, the loss is too flat to follow
    tolerance = default_tolerance(4 * problem.design.work) if tolerance is None else tolerance
    if reason:
        stop = Stop(Status.UNBOUNDED, reason)
    elif model.venue is not None and not model.l2:  # strengths and venue may run off together
        stop = minimise_unless_separated(solver, tolerance)
    else:
        stop = solver.minimise(tolerance)
    return progress.finish(stop, solver.point, problem.estimate(solver.point), keep=not reason)


class Ranking(SmoothProblem):
    """``theta`` is the strengths, then any home advantage, then an intercept that stays 0."""

    def __init__(self, model: BradleyTerry) -> None:
        self.model, self.design, self.items = model, model.design(), len(model.items)
        self.free = np.append(np.ones(self.design.columns, bool), False)
        self.data = Data(self.design, model.linear_loss().rows, Ranks(), 0, 0)
        self.costs = costs.Costs(self.design.rows, self.design.work, self.free.shape)
        self.first_guess = self._win_ratios()
        self.base = self._diagonal(self.first_guess)
        self.stiffness = self.base.diagonal

    def _win_ratios(self) -> Array:
        """The log of each item's wins over its losses, which is near its strength in a mixed league."""
        wins, played = self.model.wins.double(), self.model.played.double()
        games, lead = self.design.squares_times(played), self.design.transposed_times(2 * wins - played)
        prior = played.min() + 4 * self.model.l2
        theta = np.r_[to_host(((games + lead + prior) / (games - lead + prior)).log()), 0.0]
        theta[: self.items] -= theta[: self.items].mean()
        return theta

    def ridge(self, theta: Array) -> Array:
        pull = np.zeros_like(theta)
        pull[: self.items] = self.model.l2 * (theta[: self.items] - theta[: self.items].mean())
        return pull

    def offers(self, entries: Array) -> list[Offer]:
        size, passing = self.design.columns, self.pass_cost()
        tree = Offer(passing + TREE_COST * costs.ENTRY * (self.design.rows + size), TREE_ERROR, self._tree)
        hessian = Offer(2 * passing + costs.of_factors(size), 0.0, self._hessian, newton=True)
        return [tree, hessian] if size <= LARGEST_MATRIX else [tree]

    def names(self) -> list[str]:
        return [*map(str, self.model.items), "home advantage"]

    def estimate(self, point: Iterate) -> Estimate:
        scores, anchor = point.theta[: self.items], self.model.reference_index
        scores = scores - (scores.mean() if anchor is None else scores[anchor])
        estimate = Estimate({"scores": scores}, {"scores": point.gradient[: self.items]})
        if self.model.venue is not None:
            estimate.values["home_advantage"], estimate.gradients["home_advantage"] = (
                point.theta[-2],
                point.gradient[-2],
            )
        return estimate

    def _diagonal(self, theta: Array) -> Preconditioner:
        bends = self._bends(theta)
        diagonal = np.r_[to_host(self.design.squares_times(bends)), bends.sum().item()]
        diagonal[: self.items] += self.model.l2
        return Preconditioner(np.where(diagonal > 0, diagonal, 1.0), np.zeros_like(diagonal))

    def _bends(self, theta: Array) -> torch.Tensor:
        return self.data.rows.curvature(
            self.design.times(torch.from_numpy(theta[:-1]).to(self.design.device))
        )

    def _tree(self, theta: Array) -> Preconditioner:
        first, second, bends = (
            part.numpy(force=True) for part in (self.design.first, self.design.second, self._bends(theta))
        )
        return TreePreconditioner(self._diagonal(theta), self.items, first, second, bends, self.model.l2)

    def _hessian(self, theta: Array) -> Preconditioner:
        matrix, base = to_host(self.design.gram(self._bends(theta))), self._diagonal(theta)
        matrix.flat[:: len(matrix) + 1] = base.diagonal[:-1] * (1 + 1e-13)
        matrix[: self.items, : self.items] += (
            base.diagonal[: self.items].min() / self.items
        )  # the common shift
        with contextlib.suppress(np.linalg.LinAlgError):
            return HessianPreconditioner(base, base.center, np.arange(len(matrix)), matrix, 0.0)
        return base
