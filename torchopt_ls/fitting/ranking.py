"""Fitting the Bradley-Terry model."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..core.records import Status
from ..design.algebra import Array, SingularError, as_tensor, copy, namespace, on_host, placed, with_diagonal
from ..objectives.bradley_terry import BradleyTerry
from .costs import CPU, Costs, prices_for
from .monitor import Estimate, Iterate, Monitor, Report
from .preconditioners import sampling
from .preconditioners.tree import TreePreconditioner
from .solver.minimise import Stage, default_tolerance
from .solver.preconditioner import Candidate, HessianPreconditioner, Preconditioner
from .solver.problem import TableProblem
from .solver.retries import minimise_with_retries
from .solver.state import evaluate, start_at

# The depth-first search is in Python, and each item or pair costs this many rows of a pass.
TREE_COST = 60
# About the share of the gap that an iteration leaves with the tree, in a league that is no chain.
TREE_ERROR = 0.3
# For the default tolerance, a pair counts as a dense row of so many columns.
PAIR_WORK = 120
# The first guess counts this share of each item's games as drawn, which keeps it within about 5 of 0.
PRIOR_SHARE = 0.01
# About the most that a step should change a strength.
LONGEST_STEP = 4.0
# An item with under this share of the games is placed by so many updates, after the fit.
LIGHT_SHARE, MM_UPDATES = 1e-12, 300
# Where there is no finite optimum, a ridge of this share of a game still puts the items in order.
WEAK_RIDGE = 1e-3


def fit_ranking(model: BradleyTerry, monitor: Monitor, tolerance: float | None, warm_start: bool) -> Report:
    unbounded = model.why_unbounded()
    problem = Ranking(
        data=model.as_data(),
        model=model,
        items=len(model.items),
        extra_ridge=WEAK_RIDGE * model.played.min().item() if unbounded else 0.0,
    )
    state = start_at(problem, _first_point(problem, monitor, warm_start))
    tolerance = default_tolerance(PAIR_WORK * problem.costs.rows) if tolerance is None else tolerance
    outcome = minimise_with_retries(problem, state, Stage.last(tolerance), monitor)
    stop = outcome.stop(monitor)
    result = monitor.finish(stop, outcome.state.point, problem.estimate(outcome.state.point))
    if stop.status.converged and not unbounded:
        _place_light_items(problem)
    if not unbounded or stop.status is Status.STOPPED:
        return Report(result)
    message = (
        f"{unbounded} The values given are those under a weak penalty of {problem.extra_ridge:.3g}: "
        "their order agrees with the games, but the gaps that the games do not bound are arbitrary."
    )
    return Report(replace(result, status=Status.UNBOUNDED, message=message, loss=model().item()))


def _place_light_items(problem: Ranking) -> None:
    """The loss cannot show the strength of an item whose games have almost no weight. MM needs no loss."""
    model, games = problem.model, problem.games[: problem.items]
    light = games + model.l2 < LIGHT_SHARE * games.sum()
    if not light.any():
        return
    # They may have drifted far, and MM lowers a strength much more slowly than it raises one.
    scores = model.scores
    scores.copy_(torch.where(light, scores.clamp(scores[~light].min(), scores[~light].max()), scores))
    update = model.mm_update()
    for _ in range(MM_UPDATES):
        update()


def _first_point(problem: Ranking, monitor: Monitor, warm_start: bool) -> Iterate:
    if warm_start:
        point = evaluate(problem, problem.table(problem.model.theta()), monitor)
        # Far out, the loss is too flat to follow.
        if monitor.exhausted or point.loss <= 2 * problem.model.played.sum().item():
            return point
    return evaluate(problem, problem.first_guess, monitor)


@dataclass(frozen=True, kw_only=True, eq=False)
class Ranking(TableProblem):
    """``theta`` is the strengths, then any home advantage, then an intercept that stays 0.

    ``extra_ridge`` is added to the model's own, and also holds the home advantage.
    """

    model: BradleyTerry
    items: int
    extra_ridge: float

    @cached_property
    def costs(self) -> Costs:
        design = self.data.design
        prices = prices_for(design.device)
        return Costs(
            prices, design.rows, design.work, self.free.shape, torch.float64, pair_work=design.pair_work()
        )

    @cached_property
    def free(self) -> np.ndarray:
        return np.arange(self.data.design.columns + 1) < self.data.design.columns

    @cached_property
    def base(self) -> Preconditioner:
        return self._diagonal(self.first_guess, self._curvature(self.first_guess))

    @property
    def stiffness(self) -> Array:
        return self.base.diagonal

    @cached_property
    def games(self) -> Tensor:
        """The total weight of each item's, and then of those with a venue."""
        return self.data.design.power_sums(self.model.played.double())[2]

    @cached_property
    def first_guess(self) -> Array:
        """The log of each item's wins over its losses, which is near its strength in a mixed league."""
        wins, played = self.model.wins.double(), self.model.played.double()
        games = self.games
        lead = self.data.design.transposed_times(2 * wins - played)
        prior = played.min() + 4 * self.model.l2 + PRIOR_SHARE * games
        theta = self.table(((games + lead + prior) / (games - lead + prior)).log())
        theta[: self.items] -= theta[: self.items].mean()
        return theta

    def table(self, values: Tensor) -> Array:
        """Append the intercept's 0, and convert to the solver's kind of array."""
        return placed(torch.nn.functional.pad(values.detach(), (0, 1)), self.data.template)

    @cached_property
    def ridge_weights(self) -> Array:
        is_strength = np.arange(len(self.free)) < self.items
        return placed(self.extra_ridge + self.model.l2 * is_strength, self.data.template)

    def ridge(self, theta: Array) -> Array:
        """It ignores a shift of all the strengths, which changes no game."""
        centred = copy(theta)
        centred[: self.items] -= theta[: self.items].mean()
        return self.ridge_weights * centred

    def candidates(self, entries: np.ndarray, precise: bool) -> list[Candidate]:
        costs, size = self.costs, self.data.design.columns
        search = TREE_COST * CPU.entry * (self.data.design.rows + size)
        tree = Candidate(costs.of_pass + search, TREE_ERROR, self._tree)
        matrix = costs.of_gram(costs.rows, size, torch.float64) + costs.of_factor(size, torch.float64)
        hessian = Candidate(costs.of_pass + matrix, 0.0, self._hessian, is_hessian=True)
        return [tree, hessian] if size <= sampling.LARGEST_MATRIX else [tree]

    def estimate(self, point: Iterate) -> Estimate:
        items, anchor = self.items, self.model.reference_index
        scores = point.theta[:items]
        values = {"scores": scores - (scores.mean() if anchor is None else scores[anchor])}
        gradients = {"scores": point.gradient[:items]}
        if self.model.venue is not None:
            values["home_advantage"] = point.theta[-2]
            gradients["home_advantage"] = point.gradient[-2]
        return Estimate(values, gradients)

    def _curvature(self, theta: Array) -> Tensor:
        """Return the curvature of each pair that met."""
        return self.data.rows.curvature(self.data.design.times(as_tensor(theta[:-1])))

    def _diagonal(self, theta: Array, curvature: Tensor) -> Preconditioner:
        """It is damped by the gradient, since the loss may not show where a lightly weighted item goes."""
        diagonal = self.table(self.data.design.power_sums(curvature)[2]) + self.ridge_weights
        diagonal += abs(self.data.evaluate(theta)[1] + self.ridge(theta)) / LONGEST_STEP
        diagonal[-1] += placed(curvature.sum(), diagonal)
        xp = namespace(diagonal)
        return Preconditioner(diagonal=xp.where(diagonal > 0, diagonal, 1.0), center=xp.zeros_like(diagonal))

    def _tree(self, theta: Array) -> Preconditioner:
        curvature = self._curvature(theta)
        first, second = on_host(self.model.first), on_host(self.model.second)
        l2 = self.model.l2 + self.extra_ridge
        return TreePreconditioner.of(
            self._diagonal(theta, curvature), self.items, first, second, on_host(curvature), l2
        )

    def _hessian(self, theta: Array) -> Preconditioner:
        curvature = self._curvature(theta)
        base, items = self._diagonal(theta, curvature), self.items
        matrix = with_diagonal(
            placed(self.data.design.gram(curvature), theta), base.diagonal[:-1] * (1 + 1e-13)
        )
        matrix[:items, :items] += base.diagonal[:items].min() / items  # for the shift common to all items
        with contextlib.suppress(SingularError):
            return HessianPreconditioner.of(base, base.center, placed(self.free_entries, theta), matrix, 0.0)
        return base
