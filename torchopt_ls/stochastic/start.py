"""The first rate of a run, from a line search on its first batch."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

# The first trial moves no parameter by more than this share of the largest.
FIRST_MOVE = 4e-4
FACTOR, MAX_TRIALS = 4.0, 24
# The run starts at this share of the batch's best rate. The first steps do the most lasting harm.
FIRST_SHARE = 0.1
# A change of this share of the loss is not rounding, even under bfloat16 autocast. If the loss itself
# is in half precision, it takes this many units in its last place.
VISIBLE, VISIBLE_UNITS = 0.005, 6
# The loss has begun to level off once a longer step gains less than this share of its due.
LEVELLING = 0.85


def first_rate(phi: Callable[[float], float], loss: float, guess: float, eps: float = 0.0) -> float:
    """A share of the rate that minimises ``phi``, or 0 if no rate lowers it.

    ``loss`` is ``phi(0)``, and ``eps`` is the precision of its dtype.
    """

    @functools.cache
    def fall(rate: float) -> float:
        value = phi(rate)
        return loss - value if math.isfinite(value) else -math.inf

    visible = max(VISIBLE, VISIBLE_UNITS * eps) * abs(loss)
    near = guess
    # Lengthen until the loss levels off or rises. One that falls by its whole size may have no minimum.
    for _ in range(MAX_TRIALS):
        if not -visible <= fall(near) <= abs(loss):
            break
        if fall(near) > visible and fall(FACTOR * near) < LEVELLING * FACTOR * fall(near):
            break
        near *= FACTOR

    # Shorten until the minimum lies well ahead.
    for _ in range(2 * MAX_TRIALS):
        if fall(near) > 0 and fall(FACTOR * near) > -FACTOR * fall(near):
            break
        near /= FACTOR
    else:
        return 0.0

    # The parabola through the losses at 0, near and FACTOR * near has its minimum at near * slope / bend.
    bend = 2 * (FACTOR * fall(near) - fall(FACTOR * near)) / (FACTOR * (FACTOR - 1))
    slope = fall(near) + bend / 2
    ahead = min(slope / bend, FACTOR**2) if bend > 0 else 1.0
    return FIRST_SHARE * near * ahead
