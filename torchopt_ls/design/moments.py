"""Each column's mean and variance, as cheaply as they can be trusted."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.ranks import Ranks
from ..core.vector import moved, to_host
from .matrix import Design, Part, block_power_sums

# A variance under this many roundings of the squared mean has lost too much to cancellation.
CANCELLED = 1e4


class Moments(NamedTuple):
    """``coarse`` lists the columns of float32 that count as constant, though they vary a little."""

    means: np.ndarray
    variances: np.ndarray
    coarse: tuple[int, ...]


def column_moments(design: Design, weights: Tensor | None, ranks: Ranks, exact: bool = False) -> Moments:
    """Estimates, on the host, over all ranks. A variance is 0 only if the column is constant to rounding.

    Columns that a quick look leaves in doubt are read again: all their rows, centred, in float64.
    With ``exact``, that is any that could have lost a digit.
    """
    eps = torch.finfo(design.dtype).eps
    with np.errstate(all="ignore"):
        sums = to_host(ranks.sum(design.power_sums(weights)))
        means, variances = _moments(sums)
        sound = np.isfinite(variances) & (variances > CANCELLED * eps * means**2)
        if exact:
            sound &= design.sparse & (variances > means**2)
        if design.sparse:
            sound |= (sums[2] == 0) & (sums[1] == 0)
        if not sound.all():
            doubtful, wide = np.flatnonzero(~sound), design.in_float64()
            center = np.where(np.isfinite(means), means, 0)[doubtful]
            part = Part(columns=torch.from_numpy(doubtful), center=torch.from_numpy(center))
            weights = None if weights is None else moved(weights, wide.device, wide.dtype)
            errors, variances[doubtful] = _moments(to_host(ranks.sum(block_power_sums(wide, weights, part))))
            means[doubtful] = center + errors
    if not np.isfinite(variances).all():
        raise ValueError("X has values so large that their squares overflow: rescale those columns")
    varies = variances > np.square(4 * eps * means)
    coarse = ~varies & (variances > np.square(eps * means / 100)) & (design.dtype == torch.float32)
    return Moments(means, np.where(varies, variances, 0.0), tuple(np.flatnonzero(coarse).tolist()))


def _moments(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    means = sums[1] / sums[0]
    return means, sums[2] / sums[0] - means**2
