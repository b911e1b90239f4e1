"""Is there a direction of recession, along which some rows' losses fall for ever and none rises?

The loss says which linear predictors are open to one side. The others are pinned, so such a direction lies in
the null space of their Gram matrix. Mostly that is empty. Otherwise a small problem within it decides.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..design.algebra import Array, Cholesky, SingularError, as_tensor, on_host, zeros
from ..design.matrix import uncentred
from .data import Data

# So far out on its open side, a row has no curvature. Softmax keeps a trace, under the second figure.
FAR, TRACE = 2000, 1e-120
# A Gram matrix is made if it takes no more multiplications than so many passes, or than the second figure.
MOST_PASSES, MOST_PRODUCTS = 300, 2e10
# Pivots above the first show that a sample has full rank. Eigenvalues under the second count as 0.
CLEAR_PIVOT, NULL = 1e-6, 1e-11
# An open row counts as moved if it moves this many times as far as rounding moves the pinned ones.
CLEAR_MOVE = 1e5
# The most entries of the small problem, and the most changes of its active set.
MOST_ENTRIES, MOST_ROUNDS = 2**24, 300


def has_recession(data: Data, theta: Array, free: np.ndarray) -> bool | None:
    """In the columns that are ``free``. It is ``None`` if the test would cost too much."""
    sides = torch.cat([rows.open_sides(eta) for _, rows, eta in data.blocks(theta)])
    opened = sum(data.ranks.gather(int(sides.count_nonzero())))
    directions = _free_directions(data, theta, sides, free) if opened else torch.zeros(0)
    if directions is None or len(directions) * opened > MOST_ENTRIES:
        return None
    if not len(directions):
        return False
    exact = data.in_float64()
    sides = sides.to(exact.design.device)
    margins = (exact.rows.relative(exact.times(theta)) * sides)[sides != 0].clamp(1, FAR)
    moves = torch.stack([_moves(exact, direction, sides) for direction in directions], dim=1)
    joined = [np.concatenate(data.ranks.gather(on_host(part))) for part in (moves, margins)]
    return data.ranks.first_object(_can_move_all_one_way(*joined))


def _free_directions(data: Data, theta: Array, sides: Tensor, free: np.ndarray) -> Tensor | None:
    """Tables that span the changes which move no pinned row."""
    outputs = len(theta) if theta.ndim > 1 else 1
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
    center = sums / sums[-1].clip(min=TRACE) * bool(free[-1])
    center[-1] = 0.0
    gram = pinned.hessian(origin, entries, center, sample / rows, torch.float64)
    if not data.ranks.any(not _has_full_rank(gram)):
        return torch.zeros(0)
    if rows * each_row + 8 * size**3 > budget:
        return None
    if sample < rows:
        gram = pinned.hessian(origin, entries, center, 1.0, torch.float64)
    null = data.ranks.first_object(_null_space(as_tensor(gram).cpu()))
    tables = null.new_zeros((len(null), outputs * len(free))).index_copy_(1, torch.from_numpy(entries), null)
    return uncentred(tables.view(len(null), *theta.shape), as_tensor(center[:-1]).cpu())


def _has_full_rank(gram: Array) -> bool:
    with contextlib.suppress(SingularError):
        Cholesky(gram, CLEAR_PIVOT)
        return bool((gram.diagonal() > TRACE).all())
    return False


def _null_space(gram: Tensor) -> Tensor:
    """A row for each direction."""
    present = gram.diagonal() > TRACE
    units = torch.where(present, gram.diagonal().rsqrt(), 1.0)
    values, vectors = torch.linalg.eigh(gram * (units * present) * (units * present)[:, None])
    return vectors.T[values < NULL] * units


def _moves(data: Data, direction: Tensor, sides: Tensor) -> Tensor:
    """How far each open row moves to its open side. All are 0 if none moves clearly."""
    change = data.rows.relative(data.times(direction))
    change = change * (data.rows.weigh(torch.ones_like(change)) > 0)
    sizes = torch.stack([(change * (sides == 0)).abs().max(), change.abs().max()])
    noise, largest = data.ranks.stack(sizes).amax(dim=0)
    moves = (change * sides)[sides != 0]
    return moves / largest if largest > CLEAR_MOVE * noise else 0 * moves


def _can_move_all_one_way(moves: np.ndarray, margins: np.ndarray) -> bool | None:
    """Whether some combination of the columns of ``moves`` is nowhere negative, and somewhere positive.

    By Stiemke's lemma there is one, unless weights of at least ``margins`` make the rows sum to 0. Lawson and
    Hanson's method finds the weights that come nearest. Any sum that is left is such a combination.
    """
    left, values, _ = torch.linalg.svd(torch.from_numpy(moves), full_matrices=False)
    basis = left[:, values > 1e-7].numpy()
    basis[np.linalg.norm(basis, axis=1) < 1e-9] = 0.0  # only rounding moves those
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
