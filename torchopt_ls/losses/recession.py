"""Is there a direction of recession, along which some rows' losses fall for ever and none rises?

The loss says which linear predictors are open to one side. The others are pinned, so such a direction lies in
the null space of their Gram matrix. Mostly that is empty. Otherwise a small problem within it decides.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..design.algebra import Array, as_tensor, on_host, zeros
from ..design.matrix import uncentred
from .columns import Columns
from .data import Data

# So far out on its open side, a row has no curvature.
FAR = 2000
# A column is 0 in the pinned rows if its mean square there is under this share of that in all rows.
ROUNDING = 1e-24
# A Gram matrix is made if it takes no more multiplications than so many passes, or than the second figure.
MOST_PASSES, MOST_PRODUCTS = 300, 2e10
# Pivots above the first show that a sample has full rank. Eigenvalues under the second count as 0.
CLEAR_PIVOT, NULL = 1e-6, 1e-11
# An open row counts as moved if it moves this many times as far as rounding moves the pinned ones.
CLEAR_MOVE = 1e5
# The most entries of the small problem, and the most changes of its active set.
MOST_ENTRIES, MOST_ROUNDS = 2**24, 300


def has_recession(data: Data, theta: Array, columns: Columns) -> bool | None:
    """Whether the free columns have such a direction. It is ``None`` if the test would cost too much."""
    sides = torch.cat([rows.open_sides(eta) for _, rows, eta in data.blocks(theta)])
    opened = sum(data.ranks.gather(int(sides.count_nonzero())))
    directions = _free_directions(data, theta, sides, columns) if opened else torch.zeros(0)
    if directions is None or len(directions) * opened > MOST_ENTRIES:
        return None
    if not len(directions):
        return False
    exact = data.in_float64()
    sides = sides.to(exact.design.device)
    margins = (exact.rows.relative(exact.times(theta)) * sides)[sides != 0].clamp(1, FAR)
    moves, noises = zip(*(_moves(exact, direction, sides) for direction in directions), strict=True)
    joined = [
        np.concatenate(data.ranks.gather(on_host(part))) for part in (torch.stack(moves, dim=1), margins)
    ]
    return data.ranks.first_object(_can_move_all_one_way(joined[0], joined[1], 100 * max(*noises, 1e-15)))


def _free_directions(data: Data, theta: Array, sides: Tensor, columns: Columns) -> Tensor | None:
    """Tables that span the changes which move no pinned row."""
    free, outputs = columns.free, len(theta) if theta.ndim > 1 else 1
    # A shift common to all classes changes nothing, so the last class is held still.
    entries = np.flatnonzero(np.tile(free, max(outputs - 1, 1)))
    size = len(entries)
    rows, work = data.ranks.sum_array(np.array([data.design.rows, data.design.work]))
    budget = max(MOST_PASSES * work * outputs, MOST_PRODUCTS) - size**3
    each_row = max(data.ranks.gather(min(size**2, data.design.pair_work()))) if outputs == 1 else size**2
    sample = min(2 * size + 1000, rows)
    if sample * each_row > budget:
        return None

    origin = zeros(theta.shape, theta)
    pinned = replace(data, all_offsets=FAR * sides.to(torch.int16)).curvature(origin)
    sums = pinned.sums.reshape(outputs, -1).sum(axis=0)
    center = sums / sums[-1].clip(min=1e-300) * bool(free[-1])
    center[-1] = 0.0
    squares = torch.from_numpy(columns.squares[entries % len(free)])

    def pinned_gram(share: float) -> tuple[Tensor, Tensor]:
        """Return that matrix, scaled to have 1 or 0 on its diagonal, and the scales."""
        gram = as_tensor(pinned.hessian(origin, entries, center, share, torch.float64)).cpu()
        present = gram.diagonal() > ROUNDING * max(float(sums[-1]), 1e-60) * squares
        units = torch.where(present, gram.diagonal(), squares).rsqrt()
        return gram * (units * present) * (units * present)[:, None], units

    gram, units = pinned_gram(sample / rows)
    factor, failure = torch.linalg.cholesky_ex(gram)
    if not data.ranks.any(bool(failure or (factor.diagonal().square() < CLEAR_PIVOT).any())):
        return torch.zeros(0)
    if rows * each_row + 8 * size**3 > budget:
        return None
    if sample < rows:
        gram, units = pinned_gram(1.0)
    values, vectors = torch.linalg.eigh(gram)
    null = data.ranks.first_object(vectors.T[values < NULL] * units)
    tables = null.new_zeros((len(null), outputs * len(free))).index_copy_(1, torch.from_numpy(entries), null)
    return uncentred(tables.view(len(null), *theta.shape), as_tensor(center[:-1]).cpu())


def _moves(data: Data, direction: Tensor, sides: Tensor) -> tuple[Tensor, float]:
    """How far each open row moves to its open side, and the most that a pinned one does. The largest is 1."""
    change = data.rows.relative(data.times(direction))
    change = change * (data.rows.weigh(torch.ones_like(change)) > 0)
    sizes = torch.stack([(change * (sides == 0)).abs().max(), change.abs().max()])
    noise, largest = data.ranks.stack(sizes).amax(dim=0).tolist()
    moves = (change * sides)[sides != 0]
    return (moves / largest, noise / largest) if largest > CLEAR_MOVE * noise else (0 * moves, 0.0)


def _can_move_all_one_way(moves: np.ndarray, margins: np.ndarray, noise: float) -> bool | None:
    """Whether some combination of the columns of ``moves`` is nowhere negative, and somewhere positive.

    By Stiemke's lemma there is one, unless weights of at least ``margins`` make the rows sum to 0. Lawson and
    Hanson's method finds the weights that come nearest. Any sum that is left is such a combination.
    """
    moved = np.abs(moves).max(axis=1) > noise
    left, values, _ = torch.linalg.svd(torch.from_numpy(moves[moved]), full_matrices=False)
    basis, margins = left[:, values > noise * len(left) ** 0.5].numpy(), margins[moved]
    start = margins @ basis
    active, extra = np.zeros(0, int), np.zeros(0)
    for _ in range(MOST_ROUNDS):
        total = start + extra @ basis[active]
        if np.linalg.norm(total) < 0.5:  # if there is such a combination, it is at least 1
            return False
        gains = basis @ total
        if gains.min() >= -1e-8 * gains.max():
            return True
        active, extra = np.append(active, gains.argmin()), np.append(extra, 0.0)
        while (best := np.linalg.lstsq(basis[active].T, -start, rcond=None)[0]).min(initial=0) < 0:
            shares = np.where(best < 0, extra / (extra - best), np.inf)
            extra = np.delete(extra + shares.min() * (best - extra), shares.argmin())
            active = np.delete(active, shares.argmin())
        extra = best
    return None
