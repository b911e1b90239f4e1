"""Closures that return residuals, and their Jacobians."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .. import checks
from ..differences import neighbours, quotient
from ..jacobian.by_rows import RowJacobian
from ..lockstep import local
from ..points import Point
from ..robust import RobustLoss
from . import derivatives
from .closure import no_gradient
from .problem import Problem
from .spec import ProblemSpec

ADVICE = 'Use solver="cg", which needs no matrix, or raise max_bytes.'
# The most columns of the Jacobian that are mended by differences, at two calls each.
MOST_MENDED = 200


class ResidualProblem(Problem):
    """The loss ``sum(r**2) / 2``, where ``r`` is the closure's residuals or their robust roots."""

    robust: RobustLoss | None = None

    def __init__(self, spec: ProblemSpec) -> None:
        super().__init__(spec)
        self.residuals = torch.empty(0, device=spec.vector.device)  # of the latest point, with their graph
        self._mended: tuple[Tensor, Tensor] | None = None  # the places of its mended columns, and those

    def call(self, gradient: bool) -> tuple[Tensor, Tensor | None]:
        self._mended = None
        with torch.enable_grad():
            self.residuals = self._call_closure()
            loss = self.residuals.dot(self.residuals) / 2
        if any(parameter.grad is not None for parameter in self.vector.parameters):
            raise ValueError("closure must return the residuals, without calling backward()")
        if not loss.requires_grad:
            raise no_gradient("closure must return residuals that depend on the parameters")
        self.note_returned(loss)
        if gradient:
            return loss, self.backward(loss)
        self._deferred = loss
        return loss, None

    def backward(self, loss: Tensor, retain_graph: bool = True) -> Tensor:
        return super().backward(loss, retain_graph)

    def mended_gradient(self, point: Point) -> Tensor:
        """From the columns of ``J``, with differences for the entries that autograd leaves not finite."""
        gradient = super().mended_gradient(point)
        places = (~point.gradient.isfinite()).nonzero()[:, 0]
        if self.ranks.size > 1 or len(places) > min(MOST_MENDED, (self.calls_left - 1) / 2):
            return gradient
        exact = derivatives.columns_at(self.residuals, self.vector, places)
        columns = exact.where(exact.isfinite(), self._differences(point.x, places))
        self._mended = places, columns
        slopes = self.residuals.detach().to(columns.dtype) @ columns
        if self.spec.decay is not None:
            slopes += self.spec.decay.gradient(point.x)[places]
        return gradient.index_copy(0, places, slopes)

    def _differences(self, x: Tensor, places: Tensor) -> Tensor:
        """Those columns of ``J``. The parameters and the graph are left as they were."""
        sides = neighbours(x, self.region.project, self.vector.eps)[:, places]
        here, changes = self.residuals.detach(), []
        for side in sides:
            for place, value in zip(places[:, None], side[:, None], strict=True):
                changes.append(self._residuals_at(x.index_copy(0, place, value)).detach() - here)
        self.residuals = self._residuals_at(x)
        moves = (sides - x[places])[:, :, None]
        return quotient(torch.stack(changes).view(2, len(places), -1).to(x.dtype), moves).T

    def _residuals_at(self, x: Tensor) -> Tensor:
        self.vector.write(x)
        self.clear_gradients()
        self.evaluations += 1
        try:
            with torch.enable_grad():
                return self._call_closure()
        except self.spec.recover_from:
            return torch.full_like(self.residuals, torch.nan)

    def graph_at(self, point: Point) -> Tensor:
        """This rank's residuals at ``point``, with their graph."""
        if point is not self.latest:
            self.evaluate(point.x)
        return self.residuals

    def values(self, x: Tensor) -> Tensor:
        """The latest residuals, which are those at ``x``. Weight decay adds one for each parameter."""
        values, decay = self.residuals.detach().to(x.dtype), self.spec.decay
        return values if decay is None else torch.cat([values, decay.curvatures().sqrt() * x])

    def jacobian(self, point: Point, chunk: int, max_bytes: int, by_rows: RowJacobian) -> Tensor:
        """The derivatives of ``values`` at ``point``, on this rank."""
        size, decay = self.vector.size, self.spec.decay
        rows = len(self.graph_at(point)) + (0 if decay is None else size)
        checks.matrix_fits("The Jacobian", rows, size, self.vector.dtype, max_bytes, ADVICE)
        matrix = self._by_rows(point, by_rows, chunk)
        residuals = self.residuals
        if matrix is None and len(residuals) > max(size, chunk):
            with local():
                matrix = derivatives.by_columns(residuals, self.vector, chunk)
        if matrix is None:
            matrix = derivatives.jacobian(residuals, self.vector.parameters, self.vector.flatten, chunk)
        if self._mended is not None:
            matrix.index_copy_(1, *self._mended)
        return matrix if decay is None else torch.cat([matrix, decay.curvatures().sqrt().diag()])

    def _by_rows(self, point: Point, by_rows: RowJacobian, chunk: int) -> Tensor | None:
        """It takes one more call of the closure, which every rank must make or none."""
        if self.ranks.any(not by_rows.is_worth_trying(self.residuals, self.vector)):
            return None
        if self.calls_left < 2:  # this call, and a trial
            if self.iterations:
                raise self.out_of_calls()
            return None
        self.evaluations += 1
        with local():
            matrix = by_rows.attempt(self._call_closure, self.residuals, self.vector, chunk)
        if self.ranks.any(matrix is None):  # that call may have overwritten a tensor of the first graph
            self.evaluate(point.x)
        return matrix

    def _call_closure(self) -> Tensor:
        closure = self.spec.closure if self.objective is None else self.objective.residuals
        with derivatives.uncompiled():
            residuals = as_vector(self.spec.context.call(closure))
        return residuals if self.robust is None else self.robust.roots(residuals)


def as_vector(returned: Any) -> Tensor:
    pieces = list(returned) if isinstance(returned, list | tuple) else [returned]
    if not pieces or not all(isinstance(piece, Tensor) for piece in pieces):
        raise TypeError(
            f"closure must return a tensor of residuals, or several, got {type(returned).__name__}"
        )
    real = [torch.view_as_real(p.resolve_conj()) if p.is_complex() else p for p in pieces]
    return torch.cat([piece.reshape(-1) for piece in real])
