"""Losses as functions of each row's linear predictor ``eta``, with their derivatives."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, ClassVar

import torch
from torch import Tensor

from ..design.matrix import ALL

if TYPE_CHECKING:
    from typing_extensions import Self

# Past this, ``log(1 + exp(x))`` is ``x`` to the last bit of float64.
LINEAR_SOFTPLUS = 37.0


@dataclass
class RowLoss(ABC):
    """Tensor fields hold one entry for each row. ``weights`` is ``None`` where all are 1."""

    weights: Tensor | None

    convex: ClassVar[bool] = True
    quadratic: ClassVar[bool] = False
    saturates: ClassVar[bool] = False  # the loss may keep falling as `eta` goes to infinity

    @abstractmethod
    def value_and_slope(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's loss, and its derivative in ``eta``."""

    @abstractmethod
    def curvature(self, eta: Tensor) -> Tensor:
        """Each row's second derivative in ``eta``."""

    def curvature_operator(self, eta: Tensor) -> Callable[[Tensor], Tensor]:
        return self.curvature(eta).mul

    def totals(self) -> Tensor:
        """Sums over the rows, from which ``null_predictor`` is found."""
        raise NotImplementedError

    def null_predictor(self, totals: Tensor) -> Tensor:
        """The best constant ``eta``, or one near it."""
        return totals[0] / totals[1]

    def importance(self) -> Tensor | None:
        """How much each row should be favoured by a sample."""
        return self.weights

    @property
    def output_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def unit(self) -> float:
        """A change in ``eta`` that matters."""
        return 1.0

    def select(self, rows: slice | Tensor) -> Self:
        return self if rows is ALL else self._map(lambda column: column[rows])

    def to(self, dtype: torch.dtype) -> Self:
        return self._map(lambda column: column.to(dtype) if column.is_floating_point() else column)

    def reweighted(self, factors: Tensor) -> Self:
        return replace(self, weights=self.weigh(factors))

    def blank(self, weights: Tensor) -> Self:
        """The same loss on as many rows of zeros as there are ``weights``."""
        return replace(self._map(lambda column: column.new_zeros(len(weights))), weights=weights)

    def weigh(self, values: Tensor) -> Tensor:
        if self.weights is None:
            return values
        return values * self.weights.view(-1, *[1] * (values.ndim - 1))

    def _map(self, convert: Callable[[Tensor], Tensor]) -> Self:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return type(self)(**{k: convert(v) if isinstance(v, Tensor) else v for k, v in values.items()})


@dataclass
class Binomial(RowLoss):
    """``-successes log p - (weights - successes) log (1 - p)``, with ``p = sigmoid(eta)``.

    ``weights`` counts each row's trials, and both counts already include any row weight.
    ``binary`` promises that each row's trials all went one way, which saves some arithmetic.
    """

    successes: Tensor
    binary: bool = False
    saturates = True

    @classmethod
    def of(cls, successes: Tensor, trials: Tensor | None, weights: Tensor | None) -> Binomial:
        """Without ``trials``, each of ``successes`` is 0 or 1."""
        plain = cls(trials, successes, binary=trials is None)
        return plain if weights is None else plain.reweighted(weights)

    @property
    def failures(self) -> Tensor:
        return (1 if self.weights is None else self.weights) - self.successes

    def value_and_slope(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        # Each row is mirrored so that its commoner outcome is a failure. Then nothing cancels.
        if self.weights is None:
            lead = torch.rsub(self.successes, 1, alpha=2)
        else:
            lead = self.weights.sub(self.successes, alpha=2)
        plain = self.binary and self.weights is None
        mirror = lead if plain else eta.new_ones(()).copysign(lead.detach())
        logit = mirror * eta
        value = self.weigh(torch.nn.functional.softplus(logit, threshold=LINEAR_SOFTPLUS))
        if self.binary:
            return value, logit.sigmoid() * lead
        rarer = torch.where(mirror > 0, self.successes, self.failures)
        return value.addcmul(rarer, logit, value=-1), (self.weigh(logit.sigmoid()) - rarer) * mirror

    def curvature(self, eta: Tensor) -> Tensor:
        return self.weigh(eta.sigmoid() * eta.neg().sigmoid())

    def totals(self) -> Tensor:
        return torch.stack([self.successes.sum(dtype=torch.float64), self.failures.sum(dtype=torch.float64)])

    def null_predictor(self, totals: Tensor) -> Tensor:
        return (totals[0] / totals[1]).log()

    def importance(self) -> Tensor | None:
        """Half of a sample goes to each class, however rare."""
        successes, failures = self.totals().tolist()
        if not 0 < 5 * min(successes, failures) < max(successes, failures):
            return self.weights
        return self.successes / successes + self.failures / failures

    def reweighted(self, factors: Tensor) -> Binomial:
        return Binomial(self.weigh(factors), self.successes * factors, self.binary)


@functools.lru_cache(maxsize=4)
def _contrasts(classes: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Helmert's, as orthonormal rows."""
    index = torch.arange(classes, dtype=dtype, device=device)
    order = index[1:, None]
    return ((index < order).to(dtype) - order * (index == order)) / (order * (order + 1)).sqrt()


@dataclass
class Softmax(RowLoss):
    """``-log softmax(eta)[label]``.

    With ``reduced``, ``eta`` has one column fewer than there are classes, and holds coordinates
    in an orthonormal basis of the scores that sum to zero.
    """

    labels: Tensor
    classes: int
    reduced: bool = False
    saturates = True

    @property
    def output_shape(self) -> tuple[int, ...]:
        return (self.classes - self.reduced,)

    def basis(self, like: Tensor) -> Tensor:
        return _contrasts(self.classes, like.dtype, like.device)

    def value_and_slope(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        # Classes run down the rows here: reductions over a short last dimension are slow.
        logs, labels = self._scores(eta).log_softmax(dim=0), self.labels[None]
        own = logs.gather(0, labels)
        others = logs.exp().scatter(0, labels, 0.0)
        slope = others.scatter(0, labels, -others.sum(dim=0, keepdim=True))
        return self.weigh(-own[0]), self.weigh(self._coordinates(slope))

    def curvature(self, eta: Tensor) -> Tensor:
        shares = self._scores(eta).softmax(dim=0).T
        full = -shares[:, :, None] * shares[:, None, :]
        diagonal = full.diagonal(dim1=1, dim2=2).zero_()
        diagonal -= full.sum(dim=2)  # p (1 - p), without the cancellation
        return self.weigh(self.basis(eta) @ full @ self.basis(eta).T if self.reduced else full)

    def factored_curvature(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The sum of ``curvature`` over the rows, and each row's trace."""
        shares = self._scores(eta).softmax(dim=0).T
        weighted = self.weigh(shares)
        full = torch.diag(weighted.sum(dim=0)) - weighted.T @ shares
        traces = (weighted * (1 - shares)).sum(dim=1)
        return self.basis(eta) @ full @ self.basis(eta).T if self.reduced else full, traces

    def curvature_operator(self, eta: Tensor) -> Callable[[Tensor], Tensor]:
        shares = self._scores(eta).softmax(dim=0)

        def multiply(change: Tensor) -> Tensor:
            moved = shares * self._scores(change)
            return self.weigh(self._coordinates(moved - shares * moved.sum(dim=0)))

        return multiply

    def totals(self) -> Tensor:
        ones = torch.ones_like(self.labels, dtype=torch.float64)
        return ones.new_zeros(self.classes).index_add_(0, self.labels, self.weigh(ones))

    def null_predictor(self, totals: Tensor) -> Tensor:
        return self._coordinates(totals.log()[:, None])[0]

    def _scores(self, eta: Tensor) -> Tensor:
        return self.basis(eta).T @ eta.T if self.reduced else eta.T.contiguous()

    def _coordinates(self, scores: Tensor) -> Tensor:
        return (self.basis(scores) @ scores if self.reduced else scores).T


@dataclass
class ResidualLoss(RowLoss):
    y: Tensor

    def totals(self) -> Tensor:
        y = self.y.double()
        return torch.stack([self.weigh(y).sum(), self.weigh(torch.ones_like(y)).sum()])

    @property
    def unit(self) -> float:
        return math.inf  # the loss alone measures the fit


@dataclass
class Squared(ResidualLoss):
    """``(y - eta)^2 / 2``."""

    quadratic = True

    def value_and_slope(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        error = eta - self.y
        slope = self.weigh(error)
        return slope * error / 2, slope

    def curvature(self, eta: Tensor) -> Tensor:
        return self.weigh(torch.ones_like(eta))


@dataclass
class SigmoidSquared(ResidualLoss):
    """``(y - sigmoid(eta))^2 / 2``."""

    convex = False
    saturates = True

    def value_and_slope(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        p, q, error = self._parts(eta)
        return self.weigh(error * error / 2), self.weigh(error * p * q)

    def curvature(self, eta: Tensor) -> Tensor:
        p, q, error = self._parts(eta)
        return self.weigh(p * q * (p * q + error * (q - p)))

    def null_predictor(self, totals: Tensor) -> Tensor:
        return (totals[0] / totals[1]).logit(0.01)

    @property
    def unit(self) -> float:
        return 0.25  # Newton's step on a saturated square is half that on a log-likelihood

    def _parts(self, eta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        p, q = eta.sigmoid(), eta.neg().sigmoid()
        return p, q, p * (1 - self.y) - q * self.y


@dataclass
class Huber(ResidualLoss):
    """``r^2 / 2`` up to ``|r| = delta``, then ``delta (|r| - delta / 2)``, for ``r = y - eta``."""

    delta: float
    outlier_share: float = 0.0  # of their reweighted curvature, which outliers keep for a solver

    def value_and_slope(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        error = eta - self.y
        clipped = error.clamp(-self.delta, self.delta)
        slope = self.weigh(clipped)
        return slope * error.sub(clipped, alpha=0.5), slope

    def curvature(self, eta: Tensor) -> Tensor:
        size = (eta - self.y).abs()
        return self.weigh(torch.where(size <= self.delta, 1.0, self.outlier_share * self.delta / size))

    @property
    def unit(self) -> float:
        return self.delta


@dataclass
class Pinball(ResidualLoss):
    """``r (quantile - [r < 0])``, for ``r = y - eta``."""

    quantile: float

    def value_and_slope(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        error = eta - self.y
        slope = self.weigh(error.sign() / 2 + (0.5 - self.quantile))
        return slope * error, slope

    def curvature(self, eta: Tensor) -> Tensor:
        return torch.zeros_like(eta)
