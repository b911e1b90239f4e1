"""The steps and changes of gradient that L-BFGS remembers."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ...design.algebra import Array, dot, namespace, read, zeros

# The fewest and most pairs, and the numbers that they may hold beyond the fewest.
FEWEST, MOST, MOST_ENTRIES = 4, 20, 2**20
# Two steps have seen the same quadratic if ``s_1' y_2`` and ``s_2' y_1`` differ by less than this.
ASYMMETRY = 0.1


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

    def added(self, s: Array, y: Array) -> Pairs:
        """These same pairs, if the new one shows no curvature."""
        crossed = [dot(s, self.y[-1]), dot(self.s[-1], y)] if len(self) else []
        curvature, *cross = read(dot(s, y), *crossed)
        if not 0 < curvature < math.inf:
            return self
        scale = curvature**-0.5
        forward, backward = (scale * value for value in cross or (0.0, 0.0))
        left = 1 - forward * backward
        if cross and left > 1e-3 and abs(forward - backward) < ASYMMETRY * left:
            # Made conjugate to the pair before, it is what exact line searches would have given. On
            # a quadratic the method is then conjugate gradients, at one pass for each iteration.
            s = s - forward / scale * self.s[-1]
            y = y - forward / scale * self.y[-1]
            scale /= math.sqrt(left)
        xp = namespace(s)
        kept = slice(-self.history + 1, None)
        all_s = xp.concatenate([self.s[kept], scale * s[None]])
        all_y = xp.concatenate([self.y[kept], scale * y[None]])
        return Pairs(all_s, all_y, self.history)
