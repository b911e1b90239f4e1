"""Which residuals depend on which rows, and groups of residuals that share no row.

Rows are numbered through all the uses, one after another. A backward pass from some of the residuals
shows which rows they reach. Nothing else about the closure is assumed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# Each round of tests splits the residuals into this many sets, with a pass for each.
SETS = 8
MOST_RANDOM_ROUNDS = 12

# From a mask of the residuals to a mask of the rows.
Reach = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Group:
    """Residuals that one backward pass can serve. Of them, ``rows[k]`` affects only ``owners[k]``."""

    rows: np.ndarray  # ascending
    owners: np.ndarray


def find_groups(reach: Reach, residuals: int, rows: int, most_groups: int) -> list[Group] | None:
    """``None`` means that the rows are coupled too widely for ``most_groups`` passes."""
    pairs = _dependent_pairs(reach, residuals, rows, most_groups)
    if pairs is None:
        return None
    row, owner = pairs
    colours = _colour(row, owner, residuals, rows)[owner]
    count = colours.max(initial=-1) + 1
    if count > most_groups:
        return None
    return [Group(row[colours == colour], owner[colours == colour]) for colour in range(count)]


def _dependent_pairs(
    reach: Reach, residuals: int, rows: int, most: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """Every (row, residual) with a dependence, in order of the rows. A few may be included falsely."""

    def test(sets: np.ndarray) -> np.ndarray:
        reached = np.zeros((rows, SETS), dtype=bool)
        for index in np.unique(sets):
            reached[:, index] = reach(sets == index)
        return reached

    # Spell out each row's residuals, one digit of their number at a time.
    row, owner = np.arange(rows), np.zeros(rows, dtype=np.int64)
    place = 1
    while place < residuals:
        reached = test(np.arange(residuals) // place % SETS)
        if reached.sum(axis=1)[row].sum() > most * rows:
            return None
        pair, digit = reached[row].nonzero()
        row, owner = row[pair], owner[pair] + digit * place
        place *= SETS
    row, owner = row[owner < residuals], owner[owner < residuals]

    # The digits of two residuals also spell others. Random sets rule those out.
    generator = np.random.default_rng(0)
    for _ in range(MOST_RANDOM_ROUNDS if (np.diff(row) == 0).any() else 0):
        sets = generator.integers(SETS, size=residuals)
        possible = test(sets)[row, sets[owner]]
        if possible.all():
            break
        row, owner = row[possible], owner[possible]
    return row, owner


def _colour(row: np.ndarray, owner: np.ndarray, residuals: int, rows: int) -> np.ndarray:
    """Give each residual the lowest colour that none of its rows has yet (Curtis, Powell and Reid)."""
    order = np.argsort(owner, kind="stable")
    starts = np.searchsorted(owner[order], np.arange(residuals + 1)).tolist()
    rows_in_order = row[order].tolist()
    taken = [0] * rows  # each row's colours, as bits
    colours = np.zeros(residuals, dtype=np.int64)
    for residual in range(residuals):
        own = rows_in_order[starts[residual] : starts[residual + 1]]
        blocked = 0
        for index in own:
            blocked |= taken[index]
        bit = ~blocked & (blocked + 1)
        for index in own:
            taken[index] |= bit
        colours[residual] = bit.bit_length() - 1
    return colours
