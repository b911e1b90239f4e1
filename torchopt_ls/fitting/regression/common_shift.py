"""Adding one number to a column's coefficient in every class changes the penalty, and nothing else."""

from __future__ import annotations

import numpy as np

from ...design.algebra import Array, kth_smallest, namespace, placed, zeros


def least_penalised_shift(table: Array, l1: float, l2: float) -> Array:
    """For each column, the ``c`` nearest 0 that minimises ``l1 |column + c|_1 + l2 / 2 |column + c|^2``.

    Between each two kinks the slope is linear and has a root. The minimum is the median of
    the kinks and those roots, which without ``l2`` is minus a median of the column.
    """
    count = len(table)
    used = (table != 0).any(axis=0)
    kinks = -table[:, used]
    surplus = np.arange(count, -count - 1, -2.0)[:, None]  # the kinks above a stretch, less those below
    if l2:
        roots = kinks.mean(axis=0) + placed(l1 * surplus / (count * l2), table)
    else:
        roots = zeros(kinks.shape[1], table) + placed(
            np.where(surplus, np.copysign(np.inf, surplus), 0.0), table
        )
    shift = zeros(table.shape[1], table)
    shift[used] = kth_smallest(namespace(table).concatenate([kinks, roots]), count)
    return shift
