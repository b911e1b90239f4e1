"""Solving ``H d = -g`` where ``H`` may not be positive definite."""

from __future__ import annotations

import torch
from torch import Tensor

from ...core.evaluation.hessians import symmetric
from ...core.spectrum import eigh, eigvalsh
from ...core.vector import read_scalars

MODIFICATIONS = ("auto", "clip", "abs", "shift", None)


def newton_direction(hessian: Tensor, gradient: Tensor, modification: str | None) -> Tensor | None:
    """``-H^-1 g`` for the modified ``H``, or ``None`` if there is no curvature to go by."""
    factor, failure = torch.linalg.cholesky_ex(hessian)
    eps = torch.finfo(hessian.dtype).eps
    # A pivot that has cancelled to rounding means a singular matrix, although the factor exists.
    sound = (failure == 0) & (factor.diagonal().square() > 16 * eps * hessian.diagonal()).all()
    definite, usable = read_scalars(sound, hessian.isfinite().all() & hessian.any())
    if definite:
        return torch.cholesky_solve(-gradient[:, None], factor)[:, 0]
    if not usable:
        return None
    unit = equilibration(hessian) if modification == "auto" else torch.ones_like(gradient)
    values, vectors = eigh(hessian / unit / unit[:, None])
    along = vectors.T.mv(gradient / unit)
    # Along a flat direction, a gradient at rounding level must not be blown up into a step.
    flat = values.abs() < 16 * eps * values.abs().max()
    along = along.masked_fill(flat & (along.abs() < eps**0.5 * along.abs().max()), 0)
    direction = -vectors.mv(along / _modified(values, modification, eps)) / unit
    return direction.masked_fill((gradient == 0) & ~hessian.any(dim=1), 0)  # unused parameters


def floored_direction(hessian: Tensor, gradient: Tensor, modification: str, floor: float) -> Tensor | None:
    """``-H^-1 g``, with ``H`` modified so that no eigenvalue is under ``floor``, even if it is definite."""
    if not hessian.isfinite().all():
        return None
    values, vectors = eigh(hessian)
    if modification == "shift":
        values = values + (floor - values[0]).clamp(min=0)
    else:
        values = _raised(values, modification, floor)
    return -vectors.mv(vectors.T.mv(gradient) / values)


def difference_error(columns: Tensor, eps: float) -> Tensor:
    """A bound on the error in the eigenvalues of an equilibrated Hessian by differences.

    The true matrix is symmetric, so the asymmetry is a sample of the error.
    """
    return 4 * (torch.linalg.matrix_norm(columns - columns.T) + eps**0.5)


def is_resolved(columns: Tensor, eps: float) -> bool:
    """Whether every eigenvalue of a Hessian by differences stands clear of its error."""
    used = columns.any(dim=0)
    columns = columns[used][:, used]
    if not len(columns) or not columns.isfinite().all():
        return True  # there is nothing to resolve
    unit = equilibration(symmetric(columns))
    scaled = (columns / unit / unit[:, None]).nan_to_num(0.0, 0.0, 0.0)
    return bool(eigvalsh(symmetric(scaled)).abs().min() > difference_error(scaled, eps))


def equilibration(matrix: Tensor) -> Tensor:
    """``u`` such that ``matrix / u u'`` has rows of like size (Ruiz), whatever the units."""
    unit = torch.ones_like(matrix[0])
    sizes = matrix.abs()
    for _ in range(8):
        rows = (sizes / unit / unit[:, None]).amax(dim=1).sqrt()
        unit = unit * torch.where(rows > 0, rows, rows.max())
    return unit


def _modified(values: Tensor, modification: str | None, eps: float) -> Tensor:
    largest = values.abs().max()
    if modification is None:
        return values.masked_fill(values.abs() < 16 * eps * largest, torch.inf)
    if modification == "auto":
        return values.abs().clamp(min=16 * eps * largest)
    floor = eps**0.5 * largest
    return (
        values + (floor - 2 * values[0].clamp(max=0))
        if modification == "shift"
        else _raised(values, modification, floor)
    )


def _raised(values: Tensor, modification: str, floor: Tensor | float) -> Tensor:
    return (
        torch.where(values < floor, 2 * floor, values)
        if modification == "clip"
        else values.abs().clamp(min=floor)
    )
