"""The steps and changes of gradient that L-BFGS remembers."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ...design.algebra import Array, namespace, zeros

# The fewest and most pairs, and the numbers that they may hold beyond the fewest.
FEWEST, MOST, MOST_ENTRIES = 4, 20, 2**20


def history_for(size: int) -> int:
    return min(max(MOST_ENTRIES // size, FEWEST), MOST)


@dataclass(frozen=True)
class Pairs:
    """Up to ``history`` rows of ``s`` and of ``y``, oldest first, and scaled so that ``s'y = 1``."""

    s: Array
    y: Array
    history: int

    @classmethod
    def none(cls, like: Array, history: int) -> Pairs:
        empty = zeros((0, len(like)), like)
        return cls(empty, empty, history)

    def __len__(self) -> int:
        return len(self.s)

    def added(self, s: Array, y: Array, curvature: float) -> Pairs:
        """These same pairs, if the new one shows no curvature. That is ``s'y``, which a search has found."""
        if not 0 < curvature < math.inf:
            return self
        scale = curvature**-0.5
        xp = namespace(s)
        kept = slice(-self.history + 1, None)
        all_s = xp.concatenate([self.s[kept], scale * s[None]])
        all_y = xp.concatenate([self.y[kept], scale * y[None]])
        return Pairs(all_s, all_y, self.history)
