"""L-BFGS on top of a preconditioner: the model of a smooth loss."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ...design.algebra import Array, dot, identity, product, read
from ..monitor import Iterate
from .pairs import Pairs, history_for
from .preconditioner import Preconditioner


@dataclass(frozen=True, slots=True)
class ProposedStep:
    """A step, and what the model expects of it.

    Attributes:
        direction: the whole step.
        slope: of the loss along it, with ``penalty_change``.
        penalty_change: of an l1 penalty, over the whole step.
        longest: the multiple of it that a search must not pass.
    """

    direction: Array
    slope: float
    penalty_change: float = 0.0
    longest: float = math.inf

    def curvature(self, step: float, end: Iterate) -> float:
        """The smooth part's, along ``step`` times the direction."""
        return step * (end.slope - (self.slope - self.penalty_change))


@dataclass(frozen=True)
class PairMemory:
    """What the pairs say of the inverse Hessian.

    Attributes:
        inverse: of the triangle ``s_i' y_j``, for ``i`` no newer than ``j``.
        steepness: ``y'y`` for the newest pair. The initial matrix is the identity over that.
        flatness: for each pair, how many times flatter the loss was than the preconditioner expects.
    """

    pairs: Pairs
    inverse: Array = None
    steepness: Array = None
    flatness: tuple[Array, ...] = ()

    def updated(self, s: Array, y: Array, curvature: float) -> PairMemory:
        pairs = self.pairs.added(s, y, curvature)
        if pairs is self.pairs:
            return self
        older = len(pairs) - 1
        s, y = pairs.s[-1], pairs.y[-1]
        inverse = identity(older + 1, s)
        if older:
            kept = self.inverse[-older:, -older:]
            inverse[:older, :older] = kept
            inverse[:older, older] = -product(kept, product(pairs.s[:older], y))
        flatness = (*self.flatness, dot(s, s))
        return PairMemory(pairs, inverse, dot(y, y), flatness[-pairs.history :])

    def times(self, gradient: Array) -> Array:
        """The two-loop recursion, with each loop as one product with a triangular matrix."""
        s, y = self.pairs.s, self.pairs.y
        alpha = product(self.inverse, product(s, gradient))
        middle = (gradient - product(alpha, y)) / self.steepness
        return middle + product(product(alpha - product(y, middle), self.inverse), s)


@dataclass(frozen=True)
class PreconditionedLBFGS:
    """The model at one point. It works in the coordinates where the preconditioner is the identity.

    Attributes:
        gradient: in those coordinates.
        move: the proposal's direction in them.
        residual: half the gradient's squared length. Every model has this and ``gap``.
        gap: a cautious estimate of the loss that is left to gain.
    """

    preconditioner: Preconditioner
    memory: PairMemory
    gradient: Array
    move: Array
    proposal: ProposedStep
    residual: float
    gap: float
    needs_restart = False
    products = 0  # with the Hessian, to find the proposal

    @classmethod
    def start(cls, preconditioner: Preconditioner, point: Iterate) -> PreconditionedLBFGS:
        gradient = preconditioner.whiten(point.gradient)
        pairs = Pairs.none(gradient, history_for(len(gradient)))
        return _propose(preconditioner, PairMemory(pairs), gradient)

    @property
    def pairs(self) -> Pairs:
        return self.memory.pairs

    def at(self, point: Iterate) -> PreconditionedLBFGS:
        """The same curvature at another point."""
        return _propose(self.preconditioner, self.memory, self.preconditioner.whiten(point.gradient))

    def after(self, step: float, point: Iterate) -> PreconditionedLBFGS:
        """Learn from ``step`` times the proposal, which led to ``point``."""
        gradient = self.preconditioner.whiten(point.gradient)
        memory = self.memory.updated(
            step * self.move, gradient - self.gradient, self.proposal.curvature(step, point)
        )
        return _propose(self.preconditioner, memory, gradient)

    def cosine(self) -> float:
        """Between the proposal and steepest descent."""
        (squares,) = read(dot(self.move, self.move))
        return -self.proposal.slope / math.sqrt(2 * self.residual) / math.sqrt(squares)


def _propose(preconditioner: Preconditioner, memory: PairMemory, gradient: Array) -> PreconditionedLBFGS:
    move = -memory.times(gradient) if len(memory.pairs) else -gradient
    direction = preconditioner.unwhiten(move)
    squares, slope, *flatness = read(dot(gradient, gradient), dot(gradient, move), *memory.flatness)
    gap = squares / 2 * max((1.0, *flatness))
    return PreconditionedLBFGS(
        preconditioner, memory, gradient, move, ProposedStep(direction, slope), squares / 2, gap
    )
