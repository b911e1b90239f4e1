"""Games between items, read from the user's form and totalled for each pair that met."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from . import arrays, labels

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
    winner, loser = (_recoded(name, *pair, names) for name, pair in encoded.items())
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


def _recoded(name: str, own: list[Any], codes: np.ndarray, names: list[Any]) -> np.ndarray:
    return codes if own == names else np.array(labels.positions(name, own, names))[codes]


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
    leading = pairs // count
    return Games(items, leading, pairs - leading * count, venue, wins, played[met].astype(np.float64))
