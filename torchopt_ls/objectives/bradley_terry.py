"""The Bradley-Terry model of paired comparisons."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..core import checks
from ..core.ranks import Ranks
from ..core.vector import require_float64
from ..design.algebra import solve_semidefinite
from ..design.sparse import SparseDesign
from ..inputs import arrays, labels
from ..inputs.games import read_games, read_matrix
from ..inputs.row_order import RowOrder
from ..losses.data import Data
from ..losses.rows import Binomial
from ..losses.summed import SummedLoss
from . import win_graph
from .game_record import GameRecord, game_scores
from .model import Model
from .predictions import PairPredictions
from .predictor import BradleyTerryPredictor, Predictor
from .ranking_mm import ranking_update
from .sandwich import Clusters, sandwich, sandwich_notes
from .summary import LARGEST_REPORT, Summary, check_level, summarise

# A ranking of k items makes k (k - 1) / 2 pairs. More than this many in all are refused.
MAX_PAIRS = 50_000_000
# Past this many items the summary leaves out the standard errors, which need a dense inverse.
LARGEST_WITH_ERRORS = 4096
WITH_THE_VENUE = (
    "The strengths and the home advantage can grow together and fit some games ever better, so there "
    "is no finite optimum. Add a penalty, such as l2=1.0, or leave out home."
)


class BradleyTerry(Model, PairPredictions):
    """``P(i beats j) = sigmoid(s_i - s_j + h)``, where ``h`` is the home advantage of ``i``.

    The loss is the negative log-likelihood plus ``l2 / 2 |s - mean(s)|^2``. The cost of a fit grows with
    the pairs that met, and not with the games.

    Args:
        winners: each game's winner, as an index or a name.
        losers: each game's loser.
        weights: a weight of 3 equals three copies of the game.
        l2: the ridge penalty, which gives an optimum whatever the games are.
        home: for each game, +1 if the winner was at home, -1 if the loser was and 0 if neither;
            or ``True`` and ``False`` for the first two; or the home side's name, or ``None``.
        reference: the item whose log-strength is 0. Left out, they sum to 0.
        ties: for each game, whether it was drawn. That is half a win for each side.
        items: all the items, in order. Left out: those that played, sorted.

    Attributes:
        items: the items, in the order of ``log_strength``.
        scores: the parameter behind ``log_strength``, which differs from it by a constant.
        home_advantage: a scalar, never penalised. It is 0 without ``home``.

    References:
        Bradley and Terry, Rank analysis of incomplete block designs (1952). Hunter, MM algorithms for
        generalized Bradley-Terry models (2004).

    Examples:
        >>> import torchopt_ls as tls
        >>> league = tls.BradleyTerry(["Ash", "Ash", "Ash", "Elm"], ["Elm", "Elm", "Elm", "Ash"])
        >>> result = tls.fit(league)
        >>> round(league.win_probability("Ash", "Elm").item(), 6)
        0.75
    """

    convex = True
    first: Tensor
    second: Tensor
    venue: Tensor | None
    wins: Tensor
    played: Tensor
    record: GameRecord | None = None

    def __init__(
        self,
        winners: Any,
        losers: Any,
        weights: Any = None,
        l2: float = 0.0,
        home: Any = None,
        reference: Any = None,
        *,
        ties: Any = None,
        items: Sequence[Any] | None = None,
    ) -> None:
        super().__init__()
        self.l2 = checks.number("l2", l2)
        order, given = (
            RowOrder(),
            {"winners": winners, "losers": losers, "weights": weights, "home": home, "ties": ties},
        )
        games = read_games(**{name: order.check(name, data) for name, data in given.items()}, items=items)
        self.record = GameRecord(games.game_pairs, games.game_points, games.game_weights, order)
        self.items, self.reference = games.items, reference
        self.reference_index = (
            None if reference is None else labels.positions("reference", [reference], self.items)[0]
        )
        device = winners.device if isinstance(winners, Tensor) else torch.device("cpu")
        for name in ("first", "second", "venue", "wins", "played"):
            column = getattr(games, name)
            self.register_buffer(
                name, None if column is None else torch.from_numpy(column).to(device), persistent=False
            )
        self.scores = nn.Parameter(self.wins.new_zeros(len(self.items)))
        if home is None:
            self.register_buffer("home_advantage", self.wins.new_zeros(()), persistent=False)
        else:
            self.home_advantage = nn.Parameter(self.wins.new_zeros(()))

    @classmethod
    def from_matrix(
        cls, wins: Any, l2: float = 0.0, reference: Any = None, *, items: Sequence[Any] | None = None
    ) -> BradleyTerry:
        """From ``wins[i, j]``, the times that ``i`` beat ``j``. The diagonal is ignored.

        A data frame's labels name the items, unless ``items`` does. Its rows and columns are
        matched by label, and need not hold the same ones.

        Args:
            wins: a square matrix, or a table such as a ``crosstab`` of winners and losers.
            l2: the ridge penalty.
            reference: the item whose log-strength is 0.
            items: the items' names, in order.
        """
        matrix, names = read_matrix(wins, items)
        places = matrix.nonzero(as_tuple=True)
        winners, losers = (np.fromiter(names, object, len(names))[side.cpu().numpy()] for side in places)
        model = cls(winners, losers, matrix[places], l2, None, reference, items=names).to(matrix.device)
        model.record = None  # each win is a game of its own
        return model

    @classmethod
    def from_rankings(
        cls, rankings: Iterable[Sequence[Any]], weights: Any = None, l2: float = 0.0, reference: Any = None
    ) -> BradleyTerry:
        """From orders of items. Each item beats all after it, and errors are clustered by ranking.

        Args:
            rankings: sequences of items, best first. They may make up to 5e7 pairs in all.
            weights: one for each ranking. A weight of 3 equals three copies of it.
            l2: the ridge penalty.
            reference: the item whose log-strength is 0.
        """
        orders = [order.tolist() if hasattr(order, "tolist") else list(order) for order in rankings]
        sizes = [math.comb(len(order), 2) for order in orders]
        if not 0 < sum(sizes) <= MAX_PAIRS:
            raise ValueError(f"rankings make {sum(sizes):,} pairs, but there must be 1 to {MAX_PAIRS:,}")
        for row, order in enumerate(orders):
            if len(set(order)) < len(order):
                raise ValueError(f"rankings lists an item twice at row {row}")
        amounts = arrays.as_amounts("weights", weights, len(orders), torch.device("cpu"), torch.float64)
        winners, losers = zip(
            *(pair for order in orders for pair in itertools.combinations(order, 2)), strict=True
        )
        model = cls(
            winners,
            losers,
            None if amounts is None else np.repeat(amounts.numpy(), sizes),
            l2,
            None,
            reference,
        )
        assert model.record is not None
        model.record.ranking_sizes = np.array(sizes)
        return model

    def forward(self) -> Tensor:
        theta = self.theta()
        loss = SummedLoss.apply(torch.nn.functional.pad(theta, (0, 1)), self.as_data())[0]
        return (loss + self.l2 / 2 * theta[: len(self.items)].square().sum()).to(self.scores.dtype)

    def design(self) -> SparseDesign:
        """A row for each pair that met: +1 for one item, -1 for the other, and any venue in a last column."""
        require_float64("BradleyTerry", self.first.device)
        ones = torch.ones_like(self.first, dtype=torch.float64)
        columns, values = [self.first.int(), self.second.int()], [ones, -ones]
        if self.venue is not None:
            columns.append(torch.full_like(columns[0], len(self.items)))
            values.append(self.venue.double())
        starts = len(columns) * torch.arange(len(ones) + 1, dtype=torch.int32, device=ones.device)
        indices, entries = (torch.stack(part, dim=1).flatten() for part in (columns, values))
        return SparseDesign(starts, indices, entries, len(self.items) + (self.venue is not None))

    def as_data(self) -> Data:
        return Data.of(self.design(), Binomial(self.played, self.wins), None, Ranks())

    def theta(self) -> Tensor:
        require_float64("BradleyTerry", self.first.device)
        centred = self.scores - self.scores.mean()
        return (centred if self.venue is None else torch.cat([centred, self.home_advantage[None]])).double()

    @torch.no_grad()
    def assign(self, theta: Tensor) -> None:
        self.scores.copy_(self.anchored(theta[: len(self.items)]))
        if self.venue is not None:
            self.home_advantage.copy_(theta[-1])

    def mm_update(self, simultaneous: bool = True) -> Callable[[], None]:
        """Hunter's update ``u_m <- wins_m / sum_k games_mk / (u_m + u_k)``, for ``u = exp(s)``.

        Args:
            simultaneous: update all items at once. ``False`` goes item by item, each from the
                newest values of the others.
        """
        require_float64("BradleyTerry", self.first.device)
        venue = torch.zeros_like(self.wins) if self.venue is None else self.venue
        pairs = self.first, self.second, venue.double(), self.wins.double(), self.played.double()
        update = ranking_update(len(self.items), pairs, self.l2, simultaneous)
        return lambda: self.assign(update(self.theta().detach()))

    def predictor(self) -> Predictor:
        """A copy of the strengths with ``win_probability`` and ``ranking``, and without the games."""
        self.warn_unless_fitted()
        return BradleyTerryPredictor(self.scores, self.home_advantage, self.items, self.reference_index)

    def strong_groups(self) -> list[list[Any]]:
        """The sets of items within which each beat each other by some chain of wins, largest first."""
        groups = win_graph.members(win_graph.strong_groups(len(self.items), *self._win_edges()))
        return [[self.items[index] for index in group] for group in sorted(groups, key=len, reverse=True)]

    def why_unbounded(self) -> str | None:
        if not self.l2:
            edges = self._win_edges()
            groups = win_graph.strong_groups(len(self.items), *edges)
            if groups.any():
                return win_graph.describe(self.items, groups, *edges)
        if self.venue is not None and self.venue.any():
            at_home = torch.where(self.venue > 0, self.wins, self.played - self.wins)[self.venue != 0]
            if not at_home.any() or (at_home == self.played[self.venue != 0]).all():
                return (
                    "The home side won every game or none, so the home advantage has no finite optimum. "
                    "In home, mark a game that the loser hosted with -1 or False; 0 is neutral ground."
                )
            if not self.l2 and win_graph.venue_separates(
                len(self.items), *self._win_edges(), self._by_win(self.venue, -self.venue)
            ):
                return WITH_THE_VENUE
        return None

    @torch.no_grad()
    def covariance(
        self, *, robust: bool = False, clusters: Any = None, frequency_weights: bool = False
    ) -> Tensor:
        """The covariance of ``log_strength`` and, after it, of ``home_advantage`` if there is one.

        A model from rankings is clustered by ranking, since the pairs within one are not independent.

        Args:
            robust: use the sandwich estimator (HC0). Each game or ranking counts as one observation,
                whatever its weight.
            clusters: a label for each game or ranking. Those with the same label may be dependent.
                The small-sample factor is that of ``LogisticRegression.covariance``.
            frequency_weights: with ``robust`` or ``clusters``, read each weight as so many copies.
        """
        groups = self._clusters(robust, clusters, frequency_weights)
        return self._covariance(robust, groups, frequency_weights)

    def standard_errors(
        self, *, robust: bool = False, clusters: Any = None, frequency_weights: bool = False
    ) -> Tensor:
        """The square roots of the diagonal of ``covariance``, which has the same arguments."""
        covariance = self.covariance(robust=robust, clusters=clusters, frequency_weights=frequency_weights)
        return covariance.diagonal().clamp(min=0).sqrt()

    @torch.no_grad()
    def summary(
        self,
        *,
        robust: bool = False,
        clusters: Any = None,
        level: float = 0.95,
        frequency_weights: bool = False,
        exponentiate: bool = False,
    ) -> Summary:
        """The ranking as a table, with deviance and AIC. Up to 4,096 items it has errors, tests and limits.

        Args:
            robust: as for ``covariance``.
            clusters: as for ``covariance``.
            level: the confidence level of the limits.
            frequency_weights: as for ``covariance``.
            exponentiate: give the strengths and limits themselves, and not their logarithms.
        """
        level, exponentiate = check_level(level), checks.flag("exponentiate", exponentiate)
        groups = self._clusters(robust, clusters, frequency_weights)
        self.warn_unless_fitted()
        data, count, notes = self.as_data(), len(self.items), self.fit_notes()
        estimates = torch.cat([self.log_strength, self.home_advantage[None]])[: data.design.columns]
        errors = torch.full_like(estimates, math.nan)
        if count <= LARGEST_WITH_ERRORS:
            errors = self._covariance(robust, groups, frequency_weights).diagonal().clamp(min=0).sqrt()
            if groups and clusters is None:
                notes += groups.notes("rankings")
            elif robust or groups:
                weighted = self.record is not None and self.record.weights is not None
                notes += sandwich_notes(groups, weighted, frequency_weights)
        order = self.log_strength.argsort(descending=True, stable=True).tolist()
        order += range(count, len(estimates))
        names = [*map(str, self.items), "home advantage"]
        deviance = 2 * data.rows.value_and_slope(data.design.times(self.theta()))[0].sum().item()
        statistics = {"deviance": deviance, "AIC": deviance + 2 * (len(estimates) - 1)}
        title, names = f"BradleyTerry({self.extra_repr()})", [names[index] for index in order]
        return summarise(
            title, names, estimates[order], errors[order], statistics, notes, None, level, None, exponentiate
        )

    def _clusters(self, robust: bool, given: Any, frequency_weights: bool) -> Clusters | None:
        checks.flag("robust", robust)
        checks.flag("frequency_weights", frequency_weights)
        record = self.record
        if given is not None and record is None:
            raise ValueError(
                "clusters needs a label for each game, but this model has only totals: it is from a "
                "matrix, or was pickled by release 0.1. Build it from winners and losers."
            )
        return None if record is None else record.clusters(given, robust, frequency_weights)

    def _covariance(self, robust: bool, clusters: Clusters | None, frequency_weights: bool) -> Tensor:
        count, data = len(self.items), self.as_data()
        size = data.design.columns
        checks.matrix_fits("covariance", size, size, torch.float64, checks.MAX_BYTES, "Use fewer items.")
        hessian = data.design.gram(data.rows.curvature(data.design.times(self.theta())))
        hessian.diagonal()[:count] += self.l2
        hessian[:count, :count] += hessian.diagonal().mean() / count  # the common shift, removed below
        covariance = solve_semidefinite(hessian)
        if robust or clusters is not None:
            copies = frequency_weights and clusters is None
            scores = game_scores(
                self.design(), self.theta(), self.wins.double(), self.played.double(), self.record, copies
            )
            covariance = sandwich(covariance, scores, clusters, size - 1)
        for _ in range(2):
            covariance = torch.cat([self.anchored(covariance[:count]), covariance[count:]]).T
        return covariance.to(self.scores.dtype)

    def report(self) -> str | None:
        return self.summary() if len(self.items) <= LARGEST_REPORT else None

    def extra_repr(self) -> str:
        return f"items={len(self.items)}, games={self.played.sum().item():.10g}, l2={self.l2:g}"

    def _win_edges(self) -> tuple[np.ndarray, np.ndarray]:
        """The winner and the loser, for each pair and each way that it has gone."""
        return self._by_win(self.first, self.second), self._by_win(self.second, self.first)

    def _by_win(self, if_first_won: Tensor, if_second_won: Tensor) -> np.ndarray:
        return torch.cat([if_first_won[self.wins > 0], if_second_won[self.wins < self.played]]).cpu().numpy()
