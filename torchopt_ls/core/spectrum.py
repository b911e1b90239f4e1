"""Eigenvalues and linear solves for symmetric matrices known only by their products."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .vector import length, read_scalars

Operator = Callable[[Tensor], Tensor]

# Up to this size an exact spectrum costs no more than a few Lanczos steps.
EXACT_SPECTRUM = 128


def generic_vector(like: Tensor) -> Tensor:
    """A fixed vector with no structure, made without touching a random stream."""
    index = torch.arange(1, len(like) + 1, dtype=torch.float64, device="cpu")
    return ((index * index).sin() + 0.3).to(like.dtype).to(like.device)


def scattered_signs(like: Tensor, pattern: int) -> Tensor:
    """Signs that look random, and differ from one ``pattern`` to the next in the first two entries."""
    generator = torch.Generator().manual_seed(pattern)
    signs = torch.randint(2, like.shape, generator=generator, dtype=torch.int8, device="cpu") * 2 - 1
    signs[1:2] = signs[0] * (-1) ** pattern
    return signs.to(like.device, like.dtype)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues, ascending, and their vectors. The host finds them for a device that cannot."""
    try:
        return torch.linalg.eigh(matrix)
    except NotImplementedError:
        values, vectors = torch.linalg.eigh(matrix.cpu())
        return values.to(matrix.device), vectors.to(matrix.device)


def eigvalsh(matrix: Tensor) -> Tensor:
    """The eigenvalues alone."""
    try:
        return torch.linalg.eigvalsh(matrix)
    except NotImplementedError:
        return eigh(matrix)[0]


def lanczos(multiply: Operator, start: Tensor, steps: int) -> Tensor:
    """Ritz values, ascending. The extreme ones converge first."""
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
    return eigvalsh(projected[:used, :used].nan_to_num(0.0, 0.0, 0.0))


def negative_curvature(multiply: Operator, start: Tensor, steps: int, share: float) -> Tensor | None:
    """A direction whose curvature is below ``-share`` times the largest, if Lanczos's method finds one.

    No basis is kept. The recurrence is run a second time to add up the direction, which is rare.
    """
    tridiagonal = torch.zeros(steps + 1, steps, dtype=torch.float64, device="cpu")
    for index, (_, diagonal, below) in enumerate(_recurrence(multiply, start, steps)):
        tridiagonal[index, index] = diagonal
        tridiagonal[index + 1, index] = below
    values, vectors = torch.linalg.eigh(tridiagonal[: index + 1, : index + 1].nan_to_num(0.0, 0.0, 0.0))
    if not values[0] < -share * values.abs().max():
        return None
    direction = torch.zeros_like(start)
    for weight, (vector, _, _) in zip(
        vectors[:, 0].tolist(), _recurrence(multiply, start, steps), strict=False
    ):
        direction.add_(vector, alpha=weight)
    return direction


def _recurrence(multiply: Operator, start: Tensor, steps: int) -> Iterator[tuple[Tensor, float, float]]:
    """Each Lanczos vector, and its entries on and below the diagonal of the tridiagonal matrix."""
    vector = start / length(start)
    previous = vector
    below = 0.0
    for _ in range(steps):
        image = multiply(vector).sub(previous, alpha=below)
        overlap = image.dot(vector)
        image -= overlap * vector
        diagonal, below = read_scalars(overlap, length(image))
        yield vector, diagonal, below
        if not below > 100 * torch.finfo(start.dtype).eps * abs(diagonal):
            return
        previous = vector
        vector = image.div_(below)


def extreme_eigenvalues(matrix: Tensor, of_inverse: bool = False) -> dict[str, float]:
    """The ends of the spectrum for a log: exact for a small matrix, else inner estimates."""
    if len(matrix) <= EXACT_SPECTRUM:
        values = eigvalsh(matrix.nan_to_num(0.0, 0.0, 0.0))
    else:
        values = lanczos(matrix.mv, generic_vector(matrix[0]), 12)
    lowest, highest = read_scalars(*(1 / values if of_inverse else values).aminmax())
    return {"min_eigenvalue": lowest, "max_eigenvalue": highest}


class ConjugateGradient:
    """Minimises ``g's + s'Bs / 2`` until the residual is ``tolerance`` of ``g`` (Steihaug).

    Negative curvature and the trust ``radius`` end it early. It reads nothing back from the
    device: once ``active`` is false, further iterations change nothing. Without a radius,
    ``gradient`` may have a row for each of several problems.
    """

    def __init__(
        self, multiply: Operator, gradient: Tensor, tolerance: float, radius: float = math.inf
    ) -> None:
        self.multiply, self.radius = multiply, radius
        self.unit = gradient.abs().amax(dim=-1, keepdim=gradient.ndim > 1)  # so that squares stay in range
        self.direction = self.residual = -gradient / self.unit
        self.iterate, self.squares = torch.zeros_like(gradient), _dot(self.residual, self.residual)
        self.enough = tolerance**2 * self.squares
        self.count = self.curvature = torch.zeros_like(self.squares)
        self.active = torch.ones_like(self.squares, dtype=torch.bool)
        self.blocked = ~self.active  # by the boundary, or by curvature that is not positive

    def advance(self) -> None:
        image = self.multiply(self.direction)
        curvature = _dot(self.direction, image)
        share = self.squares / curvature
        longer, residual = self.iterate + share * self.direction, self.residual - share * image
        reach, remaining = _dot(longer, longer).sqrt(), _dot(residual, residual)
        sound = (
            (curvature > 0) & (reach + remaining + curvature < math.inf) & (reach * self.unit <= self.radius)
        )
        moves = self.active & sound
        self.curvature = torch.where(self.active, curvature, self.curvature)
        self.blocked = self.blocked | (self.active & ~sound)
        self.iterate, self.residual = torch.where(moves, longer, self.iterate), residual
        self.direction = torch.where(
            moves, residual + self.direction * (remaining / self.squares), self.direction
        )
        self.squares = torch.where(moves, remaining, self.squares)
        self.count, self.active = self.count + moves, moves & (remaining > self.enough)

    def step(self) -> Tensor:
        step = self.iterate * self.unit
        if self.radius < math.inf:
            return torch.where(self.blocked, _to_boundary(step, self.direction, self.radius), step)
        # Go on downhill, as if the curvature had the other sign.
        onwards = step + self.direction * (self.squares / -self.curvature * self.unit)
        return torch.where(self.blocked & (self.curvature < 0), onwards, step)


def conjugate_gradient(multiply: Operator, gradient: Tensor, tolerance: float, limit: int) -> Tensor | None:
    """Find Newton's step with as few products as possible. ``None`` if there is no curvature."""
    solver = ConjugateGradient(multiply, gradient, tolerance)
    for _ in range(limit):
        solver.advance()
        if not solver.active:
            break
    step = solver.step()
    return step if step.any() else None


def _to_boundary(step: Tensor, direction: Tensor, radius: float) -> Tensor:
    direction = direction / length(direction)
    along = step.dot(direction)
    return step + direction * ((along * along + radius * radius - step.dot(step)).clamp(min=0).sqrt() - along)


def _dot(left: Tensor, right: Tensor) -> Tensor:
    """A number for two vectors, and a column for the rows of two matrices."""
    return left.dot(right) if left.ndim == 1 else (left * right).sum(dim=-1, keepdim=True)
