"""The strongly connected groups of the graph in which each item points to those it beat."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..inputs.labels import listing

# Sweeps over all edges before giving up on the quick test. Real leagues need only a few.
SWEEPS = 12
# The most edges that the test of the home advantage visits.
MOST_RELAXATIONS = 10**8


def strong_groups(count: int, winners: np.ndarray, losers: np.ndarray) -> np.ndarray:
    """A group number for each item."""
    if _reaches_all(count, winners, losers) and _reaches_all(count, losers, winners):
        return np.zeros(count, dtype=np.int64)
    # Kosaraju: search the reversed graph from each item, in reverse order of finishing.
    groups = np.empty(count, dtype=np.int64)
    finished = [item for tree in depth_first(count, winners, losers, range(count))[0] for item in tree]
    for number, tree in enumerate(depth_first(count, losers, winners, finished[::-1])[0]):
        groups[tree] = number
    return groups


def members(groups: np.ndarray) -> list[np.ndarray]:
    """Each group's items, by group number."""
    return np.split(np.argsort(groups, kind="stable"), np.bincount(groups).cumsum()[:-1])


def describe(items: Sequence[Any], groups: np.ndarray, winners: np.ndarray, losers: np.ndarray) -> str:
    """Name the groups that never lost to, never beat, or never met the others."""
    across = groups[winners] != groups[losers]
    won, lost = set(groups[winners[across]].tolist()), set(groups[losers[across]].tolist())
    kinds: dict[str, list[str]] = {}
    for number, group in enumerate(members(groups)):
        if number not in lost:
            kind = "Never lost to the rest" if number in won else "Never met the rest"
        else:
            kind = "Never beat the rest" if number not in won else ""
        if kind:
            kinds.setdefault(kind, []).append(f"{{{listing([items[index] for index in group], 6)}}}")
    found = [
        f"{kind}: {', '.join(named[:40])}{f' and {len(named) - 40:,} more groups' * (len(named) > 40)}."
        for kind, named in kinds.items()
    ]
    return (
        f"The win graph is not strongly connected: it has {groups.max() + 1:,} groups, the largest of "
        f"{np.bincount(groups).max():,} items, so no finite strengths rank them all. {' '.join(found)} "
        "Add a penalty, such as l2=1.0, or keep the games within one of strong_groups()."
    )


def venue_separates(count: int, winners: np.ndarray, losers: np.ndarray, venues: np.ndarray) -> bool:
    """Whether strengths and a home advantage of 1 or -1 can favour no loser, and some winner.

    Those are shortest paths, which Bellman and Ford's method finds unless some cycle has a negative length.
    """
    for lengths in (venues, -venues):
        strengths, parents = np.zeros(count), np.arange(count)
        for _ in range(min(count + 1, MOST_RELAXATIONS // len(winners))):
            limits = strengths[winners] + lengths
            if not len(broken := np.flatnonzero(limits < strengths[losers])):
                if (limits > strengths[losers]).any():
                    return True
                break
            broken = broken[np.argsort(-limits[broken])]  # so that the least limit is written last
            strengths[losers[broken]], parents[losers[broken]] = limits[broken], winners[broken]
            ancestors = parents
            for _ in range(count.bit_length()):
                ancestors = ancestors[ancestors]
            if (parents[ancestors] != ancestors).any():  # the paths have closed a cycle
                break
    return False


def _reaches_all(count: int, sources: np.ndarray, targets: np.ndarray) -> bool:
    reached = np.zeros(count, dtype=bool)
    reached[0] = True
    for _ in range(SWEEPS):
        reached[targets[reached[sources]]] = True
        if reached.all():
            return True
    return False


def depth_first(
    count: int, sources: np.ndarray, targets: np.ndarray, roots: Sequence[int]
) -> tuple[list[list[int]], list[int]]:
    """Each tree in order of finishing, and the size of each item's branch. It does not recurse."""
    neighbours = targets[np.argsort(sources, kind="stable")].tolist()
    starts = [0, *np.bincount(sources, minlength=count).cumsum().tolist()]
    sizes = [0] * count  # 0 until the item is reached
    trees = []
    for root in roots:
        if sizes[root]:
            continue
        sizes[root] = 1
        tree, path = [], [(root, iter(neighbours[starts[root] : starts[root + 1]]))]
        while path:
            child = next((item for item in path[-1][1] if not sizes[item]), None)
            if child is not None:
                sizes[child] = 1
                path.append((child, iter(neighbours[starts[child] : starts[child + 1]])))
                continue
            tree.append(path.pop()[0])
            if path:
                sizes[path[-1][0]] += sizes[tree[-1]]
        trees.append(tree)
    return trees, sizes
