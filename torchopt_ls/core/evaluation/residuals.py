"""Closures that return residuals, and their Jacobians."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .. import checks
from ..lockstep import local
from ..points import Point
from . import derivatives
from .problem import Problem
from .spec import ProblemSpec

ADVICE = "Use fewer residuals, or LBFGS on their sum of squares, or raise max_bytes."


class ResidualProblem(Problem):
    """The loss ``sum(r**2) / 2`` of the residuals ``r`` that the closure returns."""

    def __init__(self, spec: ProblemSpec) -> None:
        super().__init__(spec)
        self.residuals = torch.empty(0, device=spec.vector.device)

    def call(self, gradient: bool) -> tuple[Tensor, Tensor | None]:
        closure = self.spec.closure if self.objective is None else self.objective.residuals
        with torch.enable_grad(), derivatives.uncompiled():
            self.residuals = _as_vector(self.spec.context.call(closure))
            loss = self.residuals.dot(self.residuals) / 2
        if any(parameter.grad is not None for parameter in self.vector.parameters):
            raise ValueError("closure must return the residuals, without calling backward()")
        if not loss.requires_grad:
            raise ValueError("closure must return residuals that depend on the parameters")
        self.note_returned(loss)
        return loss, self.backward(loss, retain_graph=True)

    def linearise(self, point: Point, chunk: int, max_bytes: int) -> tuple[Tensor, Tensor]:
        """``J`` and ``r``. Weight decay counts as one more residual for each parameter."""
        matrix, values = self._linearise_closure(point, chunk, max_bytes)
        if self.spec.decay is None:
            return matrix, values
        roots = self.spec.decay.curvatures().sqrt()
        return torch.cat([matrix, roots.diag()]), torch.cat([values, roots * point.x])

    def _linearise_closure(self, point: Point, chunk: int, max_bytes: int) -> tuple[Tensor, Tensor]:
        """With several ranks this gives a smaller pair, which has their mean ``J'J`` and ``J'r``."""
        if point is not self.latest:
            self.evaluate(point.x)
        residuals, size = self.residuals, self.vector.size
        rows = len(residuals) if self.spec.decay is None else len(residuals) + size
        checks.matrix_fits("The Jacobian", rows, size, self.vector.dtype, max_bytes, ADVICE)
        with local():
            matrix = (
                derivatives.by_columns(residuals, self.vector, chunk)
                if len(residuals) > max(size, chunk)
                else None
            )
        if matrix is None:
            matrix = derivatives.jacobian(residuals, self.vector.parameters, self.vector.flatten, chunk)
        values = residuals.detach().to(matrix.dtype)
        if self.ranks.size == 1:
            return matrix, values
        checks.matrix_fits("The Jacobian", self.ranks.size * size, size, self.vector.dtype, max_bytes, ADVICE)
        reduced = torch.linalg.qr(torch.column_stack([matrix, values]), mode="r").R
        padded = torch.nn.functional.pad(reduced, (0, 0, 0, size + 1 - len(reduced)))
        joined = self.ranks.stack(padded).flatten(0, 1) / self.ranks.size**0.5
        return joined[:, :-1], joined[:, -1]


def _as_vector(returned: Any) -> Tensor:
    pieces = list(returned) if isinstance(returned, list | tuple) else [returned]
    if not pieces or not all(isinstance(piece, Tensor) for piece in pieces):
        raise TypeError(
            f"closure must return a tensor of residuals, or several, got {type(returned).__name__}"
        )
    real = [torch.view_as_real(p.resolve_conj()) if p.is_complex() else p for p in pieces]
    return torch.cat([piece.reshape(-1) for piece in real])
