"""Games between items, read from the user's form and totalled for each pair that met."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import arrays, labels
from .frames import Frame, as_frame

CPU = torch.device("cpu")


@dataclass
class Games:
    """One row for each pair and venue, with ``first < second``."""

    items: list[Any]
    first: np.ndarray
    second: np.ndarray
    venue: np.ndarray | None  # +1 where `first` is at home, -1 where `second` is
    wins: np.ndarray  # of `first`
    played: np.ndarray
    # For each of the user's games, which robust and clustered errors need:
    game_pairs: np.ndarray  # its row above
    game_points: np.ndarray  # of `first`: 2 for a win and 1 for a tie
    game_weights: np.ndarray | None


def read_games(
    winners: Any, losers: Any, weights: Any, home: Any, ties: Any, items: Sequence[Any] | None
) -> Games:
    won = labels.as_labels("winners", winners, None)
    if not len(won):
        raise ValueError("winners has no rows")
    sides = {"winners": won, "losers": labels.as_labels("losers", losers, len(won))}
    encoded = {name: labels.encode(name, side) for name, side in sides.items()}
    names = _items(items, [*encoded["winners"][0], *encoded["losers"][0]])
    for name, side in sides.items():
        if side.dtype.kind == "i":
            arrays.refuse_rows(name, arrays.shared(side < 0), "is a negative index")
    winner, loser = (labels.recoded(name, *pair, names) for name, pair in encoded.items())
    arrays.refuse_rows("losers", arrays.shared(winner == loser), "is the same item as winners")
    amounts = arrays.as_amounts("weights", weights, len(won), CPU, torch.float64)
    share = (winner < loser).astype(np.float64)
    if ties is not None:
        share[_flags("ties", ties, len(won), (0, 1)) == 1] = 0.5
    venue = None if home is None else _venue(home, sides) * np.where(winner < loser, 1, -1)
    ends = np.minimum(winner, loser), np.maximum(winner, loser)
    return _totalled(names, *ends, venue, share, None if amounts is None else amounts.numpy())


def _items(given: Sequence[Any] | None, found: list[Any]) -> list[Any]:
    if given is None:
        return labels.encode("winners and losers", np.fromiter(found, object, len(found)))[0]
    names = given.tolist() if hasattr(given, "tolist") else list(given)
    if len(set(names)) != len(names):
        raise ValueError("items names an item twice")
    return names


def _flags(name: str, data: Any, rows: int, allowed: tuple[int, ...]) -> np.ndarray:
    values = arrays.as_column(name, data, rows, CPU, torch.float64).numpy()
    arrays.refuse_rows(name, arrays.shared(~np.isin(values, allowed)), f"is not one of {allowed}")
    return values.astype(np.int64)


def _venue(home: Any, sides: dict[str, np.ndarray]) -> np.ndarray:
    """+1 where the winner was at home, -1 where the loser was, and 0 on neutral ground."""
    given = labels.as_labels("home", home, len(sides["winners"]))
    if given.dtype.kind == "b":
        return np.where(given, 1, -1)
    if given.dtype.kind in "iuf":
        return _flags("home", given, len(given), (-1, 0, 1))
    neutral = np.fromiter(map(labels.is_missing, given), bool, len(given))
    hosts = np.where(neutral, np.array(None), given)
    venue = (hosts == sides["winners"]).astype(np.int64) - (hosts == sides["losers"])
    arrays.refuse_rows("home", arrays.shared((venue == 0) & ~neutral), "names neither side of the game")
    return venue


def _totalled(
    items: list[Any],
    first: np.ndarray,
    second: np.ndarray,
    venue: np.ndarray | None,
    share: np.ndarray,
    weights: np.ndarray | None,
) -> Games:
    count, venues = len(items), 1 if venue is None else 3
    keys = first * count + second if venue is None else (first * count + second) * 3 + venue + 1
    distinct = None
    if count * count * venues > 4 * len(keys):  # else a table of all pairs is no larger than the games
        distinct, keys = np.unique(keys, return_inverse=True)
    played = np.bincount(keys, weights)
    met = np.flatnonzero(played > 0)
    wins = np.bincount(keys, share if weights is None else share * weights)[met]
    pairs = met if distinct is None else distinct[met]
    if venue is not None:
        pairs, venue = pairs // 3, pairs % 3 - 1.0
    leading, rows = pairs // count, np.zeros(len(played), np.int32)
    rows[met] = np.arange(len(met))
    totals = leading, pairs - leading * count, venue, wins, played[met].astype(np.float64)
    return Games(items, *totals, rows[keys], (2 * share).astype(np.uint8), weights)


def read_matrix(wins: Any, items: Sequence[Any] | None) -> tuple[Tensor, list[Any]]:
    """A square table of wins with a diagonal of zeros, and its items. Labelled axes are aligned."""
    if (frame := as_frame("wins", wins)) is None or frame.vector:
        matrix, names = arrays.as_floats("wins", wins).clone(), None
    else:
        matrix, names = _aligned(frame, items)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"wins must be a square matrix, got shape {tuple(matrix.shape)}")
    matrix.fill_diagonal_(0)
    arrays.refuse_rows("wins", ~(matrix.isfinite() & (matrix >= 0)), "is negative, NaN or infinite")
    names = names or list(range(len(matrix)) if items is None else items)
    if len(names) != len(matrix):
        raise ValueError(f"items has length {len(names)}, but wins has {len(matrix)} rows")
    if not matrix.any():
        raise ValueError("wins holds no games")
    return matrix, names


def _aligned(frame: Frame, items: Sequence[Any] | None) -> tuple[Tensor, list[Any] | None]:
    """The matrix, and its items unless ``items`` or their positions are to name them."""
    winners, losers = frame.row_labels, frame.labels or []
    if winners is None and losers and isinstance(next(iter(frame.values(0)), None), str):
        winners, frame = frame.values(0).tolist(), frame.take(list(range(1, len(losers))))
        losers = losers[1:]  # polars and Arrow have no index, so a pivot puts the labels in a column
    cells = np.array([frame.values(column) for column in range(len(losers))]).reshape(frame.shape[::-1]).T
    values = np.array(arrays.as_numbers("wins", cells, lambda column: repr(losers[column])), np.float64)
    winners = losers if winners is None and len(values) == len(losers) else winners
    if winners is None or _are_positions(winners, losers, items):
        return torch.from_numpy(values), None
    for axis in (winners, losers):
        if len(set(axis)) != len(axis):
            raise ValueError("wins names an item twice")
    same = set(winners) == set(losers)
    names = winners if same else _items(items, [*winners, *losers])
    matrix = np.zeros((len(names),) * 2)
    matrix[np.ix_(labels.positions("wins", winners, names), labels.positions("wins", losers, names))] = values
    return torch.from_numpy(matrix), None if same and items is not None else names


def _are_positions(winners: list[Any], losers: list[Any], items: Sequence[Any] | None) -> bool:
    """Whether the labels of a square table's axes cannot be its items, since they are of unlike kinds."""
    if len(winners) != len(losers) or not set(winners).isdisjoint(losers):
        return False
    unlike = {isinstance(label, str) for label in winners} != {isinstance(label, str) for label in losers}
    return unlike or (items is not None and not set(items) >= {*winners, *losers})
