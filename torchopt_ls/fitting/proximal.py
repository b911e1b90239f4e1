"""L-BFGS under an l1 penalty: each step solves a small lasso on the entries in play."""

from __future__ import annotations

import math

import numpy as np

from ..design.host import Array, dot, product
from .lbfgs import Pairs, Proposal
from .preconditioners.diagonal import Preconditioner
from .preconditioners.hessian import HessianPreconditioner

# Changes of the active set for one step, on a diagonal and on a matrix. Later steps do the rest.
ROUNDS = 3, 8
# Times that a move across zeros is halved before it is cut at the first of them.
HALVINGS = 8
# Among correlated columns most newcomers turn back, and spoil the step. So with a matrix, those
# that come in at once are at most this share of the entries in use, or this many.
NEW_SHARE, NEWCOMERS = 0.2, 16
# The most by which an entry is thought to be stiffer than it was at the start.
MOST_STIFFENING = 1e3


def subgradient(theta: Array, gradient: Array, weights: Array) -> Array:
    """The smallest one of the penalised loss."""
    return gradient + np.where(theta, weights * np.sign(theta), -gradient.clip(-weights, weights))


def penalty_change(theta: Array, step: Array, weights: Array) -> float:
    """Entry by entry, so that a tiny change is not lost in the size of ``theta``."""
    end = theta + step
    return dot(weights, np.where(theta * end > 0, np.sign(theta) * step, np.abs(end) - np.abs(theta)))


def least_penalised_shift(table: Array, l1: float, l2: float) -> Array:
    """For each column, the ``c`` nearest 0 that minimises ``l1 |column + c|_1 + l2 / 2 |column + c|^2``.

    Between each two kinks the slope is linear and has a root. The minimum is the median of
    the kinks and those roots, which without ``l2`` is minus a median of the column.
    """
    count, used = len(table), table.any(axis=0)
    kinks, shift = -table[:, used], np.zeros(table.shape[1])
    surplus = np.arange(count, -count - 1, -2.0)[:, None]  # the kinks above a stretch, less those below
    if l2:
        roots = kinks.mean(axis=0) + l1 * surplus / (count * l2)
    else:
        roots = np.where(surplus, np.copysign(np.inf, surplus), np.zeros(kinks.shape[1]))
    shift[used] = np.partition(np.concatenate([kinks, roots]), count, axis=0)[count]
    return shift


def newcomers(theta: Array, pulls: Array) -> Array:
    """A mask of the zeros that are pulled hardest."""
    wanted = np.abs(pulls) * (theta == 0)
    most = max(int(NEW_SHARE * np.count_nonzero(theta)), NEWCOMERS)
    return wanted > (np.partition(wanted, -most - 1)[-most - 1] if len(wanted) > most else 0)


class ProximalLBFGS:
    """Works on the centred columns. Only ``allowed`` entries of the flattened table may move."""

    longest = 1.0  # past it, an entry that the step sets to zero would change sign

    def __init__(self, preconditioner: Preconditioner, history: int, weights: Array, allowed: Array) -> None:
        self.preconditioner, self.weights, self.allowed = preconditioner, weights.ravel(), allowed
        self.pairs, self.scale = Pairs(history, weights.size, np.float64), 1.0
        self.newer = np.zeros((history, history))  # 1 where pair i is newer than pair j
        self.moved = np.zeros(weights.size, bool)  # since this model was made
        self.diagonal, self.units = preconditioner.diagonal.ravel(), preconditioner.units.ravel()
        self.matrix = preconditioner if isinstance(preconditioner, HessianPreconditioner) else None
        self.leading = np.empty(0, np.int64) if self.matrix is None else self.matrix.entries

    def propose(self, theta: Array, gradient: Array) -> Proposal:
        self.start, self.gradient = theta.ravel(), self.preconditioner.centred_gradient(gradient).ravel()
        self.steepest = subgradient(self.start, self.gradient, self.weights) * self.allowed
        playing = self.moved | (self.start != 0) | (self.steepest != 0)
        playing[self.leading] = False
        index = np.concatenate([self.leading, playing.nonzero()[0]])
        self.move, smooth = np.zeros(theta.size), (self.gradient * self.allowed)[index]
        weights = np.where(self.allowed, self.weights, 1e300)[index]
        self.move[index], gain = lasso(_Model(self, index), smooth, self.start[index], weights)
        pulls = self.steepest * self.units
        residual = dot(pulls, pulls) / 2
        # A sound matrix promises at least what one entry would gain alone.
        least = np.abs(pulls).max() ** 2 / 2 / MOST_STIFFENING
        self.misled = not gain >= least
        return Proposal(
            self.preconditioner.centred_step(self.move.reshape(theta.shape).copy(), -1),
            penalty_change(self.start, self.move, self.weights),
            residual if self.matrix is None else max(gain, least),
            max(gain, residual * max(self.pairs.flatness)),
        )

    def update(self, size: float, gradient: Array) -> bool:
        change = (self.preconditioner.centred_gradient(gradient).ravel() - self.gradient) * self.allowed
        if not self.pairs.add(size * self.move, change):
            return False
        newest, moving = self.pairs.newest, self.move != 0
        self.newer[newest], self.newer[:, newest], self.moved = 1.0, 0.0, self.moved | moving
        if self.matrix is None:
            s, y = self.pairs.s[newest] / self.units, self.pairs.y[newest] * self.units * moving
            self.scale, self.pairs.flatness[newest] = dot(y, y), dot(s, s)
        return True

    def in_play(self) -> Array:
        """A mask of the entries that a new matrix should cover."""
        pulls = self.steepest * self.units
        return (self.start != 0) | (self.allowed & (self.weights == 0)) | newcomers(self.start, pulls)

    def has_outgrown_its_matrix(self) -> bool:
        """Whether it covers too few of the entries in use, or is too near singular to give a step."""
        outgrown = int(np.count_nonzero(self.start)) > 1.5 * len(self.leading)
        return self.matrix is not None and (outgrown or self.misled)

    def cosine(self) -> float:
        pulls, move = self.steepest * self.units, self.move / self.units
        lengths = dot(pulls, pulls) * dot(move, move)
        return -dot(pulls, move) / math.sqrt(lengths) if lengths else math.nan


class _Model:
    """The L-BFGS matrix ``B0 - W' M^-1 W`` in the entries ``index``. Those of ``B0``'s matrix lead.

    This is the compact form of Byrd, Nocedal and Schnabel.
    """

    def __init__(self, owner: ProximalLBFGS, index: Array) -> None:
        self.owner, self.covered, count = owner, len(owner.leading), len(owner.pairs.s)
        self.diagonal, self.units = owner.scale * owner.diagonal[index], owner.units[index]
        s, y = owner.pairs.s.take(index, axis=1), owner.pairs.y.take(index, axis=1)
        self.w, self.middle = np.concatenate([self._base_times(s), y]), -np.eye(2 * count)
        if count:
            self.middle[:count] = product(s, self.w.T)
            self.middle[:count, count:] *= owner.newer[:count, :count]
            self.middle[count:, :count] = self.middle[:count, count:].T

    def times(self, vector: Array) -> Array:
        if not len(self.w):
            return self._base_times(vector)
        return self._base_times(vector) - product(
            np.linalg.solve(self.middle, product(self.w, vector)), self.w
        )

    def solve(self, free: Array, right: Array) -> Array:
        """``B^-1 right`` in the ``free`` entries, by Woodbury's identity, and 0 in the others."""
        rows = np.concatenate([self.w, right[None]])
        solved, covered = rows * (free / self.diagonal), self.covered
        if self.owner.matrix is not None:
            solved[:, :covered] = self.owner.matrix.solve_within(free[:covered], rows[:, :covered])
        if not len(self.w):
            return solved[0]
        cross = product(self.w, solved.T)
        return solved[-1] + product(np.linalg.solve(self.middle - cross[:, :-1], cross[:, -1]), solved[:-1])

    def _base_times(self, rows: Array) -> Array:
        result = rows * self.diagonal
        if self.owner.matrix is not None:
            result[..., : self.covered] = product(rows[..., : self.covered], self.owner.matrix.matrix)
        return result


def lasso(model: _Model, gradient: Array, start: Array, weights: Array) -> tuple[Array, float]:
    """Lower ``g'd + d'Bd / 2 + penalty(start + d)`` by active sets. Returns ``d``, and the gain.

    With the signs fixed this is a linear system. Each round moves towards its solution, and sets
    to zero the entries whose sign would change.
    """
    step, gain, penalised = np.zeros(len(start)), 0.0, weights > 0
    solved = False
    for round_ in range(ROUNDS[model.covered > 0]):
        z = start + step
        steepest, free = subgradient(z, gradient, weights), (z != 0) | ~penalised
        if solved or not round_:
            pulls = steepest * (~free & (np.abs(steepest) > 1e-12 * weights))  # less than that is rounding
            if solved and not pulls.any():
                break
            free |= newcomers(z, pulls * model.units) if model.covered else pulls != 0
        move = -model.solve(free, steepest)
        signs = np.sign(np.where(z, z, -steepest)) * penalised
        wrong = signs * (z + move) < 0
        if solved := not wrong.any():
            step, gain = step + move, gain - dot(steepest, move) / 2
            if np.count_nonzero(z + move) == len(z):
                break
            gradient = gradient + model.times(move)
            continue
        if (taken := _across_zeros(model, z, steepest, move, wrong)) is None:
            break
        change, bent, zeroed = taken
        gain -= dot(steepest, change) + dot(change, bent) / 2
        step, gradient = np.where(zeroed, -start, step + change), gradient + bent
    return step, gain


def _across_zeros(
    model: _Model, z: Array, steepest: Array, move: Array, wrong: Array
) -> tuple[Array, Array, Array] | None:
    """A share of ``move`` that lowers the model once the ``wrong`` entries are stopped at zero.

    Returns the change, ``B`` times it, and the entries that were stopped.
    """
    reach = np.where(wrong, np.abs(z / move), np.inf)
    first = min(reach[reach > 0].min(initial=1.0), 1.0)
    for size in [*(0.5**k for k in range(HALVINGS) if 0.5**k > first), first]:
        change = np.where(reach <= size, -z, size * move)
        bent = model.times(change)
        slope, curvature = dot(steepest, change), dot(change, bent)
        if slope + curvature / 2 < 0:
            return change, bent, reach <= size
    # Newcomers that turned back have spoilt the move, but without them it is still a descent direction.
    return (
        (-slope / curvature * change, -slope / curvature * bent, reach == 0)
        if slope < 0 < curvature
        else None
    )
