"""Losses as functions of each row's linear predictor ``eta``, with their derivatives."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import torch
from torch import Tensor

from ..core.vector import moved, widest_dtype
from ..design.matrix import ALL
from ..design.robust import rough_median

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
    classifies: ClassVar[bool] = False  # `totals` gives each class's weight

    @abstractmethod
    def value_and_slope(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's loss, and its derivative in ``eta``."""

    @abstractmethod
    def curvature(self, eta: Tensor) -> Tensor:
        """Each row's second derivative in ``eta``. With several outputs, the diagonal of that matrix."""

    def coupling(self, eta: Tensor) -> Tensor:
        """With several outputs, each row's ``f`` for which that matrix is ``-f f'`` off its diagonal."""
        raise NotImplementedError

    def typical_curvature(self, eta: Tensor) -> Tensor:
        """What to expect of ``curvature`` over a long step from ``eta``."""
        return self.curvature(eta).abs()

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

    def members(self) -> Iterator[Tensor]:
        """For a classifier, a mask of each class's rows that have weight."""
        raise NotImplementedError

    def least_mistake(self) -> float:
        """For a classifier, a total loss under this shows that every row is on its own side."""
        return 0.0

    @property
    def ordinary_loss(self) -> float:
        """The most that a row of weight 1 loses, unless it is an outlier."""
        return math.inf

    @property
    def output_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def unit(self) -> float:
        """A change in ``eta`` that matters."""
        return 1.0

    def select(self, rows: slice | Tensor) -> Self:
        return self if rows is ALL else self._map(lambda column: column[rows])

    def to(self, dtype: torch.dtype, device: torch.device | None = None) -> Self:
        parts = [part for part in vars(self).values() if isinstance(part, Tensor)]
        if all(part.dtype in (dtype, torch.long) and device in (None, part.device) for part in parts):
            return self
        return self._map(
            lambda part: moved(part, device or part.device, dtype if part.is_floating_point() else part.dtype)
        )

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
    saturates = classifies = True

    @classmethod
    def of(cls, successes: Tensor, trials: Tensor | None, weights: Tensor | None) -> Binomial:
        """Without ``trials``, each of ``successes`` is 0 or 1."""
        plain = cls(trials, successes, binary=trials is None)
        return plain if weights is None else plain.reweighted(weights)

    @property
    def failures(self) -> Tensor:
        return (1 if self.weights is None else self.weights) - self.successes

    @cached_property
    def _sides(self) -> tuple[Tensor, Tensor]:
        """Each row's failures less its successes, and the sign of that."""
        if self.weights is None:
            lead = torch.rsub(self.successes, 1, alpha=2)
        else:
            lead = self.weights.sub(self.successes, alpha=2)
        return lead, lead if self.binary and self.weights is None else lead.new_ones(()).copysign(
            lead.detach()
        )

    def value_and_slope(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        # Each row is mirrored so that its commoner outcome is a failure. Then nothing cancels.
        lead, mirror = self._sides
        logit = mirror * eta
        value = self.weigh(torch.nn.functional.softplus(logit, threshold=LINEAR_SOFTPLUS))
        if self.binary:
            return value, logit.sigmoid() * lead
        rarer = self.successes - lead.neg().relu()
        return value.addcmul(rarer, logit, value=-1), (self.weigh(logit.sigmoid()) - rarer) * mirror

    def curvature(self, eta: Tensor) -> Tensor:
        return self.weigh(eta.sigmoid() * eta.neg().sigmoid())

    def totals(self) -> Tensor:
        return torch.stack([self.successes, self.failures]).sum(
            dim=1, dtype=widest_dtype(self.successes.device)
        )

    def null_predictor(self, totals: Tensor) -> Tensor:
        return (totals[0] / totals[1]).log()

    def importance(self) -> Tensor | None:
        """Half of a sample goes to each class, however rare."""
        successes = self.successes.sum().item()
        failures = (len(self.successes) if self.weights is None else self.weights.sum().item()) - successes
        if not 0 < 5 * min(successes, failures) < max(successes, failures):
            return self.weights
        return self.failures.add_(self.successes, alpha=failures / successes)

    def members(self) -> Iterator[Tensor]:
        yield from (self.successes > 0, self.failures > 0)

    def least_mistake(self) -> float:
        if self.binary:
            return math.log(2) * _least_positive(self.weights)
        return math.log(2) * min(_least_positive(self.successes), _least_positive(self.failures))

    def reweighted(self, factors: Tensor) -> Binomial:
        return Binomial(self.weigh(factors), self.successes * factors, self.binary)


def _least_positive(weights: Tensor | None) -> float:
    return 1.0 if weights is None else weights.masked_fill(weights == 0, math.inf).min().item()


@dataclass
class Softmax(RowLoss):
    """``-log softmax(eta)[label]``."""

    labels: Tensor
    classes: int
    saturates = classifies = True

    @property
    def output_shape(self) -> tuple[int, ...]:
        return (self.classes,)

    def value_and_slope(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        logs, labels = _across_classes(torch.log_softmax, eta), self.labels[:, None]
        own, put = logs.gather(1, labels), Tensor.scatter if eta.requires_grad else Tensor.scatter_
        # The other classes are summed apart from a row's own, so that 1 - p keeps its digits.
        others = put(_odds(logs), 1, labels, 0.0)
        return self.weigh(-own[:, 0]), self.weigh(put(others, 1, labels, -others.sum(dim=1, keepdim=True)))

    def curvature(self, eta: Tensor) -> Tensor:
        shares = _shares(eta)
        # For a class that is nearly certain, 1 - p is the sum of the others, which does not cancel.
        likely = shares > 0.75
        others = shares.masked_fill(likely, 0).sum(dim=1, keepdim=True)
        return self.weigh(shares * torch.where(likely, others, 1 - shares))

    def coupling(self, eta: Tensor) -> Tensor:
        shares = _shares(eta)
        return shares if self.weights is None else shares * self.weights.sqrt()[:, None]

    def curvature_operator(self, eta: Tensor) -> Callable[[Tensor], Tensor]:
        shares = _shares(eta)

        def multiply(change: Tensor) -> Tensor:
            moved = shares * change
            return self.weigh(moved - shares * moved.sum(dim=1, keepdim=True))

        return multiply

    def totals(self) -> Tensor:
        ones = torch.ones_like(self.labels, dtype=widest_dtype(self.labels.device))
        return ones.new_zeros(self.classes).index_add_(0, self.labels, self.weigh(ones))

    def null_predictor(self, totals: Tensor) -> Tensor:
        return totals.log() - totals.log().mean()

    def members(self) -> Iterator[Tensor]:
        return (self.weigh(self.labels == label) > 0 for label in range(self.classes))

    def least_mistake(self) -> float:
        return math.log(2) * _least_positive(self.weights)

    def among(self, present: Tensor) -> Softmax:
        """The loss over the classes that this mask marks. The others must have no weight."""
        places = (present.cumsum(0) - 1).clamp(min=0).to(self.labels.device)
        return Softmax(self.weights, places[self.labels], int(present.sum()))


def _across_classes(function: Callable[[Tensor, int], Tensor], eta: Tensor) -> Tensor:
    """In the layout that ``eta`` has: along a short last dimension, torch is several times slower."""
    return function(eta, 1) if eta.is_contiguous() else function(eta.T, 0).T


def _odds(logs: Tensor) -> Tensor:
    """``exp``, in place if it can be. The floor keeps out subnormal numbers, which are slow."""
    clamp = Tensor.clamp if logs.requires_grad else Tensor.clamp_
    return clamp(logs, min=math.log(torch.finfo(logs.dtype).tiny) / 2).exp_()


def _shares(eta: Tensor) -> Tensor:
    return _odds(_across_classes(torch.log_softmax, eta))


@dataclass
class ResidualLoss(RowLoss):
    y: Tensor

    def totals(self) -> Tensor:
        y = self.y.to(widest_dtype(self.y.device))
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

    def typical_curvature(self, eta: Tensor) -> Tensor:
        return self.weigh((self.delta / (eta - self.y).abs()).clamp(max=1))

    def totals(self) -> Tensor:
        """These give about the median, which one wild value cannot move."""
        sums, values = super().totals(), self.y if self.weights is None else self.y[self.weights > 0]
        return torch.stack([sums[1] * rough_median(values), sums[1]]) if len(values) else sums

    @property
    def ordinary_loss(self) -> float:
        return self.delta**2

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
