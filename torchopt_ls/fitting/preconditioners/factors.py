"""Square roots of an inverse Hessian estimate: changes of variable that make a loss nearly round."""

from __future__ import annotations

from typing import Protocol

import torch
from torch import Tensor

from ...design.features import Features


class Preconditioner(Protocol):
    """``P`` with ``P P'`` near the inverse Hessian."""

    def times(self, u: Tensor) -> Tensor: ...
    def transposed_times(self, gradient: Tensor) -> Tensor: ...
    def transposed_solve(self, gradient: Tensor) -> Tensor: ...


class DiagonalPreconditioner:
    def __init__(self, diagonal: Tensor) -> None:
        self.units = torch.where(diagonal > 0, diagonal.rsqrt(), 1.0)

    def times(self, u: Tensor) -> Tensor:
        return self.units * u

    def transposed_times(self, gradient: Tensor) -> Tensor:
        return self.times(gradient)

    def transposed_solve(self, gradient: Tensor) -> Tensor:
        return gradient / self.units


class CholeskyPreconditioner:
    """Raises ``LinAlgError`` unless the Hessian is positive definite."""

    def __init__(self, hessian: Tensor) -> None:
        self.factor = torch.linalg.cholesky(hessian)

    def times(self, u: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor.T, u[:, None], upper=True)[:, 0]

    def transposed_times(self, gradient: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor, gradient[:, None], upper=False)[:, 0]

    def transposed_solve(self, gradient: Tensor) -> Tensor:
        return self.factor.mv(gradient)


class KroneckerPreconditioner:
    """For ``classes (x) gram + I (x) diag(ridge)``, which two small eigenproblems diagonalise."""

    def __init__(self, features: Features, classes: Tensor, gram: Tensor, ridge: Tensor) -> None:
        self.layout = features.layout()
        self.places = self.layout.argsort()
        ridge = ridge[self.places[: features.width]]
        spread, self.rotation = torch.linalg.eigh(classes)
        typical = spread.mean()
        whole = typical * gram + torch.diag(ridge)
        factor = torch.linalg.cholesky(whole + torch.diag(whole.diagonal() * 1e-5))
        inverse = torch.linalg.solve_triangular(factor, torch.diag(torch.ones_like(ridge)), upper=False)
        shares, vectors = torch.linalg.eigh((inverse * ridge) @ inverse.T)  # the ridge's share of `whole`
        self.columns, self.undo = vectors.T @ inverse, (factor @ vectors).T
        self.units = ((spread / typical).clamp(min=1e-6)[:, None] * (1 - shares) + shares).rsqrt()

    def times(self, u: Tensor) -> Tensor:
        return (self.rotation @ (u.view_as(self.units) * self.units) @ self.columns).view(-1)[self.layout]

    def transposed_times(self, gradient: Tensor) -> Tensor:
        table = gradient[self.places].view_as(self.units)
        return (self.rotation.T @ table @ self.columns.T * self.units).view(-1)

    def transposed_solve(self, gradient: Tensor) -> Tensor:
        return (self.rotation @ (gradient.view_as(self.units) / self.units) @ self.undo).view(-1)[self.layout]
