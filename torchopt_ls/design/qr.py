"""Columns too nearly collinear for a Gram matrix, whose rounding hides half of their digits."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..core.ranks import Ranks
from ..core.vector import moved
from .algebra import on_host
from .matrix import Design, Part

# Past this factor of variance inflation, a Gram matrix in float64 gives under nine digits.
MOST_INFLATION = 1e7
# A column adds nothing if the earlier ones leave no more of it than so many roundings of the stored
# values would, or than this share of the centred ones, which is the error of the factorisation.
ROUNDINGS, FACTOR_ERROR = 2.0, 5e-14
# Columns that are projected at once.
PANEL = 64


def is_trusted(gram: Tensor) -> bool:
    """Whether a float64 Gram matrix is well enough conditioned to be solved as it is."""
    factor, failure = torch.linalg.cholesky_ex(gram)
    inverse = torch.linalg.solve_triangular(factor, torch.diag(gram.diagonal().sqrt()), upper=False)
    return bool((failure == 0) & (inverse.square().sum(dim=0) < MOST_INFLATION).all())


def blocked_qr(design: Design, weights: Tensor | None, part: Part, ranks: Ranks) -> Tensor:
    """The ``R`` of ``sqrt(weights) Z = Q R``, for the matrix that ``part`` describes, with its ones first."""
    size = design.columns + part.ones
    factor = torch.zeros((size, size), dtype=design.dtype, device=design.device)
    roots = None if weights is None else moved(weights, design.device, design.dtype).sqrt()[:, None]
    for span, block in design.dense_blocks(part, spare=2 * size):
        block = torch.nn.functional.pad(block, (int(part.ones), 0), value=1.0)
        factor = torch.linalg.qr(torch.cat([factor, block if roots is None else block * roots[span]]), "r").R
    if ranks.size > 1:
        factor = torch.linalg.qr(ranks.stack(factor).flatten(0, 1), "r").R
    return factor


def orthogonalise(
    stored: Design, weights: Tensor | None, center: Tensor | None, ridge: Tensor | None, ranks: Ranks
) -> tuple[dict[int, list[int]], np.ndarray | None]:
    """Find the columns that add nothing, and recombine the others if they are nearly collinear.

    Args:
        stored: the data, in the dtype that rounded it.
        weights: of the rows.
        center: the columns' means, if there is an intercept.
        ridge: each column's l2 penalty. None is then dependent, and it ties no new ones together.
        ranks: all get the first one's answer.

    Returns:
        Each dependent column with those that give it, and the matrix that makes the new columns, if any.
    """
    exact, lead = stored.in_float64(), int(center is not None)
    factor = blocked_qr(exact, weights, Part(center=center, ones=bool(lead)), ranks)
    if ridge is not None:
        roots = torch.nn.functional.pad(torch.diag(ridge.sqrt()), (lead, 0))
        factor = torch.linalg.qr(torch.cat([factor, roots]), "r").R
    lengths = factor.norm(dim=0)
    raw = lengths.clone()
    if center is not None:
        raw[0], raw[1:] = 0.0, lengths[1:].hypot(lengths[0] * center)
    errors = (ROUNDINGS * torch.finfo(stored.dtype).eps * raw).maximum(FACTOR_ERROR * lengths) * (
        ridge is None
    )
    inverse, dependent = _gram_schmidt(factor, errors)
    dependent = {j - lead: [k - lead for k in sources if k >= lead] for j, sources in dependent.items()}
    inflated = ((inverse * lengths[:, None]).square().sum(dim=0) > MOST_INFLATION)[lead:]
    transform = on_host(_new_columns(inverse[lead:, lead:], inflated, ridge)) if inflated.any() else None
    return ranks.first_object((dependent, transform))


def _gram_schmidt(factor: Tensor, errors: Tensor) -> tuple[Tensor, dict[int, list[int]]]:
    """Orthogonalise the columns in order, passing over each that is within ``errors`` of the earlier ones.

    Returns the combinations that give orthonormal columns, and those passed over with their sources.
    """
    basis, combinations = factor.clone(), torch.diag(torch.ones_like(errors))
    lengths, dependent = factor.norm(dim=0), {}

    def project(earlier: slice, later: slice) -> None:
        for _ in range(2):  # once is not enough for columns that nearly cancel
            along = basis[:, earlier].T @ basis[:, later]
            basis[:, later] -= basis[:, earlier] @ along
            combinations[:, later] -= combinations[:, earlier] @ along

    for start in range(0, len(factor), PANEL):
        for column in range(start, min(start + PANEL, len(factor))):
            if column == start:
                project(slice(start), slice(start, start + PANEL))
            project(slice(start, column), slice(column, column + 1))
            left, loadings = basis[:, column].norm(), combinations[:, column]
            if left < 1e-2 * lengths[column]:
                project(slice(column), slice(column, column + 1))
                left = basis[:, column].norm()
            if not left > (loadings * errors).norm():
                dependent[column] = _sources(combinations[:column, : column + 1], lengths[: column + 1], left)
                left = torch.full_like(left, torch.inf)
            basis[:, column] /= left
            combinations[:, column] /= left
    return combinations, dependent


def _sources(combinations: Tensor, lengths: Tensor, left: Tensor) -> list[int]:
    """The earlier columns that give the last: those that it cannot do without, if there are any."""
    loadings = combinations[:, -1].abs()
    used = loadings * lengths[:-1] > 1e-5 * lengths[-1]
    needed = used & (loadings > 3 * left * combinations[:, :-1].norm(dim=1))
    return (needed if needed[1:].any() else used).nonzero()[:, 0].tolist()


def _new_columns(inverse: Tensor, inflated: Tensor, ridge: Tensor | None) -> Tensor:
    """Each ``inflated`` column gives way to what the earlier ones leave of it.

    Under a ridge all are turned instead, so that the penalty stays a sum over the coefficients.
    """
    if ridge is not None:
        turned = inverse @ torch.linalg.svd(ridge.sqrt()[:, None] * inverse).Vh.T
        return turned / turned.norm(dim=0)
    pivots = inverse.diagonal()
    return torch.where(inflated, inverse / pivots, torch.diag((pivots != 0).to(inverse.dtype)))
