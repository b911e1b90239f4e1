"""Drawing rows that stand for all of them."""

from __future__ import annotations

import numpy as np

# Rows whose running sum is held at once.
CHUNK = 2**18


def draw_rows(rows: int, share: float, importance: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """One random row from each stretch of equal importance, and the rows that it stands for.

    Sorted rows are covered evenly. The draw is seeded, and uses a generator of its own.
    """
    count = max(round(share * rows), 1)
    places = (np.random.default_rng(0).random(count) + np.arange(count)) / count
    if importance is None or not importance.any():
        return np.minimum((places * rows).astype(np.int64), rows - 1), np.full(count, rows / count)
    starts = range(0, rows, CHUNK)
    ends = np.cumsum([importance[start : start + CHUNK].sum(dtype=np.float64) for start in starts])
    places *= ends[-1]
    groups = np.split(places, np.searchsorted(places, ends[:-1]))
    drawn = [
        start
        + np.searchsorted(importance[start : start + CHUNK].cumsum(dtype=np.float64), group - before, "right")
        for start, before, group in zip(starts, [0.0, *ends], groups, strict=False)
    ]
    index, repeats = np.unique(np.minimum(np.concatenate(drawn), rows - 1), return_counts=True)
    sizes = importance[index].astype(np.float64)
    return index, np.divide(repeats * ends[-1] / count, sizes, out=np.zeros(len(index)), where=sizes > 0)
