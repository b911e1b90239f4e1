"""A quadratic model with an l1 penalty, lowered by active sets."""

from __future__ import annotations

import math

from ...design.algebra import Array, dot, kth_smallest, namespace, read, zeros
from .compact_matrix import CompactMatrix

# Changes of the active set for one step, on a diagonal and on a matrix. Later steps do the rest.
# Strongly correlated columns need many, since they leave one at a time.
DIAGONAL_ROUNDS, MATRIX_ROUNDS = 3, 100
# Times that a move across zeros is halved before it is cut at the first of them.
HALVINGS = 8
# Among correlated columns most newly active coefficients change sign. So with a matrix, those
# that come in at once are at most this share of the entries in use, or this many.
NEW_SHARE, NEWCOMERS = 0.2, 16
# A zero that is pulled by less than this share of its weight is pulled by rounding.
LEAST_PULL = 1e-12


def subgradient(theta: Array, gradient: Array, weights: Array) -> Array:
    """The smallest one of the penalised loss."""
    xp = namespace(theta)
    return gradient + xp.where(theta != 0, weights * xp.sign(theta), -gradient.clip(-weights, weights))


def penalty_change(theta: Array, step: Array, weights: Array) -> Array:
    """Entry by entry, so that a tiny change is not lost in the size of ``theta``."""
    xp = namespace(theta)
    end = theta + step
    return dot(weights, xp.where(theta * end > 0, xp.sign(theta) * step, abs(end) - abs(theta)))


def newcomers(theta: Array, pulls: Array) -> Array:
    """A mask of the zeros that are pulled hardest."""
    xp = namespace(theta)
    sizes = xp.where(theta == 0, abs(pulls), 0.0)
    most = max(int(NEW_SHARE * int(xp.count_nonzero(theta))), NEWCOMERS)
    return sizes > (kth_smallest(sizes, len(sizes) - most - 1) if len(sizes) > most else 0)


def lasso(matrix: CompactMatrix, gradient: Array, start: Array, weights: Array) -> tuple[Array, Array]:
    """Lower ``g'd + d'Bd / 2 + penalty(start + d)``. Returns ``d``, and the gain.

    With the signs fixed this is a linear system. Each round moves towards its solution, and sets
    to zero the entries whose sign would change.
    """
    xp = namespace(start)
    step = zeros(len(start), start)
    gain = zeros((), start)
    penalised = weights > 0
    solved = False  # for the signs in force
    for round_ in range(MATRIX_ROUNDS if matrix.covered else DIAGONAL_ROUNDS):
        point = start + step
        steepest = subgradient(point, gradient, weights)
        free = (point != 0) | ~penalised
        if solved or not round_:
            pulled = ~free & (abs(steepest) > LEAST_PULL * weights)
            if solved and not pulled.any():
                break
            if matrix.covered:
                pulled = newcomers(point, xp.where(pulled, steepest * matrix.units, 0.0))
            free = free | pulled
        move = -matrix.solve(free, steepest)
        signs = xp.sign(xp.where(point != 0, point, -steepest))
        crossing = penalised & (signs * (point + move) < 0)
        crosses, has_zeros = read(crossing.any(), (point + move == 0).any())
        solved = not crosses
        if solved:
            step = step + move
            gain = gain - dot(steepest, move) / 2
            if not has_zeros:  # no entry is left to come in
                break
            gradient = gradient + matrix.times(move)
            continue
        if (taken := _across_zeros(matrix, point, steepest, move, crossing)) is None:
            break
        change, bent, zeroed = taken
        step = xp.where(zeroed, -start, step + change)
        gain = gain - dot(steepest + bent / 2, change)
        gradient = gradient + bent
    return step, gain


def _across_zeros(
    matrix: CompactMatrix, point: Array, steepest: Array, move: Array, crossing: Array
) -> tuple[Array, Array, Array] | None:
    """A share of ``move`` that lowers the model once the ``crossing`` entries are stopped at zero.

    Returns the change, ``B`` times it, and the entries that were stopped.
    """
    xp = namespace(point)
    reach = xp.where(crossing, abs(point / move), math.inf)
    first = min(*read(xp.where(reach > 0, reach, math.inf).min()), 1.0)
    for size in [*(0.5**k for k in range(HALVINGS) if 0.5**k > first), first]:
        zeroed = reach <= size
        change = xp.where(zeroed, -point, size * move)
        bent = matrix.times(change)
        slope, curvature = read(dot(steepest, change), dot(change, bent))
        if slope + curvature / 2 < 0:
            return change, bent, zeroed
    if not slope < 0 < curvature:
        return None
    # Newly active coefficients changed sign, but without them the move is still a descent direction.
    share = -slope / curvature
    return share * change, share * bent, reach == 0
