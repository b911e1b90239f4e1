"""L-BFGS on top of a preconditioner: the model of a smooth loss."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..design.host import SINGLE_THREADED, Array, dot, product
from .preconditioners.diagonal import Preconditioner

# Two steps have seen the same quadratic if ``s_1' y_2`` and ``s_2' y_1`` differ by less than this.
ASYMMETRY = 0.1


@dataclass(slots=True)
class Proposal:
    """A step, and what the model expects of it.

    Attributes:
        direction: the whole step.
        penalty_change: of the l1 penalty, over the whole step.
        residual: half the squared (sub)gradient, in the preconditioner's units.
        gap: a cautious estimate of the loss that is left to gain.
    """

    direction: Array
    penalty_change: float
    residual: float
    gap: float


class Pairs:
    """The latest steps ``s`` and changes of gradient ``y``, scaled so that ``s'y = 1``."""

    def __init__(self, history: int, size: int, dtype: type) -> None:
        self.all_s: Array = np.empty((history, size), dtype)
        self.all_y = np.empty_like(self.all_s)
        self.s, self.y, self.added = self.all_s[:0], self.all_y[:0], 0
        self.flatness = [1.0] * (history + 1)  # of the loss along each step, against the preconditioner

    @property
    def newest(self) -> int:
        return (self.added - 1) % len(self.all_s)

    def add(self, s: Array, y: Array) -> bool:
        """Returns ``False`` for a pair that shows no curvature."""
        curvature = dot(s, y)
        if not 0 < curvature < math.inf:
            return False
        s, y = ((vector * curvature**-0.5).astype(self.s.dtype, copy=False) for vector in (s, y))
        if self.added:
            # Made conjugate to the pair before, it is what exact line searches would have given. On
            # a quadratic the method is then conjugate gradients, at one pass for each iteration.
            last_s, last_y = self.s[self.newest], self.y[self.newest]
            forward, backward = dot(s, last_y), dot(last_s, y)
            if abs(forward - backward) < ASYMMETRY * (left := 1 - forward * backward) and left > 1e-3:
                s, y = (s - forward * last_s) * left**-0.5, (y - forward * last_y) * left**-0.5
        self.added += 1
        self.all_s[self.newest], self.all_y[self.newest] = s, y
        self.s, self.y = self.all_s[: self.added], self.all_y[: self.added]
        return True


class WhitenedLBFGS:
    """Works in the coordinates where the preconditioner is the identity."""

    longest = math.inf

    def __init__(self, preconditioner: Preconditioner, history: int) -> None:
        self.preconditioner, self.history = preconditioner, history
        self.pairs: Pairs | None = None
        self.inverse = np.zeros((history, history))  # of the triangle ``s_i' y_j``, for i no newer than j
        self.scale, self.source = 1.0, np.empty(0)

    def propose(self, theta: Array, gradient: Array) -> Proposal:
        self._look_at(gradient)
        length = math.sqrt(dot(self.u, self.u))
        if self.pairs is not None and self.pairs.added and length:
            # The two-loop recursion, with each loop as one product with a triangular matrix.
            s, y = self.pairs.s, self.pairs.y
            inverse = self.inverse[: len(s), : len(s)].astype(s.dtype, copy=False)
            unit = (self.u / length).astype(s.dtype, copy=False)
            first = inverse.dot(product(s, unit))
            middle = self.scale * (unit - product(first, y))
            middle += product((first - product(y, middle)).dot(inverse), s)
            self.move, flattest = np.multiply(middle, -length, dtype=np.float64), max(self.pairs.flatness)
        else:
            self.move, flattest = -self.u, 1.0
        residual = length * length / 2
        return Proposal(self.preconditioner.unwhiten(self.move), 0.0, residual, residual * flattest)

    def update(self, size: float, gradient: Array) -> bool:
        """Learn from a step of ``size`` times the proposal, which ended at ``gradient``."""
        before = self.u
        self._look_at(gradient)
        # Long vectors are bound by memory, and a preconditioner needs few digits.
        dtype = np.float32 if len(before) * self.history > SINGLE_THREADED else np.float64
        pairs = self.pairs = self.pairs or Pairs(self.history, len(before), dtype)
        if not pairs.add(size * self.move, self.u - before):
            return False
        newest, inverse = pairs.newest, self.inverse[: len(pairs.s), : len(pairs.s)]
        s, y, inverse[newest] = pairs.s[newest], pairs.y[newest], 0.0
        inverse[:, newest] = -inverse.dot(product(pairs.s, y))
        inverse[newest, newest], self.scale, pairs.flatness[newest] = 1.0, 1 / dot(y, y), dot(s, s)
        return True

    def cosine(self) -> float:
        """Between the proposal and steepest descent."""
        return -dot(self.u, self.move) / math.sqrt(dot(self.u, self.u)) / math.sqrt(dot(self.move, self.move))

    def _look_at(self, gradient: Array) -> None:
        if gradient is not self.source:
            self.source, self.u = gradient, self.preconditioner.whiten(gradient)
