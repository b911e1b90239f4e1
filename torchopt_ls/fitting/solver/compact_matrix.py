"""The L-BFGS estimate of the Hessian itself, which a step under an l1 penalty needs."""

from __future__ import annotations

from ...design.algebra import Array, copy, identity, namespace, product, solve, take
from .pairs import Pairs
from .preconditioner import HessianPreconditioner, Preconditioner


class CompactMatrix:
    """``B = B0 - W' M^-1 W`` in some entries: the compact form of Byrd, Nocedal and Schnabel.

    ``B0`` is the preconditioner's matrix, if it has one, and ``scale`` times its diagonal in other entries.

    Attributes:
        index: the entries. Those of the preconditioner's matrix come first, then the others of ``wanted``.
        covered: how many that matrix has.
        units: of the preconditioner's diagonal.
    """

    def __init__(self, preconditioner: Preconditioner, scale: float, pairs: Pairs, wanted: Array) -> None:
        xp = namespace(wanted)
        self.hessian = preconditioner if isinstance(preconditioner, HessianPreconditioner) else None
        if self.hessian is None:
            self.index = xp.where(wanted)[0]
            self.covered = 0
        else:
            others = copy(wanted)
            others[self.hessian.entries] = False
            self.index = xp.concatenate([self.hessian.entries, xp.where(others)[0]])
            self.covered = len(self.hessian.entries)
        self.diagonal = scale * take(preconditioner.diagonal.ravel(), self.index)
        self.units = take(preconditioner.units.ravel(), self.index)
        self.w = None
        if count := len(pairs):
            s = take(pairs.s, self.index)
            self.w = xp.concatenate([self._initial_times(s), take(pairs.y, self.index)])
            upper = product(s, self.w.T)
            newer = xp.tril(upper[:, count:], -1)
            self.middle = -identity(2 * count, s)
            self.middle[:count, :count] = upper[:, :count]
            self.middle[:count, count:] = newer
            self.middle[count:, :count] = newer.T

    def times(self, vector: Array) -> Array:
        initial = self._initial_times(vector)
        if self.w is None:
            return initial
        return initial - product(solve(self.middle, product(self.w, vector)), self.w)

    def solve(self, free: Array, right: Array) -> Array:
        """``B^-1 right`` in the ``free`` entries, by Woodbury's identity, and 0 in the others."""
        xp = namespace(right)
        rows = right[None] if self.w is None else xp.concatenate([self.w, right[None]])
        solved = rows * xp.where(free, 1 / self.diagonal, 0.0)
        if self.hessian is not None:
            solved[:, : self.covered] = self.hessian.solve_within(
                free[: self.covered], rows[:, : self.covered]
            )
        if self.w is None:
            return solved[0]
        cross = product(self.w, solved.T)
        return solved[-1] + product(solve(self.middle - cross[:, :-1], cross[:, -1]), solved[:-1])

    def _initial_times(self, rows: Array) -> Array:
        result = rows * self.diagonal
        if self.hessian is not None:
            result[..., : self.covered] = product(rows[..., : self.covered], self.hessian.matrix)
        return result
