"""Fitting the Bradley-Terry model."""

from __future__ import annotations

import contextlib
from dataclasses import replace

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
# Where there is no finite optimum, a ridge of this share of a game still puts the items in order.
WEAK_RIDGE = 1e-3
WITH_THE_VENUE = (
    "The strengths and the home advantage can grow together and fit some games ever better, so there "
    "is no finite optimum. Add a penalty, such as l2=1.0, or leave out home."
)


def fit_ranking(model: BradleyTerry, progress: Progress, tolerance: float | None, warm_start: bool) -> Result:
    reason = model.why_unbounded()
    problem = Ranking(model, WEAK_RIDGE * model.played.min().item() if reason else 0.0)
    solver = Solver(problem, progress)
    solver.start(np.append(to_host(model.theta()), 0.0) if warm_start else problem.first_guess)
    if warm_start and progress.max_iter and not solver.point.loss <= 2 * model.played.sum().item():
        solver.start(problem.first_guess)  # far out, the loss is too flat to follow
    tolerance = default_tolerance(4 * problem.design.work) if tolerance is None else tolerance
    if model.venue is not None and not model.l2 and not reason:  # strengths and venue may run off together
        stop = minimise_unless_separated(solver, tolerance)
        stop = Stop(stop.status, WITH_THE_VENUE) if stop.status is Status.UNBOUNDED else stop
    else:
        stop = solver.minimise(tolerance)
    result = progress.finish(stop, solver.point, problem.estimate(solver.point))
    if not reason or stop.status is Status.STOPPED:
        return result
    message = f"{reason} The values given are those under a weak penalty of {problem.extra:.3g}: "
    message += "their order agrees with the games, but the gaps that the games do not bound are arbitrary."
    return replace(result, status=Status.UNBOUNDED, message=message, loss=model().item())


class Ranking(SmoothProblem):
    """``theta`` is the strengths, then any home advantage, then an intercept that stays 0."""

    def __init__(self, model: BradleyTerry, extra: float) -> None:
        """``extra`` is a further ridge, which also holds the home advantage."""
        self.extra, self.l2 = extra, model.l2 + extra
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
        pull = self.extra * theta
        pull[: self.items] = self.l2 * (theta[: self.items] - theta[: self.items].mean())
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
        diagonal += self.extra
        return Preconditioner(np.where(diagonal > 0, diagonal, 1.0), np.zeros_like(diagonal))

    def _bends(self, theta: Array) -> torch.Tensor:
        return self.data.rows.curvature(
            self.design.times(torch.from_numpy(theta[:-1]).to(self.design.device))
        )

    def _tree(self, theta: Array) -> Preconditioner:
        first, second, bends = (
            part.numpy(force=True) for part in (self.design.first, self.design.second, self._bends(theta))
        )
        return TreePreconditioner(self._diagonal(theta), self.items, first, second, bends, self.l2)

    def _hessian(self, theta: Array) -> Preconditioner:
        matrix, base = to_host(self.design.gram(self._bends(theta))), self._diagonal(theta)
        matrix.flat[:: len(matrix) + 1] = base.diagonal[:-1] * (1 + 1e-13)
        matrix[: self.items, : self.items] += (
            base.diagonal[: self.items].min() / self.items
        )  # the common shift
        with contextlib.suppress(np.linalg.LinAlgError):
            return HessianPreconditioner(base, base.center, np.arange(len(matrix)), matrix, 0.0)
        return base
