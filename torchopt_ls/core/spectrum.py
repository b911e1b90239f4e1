"""Eigenvalues and linear solves for symmetric matrices known only by their products."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .vector import length, read_scalars

Operator = Callable[[Tensor], Tensor]

# Up to this size an exact spectrum costs no more than a few Lanczos steps.
EXACT_SPECTRUM = 128


def generic_vector(like: Tensor) -> Tensor:
    """A fixed vector with no structure, made without touching a random stream."""
    index = torch.arange(1, len(like) + 1, dtype=torch.float64, device=like.device)
    return ((index * index).sin() + 0.3).to(like.dtype)


def scattered_signs(like: Tensor, pattern: int) -> Tensor:
    """Signs that look random, and differ from one ``pattern`` to the next in the first two entries."""
    generator = torch.Generator().manual_seed(pattern)
    signs = torch.randint(2, like.shape, generator=generator, dtype=torch.int8, device="cpu") * 2 - 1
    signs[1:2] = signs[0] * (-1) ** pattern
    return signs.to(like.device, like.dtype)


def lanczos(multiply: Operator, start: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Ritz values, ascending, and their vectors as rows. The extreme ones converge first."""
    basis = start.new_zeros((min(steps, len(start)), len(start)))
    projected = start.new_zeros((len(basis), len(basis)))
    vector, used = start / length(start), 0
    while used < len(basis):
        basis[used] = vector
        image = multiply(vector)
        used += 1
        projected[used - 1, :used] = coefficients = basis[:used] @ image
        vector = image - coefficients @ basis[:used]
        vector -= (basis[:used] @ vector) @ basis[:used]  # twice keeps the basis orthogonal
        left, whole = read_scalars(length(vector), length(image))
        if not left > 100 * torch.finfo(start.dtype).eps * whole:
            break
        vector = vector / left
    values, vectors = torch.linalg.eigh(projected[:used, :used].nan_to_num(0.0, 0.0, 0.0))
    return values, vectors.T @ basis[:used]


def extreme_eigenvalues(matrix: Tensor, of_inverse: bool = False) -> dict[str, float]:
    """The ends of the spectrum for a log: exact for a small matrix, else inner estimates."""
    if len(matrix) <= EXACT_SPECTRUM:
        values = torch.linalg.eigvalsh(matrix.nan_to_num(0.0, 0.0, 0.0))
    else:
        values = lanczos(matrix.mv, generic_vector(matrix[0]), 12)[0]
    lowest, highest = read_scalars(*(1 / values if of_inverse else values).aminmax())
    return {"min_eigenvalue": lowest, "max_eigenvalue": highest}


def conjugate_gradient(
    multiply: Operator, gradient: Tensor, tolerance: float, limit: int, radius: float = math.inf
) -> Tensor | None:
    """Minimise ``g's + s'Bs / 2`` until the residual is ``tolerance`` of ``g`` (Steihaug).

    Negative curvature and the trust ``radius`` end it early. Without a radius the result is
    ``None`` if even the first direction has no curvature.
    """
    unit = gradient.abs().max().item()  # solve for a unit gradient, so that squares stay in range
    residual = -gradient / unit
    step, direction = torch.zeros_like(gradient), residual
    first = squares = residual.dot(residual).item()
    for count in range(limit):
        image = multiply(direction)
        curvature = direction.dot(image).item()
        if not 0 < curvature < math.inf:
            if radius < math.inf:
                return _to_boundary(step * unit, direction, radius)
            if curvature < 0:  # go on downhill, as if the curvature had the other sign
                return (step + direction * (squares / -curvature)) * unit
            return step * unit if count else None
        longer = step + direction * (squares / curvature)
        residual = residual - image * (squares / curvature)
        reach, remaining = read_scalars(length(longer), residual.dot(residual))
        if not reach + remaining < math.inf:
            break
        if reach * unit > radius:
            return _to_boundary(step * unit, direction, radius)
        step = longer
        if remaining <= tolerance**2 * first:
            break
        direction, squares = residual + direction * (remaining / squares), remaining
    return step * unit


def _to_boundary(step: Tensor, direction: Tensor, radius: float) -> Tensor:
    direction = direction / length(direction)
    along = step.dot(direction)
    return step + direction * ((along * along + radius * radius - step.dot(step)).clamp(min=0).sqrt() - along)
