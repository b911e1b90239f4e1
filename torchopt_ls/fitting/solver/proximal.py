"""L-BFGS under an l1 penalty: each step solves a small lasso on the entries in play."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...design.algebra import Array, dot, namespace, on_host, read, take, zeros
from ..monitor import Iterate
from .compact_matrix import CompactMatrix
from .lasso import lasso, newcomers, penalty_change, subgradient
from .lbfgs import ProposedStep
from .pairs import FEWEST, Pairs, history_for
from .preconditioner import HessianPreconditioner, Preconditioner

# The most by which an entry is thought to be stiffer than it was at the start.
MOST_STIFFENING = 1e3
# A matrix is dropped once the entries in use are this many times those that it covers.
OUTGROWN = 1.5


@dataclass(frozen=True)
class ProximalMemory:
    """What has been learnt since the preconditioner was built.

    Attributes:
        moved: a mask of the entries that any step has changed.
        scale: a factor on the preconditioner's diagonal.
        flatness: for each pair, how many times flatter the loss was than that diagonal.
    """

    pairs: Pairs
    moved: Array
    scale: float = 1.0
    flatness: tuple[float, ...] = ()


@dataclass(frozen=True)
class ProximalLBFGS:
    """The model at one point. Its vectors are flattened tables, for the centred columns.

    Attributes:
        weights: of the l1 penalty.
        pulls: the smallest subgradient, in the units of the preconditioner's diagonal.
        move: the proposal's direction.
        needs_restart: whether the preconditioner's matrix covers too few entries, or gave a useless step.
    """

    preconditioner: Preconditioner
    weights: Array
    memory: ProximalMemory
    theta: Array
    gradient: Array
    pulls: Array
    move: Array
    proposal: ProposedStep
    residual: float
    gap: float
    needs_restart: bool
    products = 0

    @classmethod
    def start(cls, preconditioner: Preconditioner, weights: Array, point: Iterate) -> ProximalLBFGS:
        weights = weights.ravel()
        pairs = Pairs.none(weights, max(history_for(len(weights)) // 4, FEWEST))
        return _propose(preconditioner, weights, ProximalMemory(pairs, weights < 0), point)

    @property
    def pairs(self) -> Pairs:
        return self.memory.pairs

    def at(self, point: Iterate) -> ProximalLBFGS:
        """The same curvature at another point."""
        return _propose(self.preconditioner, self.weights, self.memory, point)

    def after(self, step: float, point: Iterate) -> ProximalLBFGS:
        """Learn from ``step`` times the proposal, which led to ``point``."""
        change = self.preconditioner.centred_gradient(point.gradient).ravel() - self.gradient
        pairs = self.pairs.added(step * self.move, change, self.proposal.curvature(step, point))
        if pairs is self.pairs:
            return self.at(point)
        moving = self.move != 0
        memory = replace(self.memory, pairs=pairs, moved=self.memory.moved | moving)
        if not isinstance(self.preconditioner, HessianPreconditioner):
            units = self.preconditioner.units.ravel()
            s = pairs.s[-1] / units
            y = namespace(s).where(moving, pairs.y[-1] * units, 0.0)
            flatness, scale = read(dot(s, s), dot(y, y))
            memory = replace(memory, scale=scale, flatness=(*memory.flatness, flatness)[-pairs.history :])
        return _propose(self.preconditioner, self.weights, memory, point)

    def in_play(self, free_entries: np.ndarray) -> np.ndarray:
        """Return the entries that a new matrix should cover."""
        wanted = (self.theta != 0) | (self.weights == 0) | newcomers(self.theta, self.pulls)
        return free_entries[on_host(wanted)[free_entries]]

    def cosine(self) -> float:
        """Between the proposal and steepest descent."""
        move = self.move / self.preconditioner.units.ravel()
        slope, *squares = read(dot(self.pulls, move), dot(self.pulls, self.pulls), dot(move, move))
        return -slope / math.sqrt(math.prod(squares)) if math.prod(squares) else math.nan


def _propose(
    preconditioner: Preconditioner, weights: Array, memory: ProximalMemory, point: Iterate
) -> ProximalLBFGS:
    xp = namespace(weights)
    theta = point.theta.ravel()
    gradient = preconditioner.centred_gradient(point.gradient).ravel()
    pulls = subgradient(theta, gradient, weights) * preconditioner.units.ravel()
    matrix = CompactMatrix(
        preconditioner, memory.scale, memory.pairs, memory.moved | (theta != 0) | (pulls != 0)
    )
    own_theta, own_gradient, own_weights = (take(part, matrix.index) for part in (theta, gradient, weights))
    step, gain = lasso(matrix, own_gradient, own_theta, own_weights)
    move = zeros(len(theta), theta)
    move[matrix.index] = step
    direction = preconditioner.uncentred_step(move.reshape(point.theta.shape))

    squares, largest, gain, slope, change, used = read(
        dot(pulls, pulls),
        abs(pulls).max(),
        gain,
        dot(own_gradient, step),
        penalty_change(own_theta, step, own_weights),
        xp.count_nonzero(own_theta),
    )
    # A sound matrix promises at least what one entry would gain alone.
    least_gain = largest**2 / 2 / MOST_STIFFENING
    residual = max(gain, least_gain) if matrix.covered else squares / 2
    gap = max(gain, squares / 2 * max((1.0, *memory.flatness)))
    # Past the whole step, an entry that it sets to zero would change sign.
    proposal = ProposedStep(direction, slope + change, change, longest=1.0)
    needs_restart = matrix.covered > 0 and (used > OUTGROWN * matrix.covered or not gain >= least_gain)
    return ProximalLBFGS(
        preconditioner, weights, memory, theta, gradient, pulls, move, proposal, residual, gap, needs_restart
    )
