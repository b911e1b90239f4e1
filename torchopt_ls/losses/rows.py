"""The library's row losses."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..core.vector import widest_dtype
from ..design.robust import counted, median, robust_center_and_spread, rough_median
from ..inputs import arrays
from .row_loss import ResidualLoss, RowLoss
from .scale_search import DELTA_PER_MEDIAN, ScaleSearch

if TYPE_CHECKING:
    from typing_extensions import Self

# Past this, ``log(1 + exp(x))`` is ``x`` to the last bit of float64.
LINEAR_SOFTPLUS = 37.0
# If the optimum is at infinity, the rows that lead there soon pass this logit on their own side.
OWN_SIDE = 1.0
# Past this logit a squared error has all but lost its slope, even on the wrong side.
SATURATED = 12.0
# With a trace of curvature in Huber's outliers, a Newton step exists however few rows are inliers.
OUTLIER_SHARE = 1e-4


@dataclass
class Binomial(RowLoss):
    """``-successes log p - (weights - successes) log (1 - p)``, with ``p = sigmoid(eta)``.

    ``weights`` counts each row's trials, and both counts already include any row weight.
    ``binary`` promises that each row's trials all went one way, which saves some arithmetic.
    """

    successes: Tensor
    binary: bool = False
    name_in_c = "binomial"
    link_name = "logit"
    classifies = True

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

    def open_sides(self, eta: Tensor) -> Tensor:
        sides = super().open_sides(eta)
        return sides * (sides * eta > OWN_SIDE)

    def for_targets(self, y: Tensor, weights: Tensor | None) -> Binomial:
        arrays.refuse_rows("y", (y < 0) | (y > 1), "is neither a label nor a share from 0 to 1")
        return Binomial(weights, y if weights is None else y * weights)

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
    classifies = True

    @property
    def output_shape(self) -> tuple[int, ...]:
        return (self.classes,)

    def value_and_slope(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        logs, labels = _across_classes(torch.log_softmax, eta), self.labels[:, None]
        own, put = logs.gather(1, labels), Tensor.scatter if eta.requires_grad else Tensor.scatter_
        # The other classes are summed apart from a row's own, so that 1 - p keeps its digits.
        others = put(_odds(logs), 1, labels, 0.0)
        doubt = others.sum(dim=1, keepdim=True)
        value = torch.where(doubt < 0.5, doubt.clamp(max=0.5).neg().log1p(), own)[:, 0].neg()
        return self.weigh(value), self.weigh(put(others, 1, labels, -doubt))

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

    def open_sides(self, eta: Tensor) -> Tensor:
        return -(self.weigh(self.relative(eta) < -OWN_SIDE) > 0).to(torch.int8)

    def relative(self, change: Tensor) -> Tensor:
        return change - change.gather(1, self.labels[:, None])

    def for_targets(self, y: Tensor, weights: Tensor | None) -> Softmax:
        return Softmax(weights, y.long(), self.classes)

    def with_classes(self, present: Tensor) -> Self:
        places = (present.cumsum(0) - 1).clamp(min=0).to(self.labels.device)
        return replace(self, labels=places[self.labels], classes=int(present.sum()))


def _across_classes(function: Callable[[Tensor, int], Tensor], eta: Tensor) -> Tensor:
    """Apply it in the layout of ``eta``. Along a short last dimension, torch is several times slower."""
    return function(eta, 1) if eta.is_contiguous() else function(eta.T, 0).T


def _odds(logs: Tensor) -> Tensor:
    """``exp``, in place if it can be. The floor keeps out subnormal numbers, which are slow."""
    clamp = Tensor.clamp if logs.requires_grad else Tensor.clamp_
    return clamp(logs, min=math.log(torch.finfo(logs.dtype).tiny) / 2).exp_()


def _shares(eta: Tensor) -> Tensor:
    return _odds(_across_classes(torch.log_softmax, eta))


@dataclass
class DistanceLoss(ResidualLoss):
    """One that grows without limit with ``|y - eta|``."""

    saturates = False

    def absorbing(self, offset: Tensor) -> tuple[Self, None]:
        return replace(self, y=self.y - offset), None


@dataclass
class Squared(DistanceLoss):
    """``(y - eta)^2 / 2``."""

    name_in_c = "huber"  # with no threshold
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

    link_name = "logit"
    convex = False

    def value_and_slope(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        p, q, error = self._parts(eta)
        return self.weigh(error * error / 2), self.weigh(error * p * q)

    def curvature(self, eta: Tensor) -> Tensor:
        p, q, error = self._parts(eta)
        return self.weigh(p * q * (p * q + error * (q - p)))

    def null_predictor(self, totals: Tensor) -> Tensor:
        return (totals[0] / totals[1]).logit(0.01)

    def open_sides(self, eta: Tensor) -> Tensor:
        p, q, error = self._parts(eta)
        own_side = torch.where(eta > 0, self.y >= 1, self.y <= 0) & (eta.abs() > OWN_SIDE)
        saturated = (eta.abs() > SATURATED) & (error.abs() > 10 * p.minimum(q))
        return self.weigh(eta * (own_side | saturated)).sign().to(torch.int8)

    def _parts(self, eta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        p, q = eta.sigmoid(), eta.neg().sigmoid()
        return p, q, p * (1 - self.y) - q * self.y


@dataclass
class Huber(DistanceLoss):
    """``r^2 / 2`` up to ``|r| = delta``, then ``delta (|r| - delta / 2)``, for ``r = y - eta``."""

    delta: float
    outlier_share: float = 0.0  # of their reweighted curvature, which outliers keep for a solver
    automatic: bool = False  # whether `delta` is estimated from the residuals

    name_in_c = "huber"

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
        """These give about the median, which is robust to outliers."""
        sums, values = super().totals(), counted(self.y, self.weights)
        return torch.stack([sums[1] * rough_median(values), sums[1]]) if len(values) else sums

    @property
    def ordinary_loss(self) -> float:
        return self.delta**2

    def for_solver(self, intercept: bool, warm_start: bool) -> Self:
        delta = self.first_delta(intercept) if self.automatic and not warm_start else self.delta
        return replace(self, delta=delta, outlier_share=OUTLIER_SHARE)

    def first_delta(self, intercept: bool) -> float:
        deviations = (self.y - (median(self.y, self.weights) if intercept else 0)).abs()
        typical = median(deviations, self.weights) or counted(deviations, self.weights).mean().item()
        return DELTA_PER_MEDIAN * (typical or 1.0)

    def tuner(self, tolerance: float) -> ScaleSearch | None:
        if not self.automatic:
            return None
        return ScaleSearch(tolerance, robust_center_and_spread(self.y, self.weights)[1])

    @property
    def tuned(self) -> dict[str, float]:
        return {"delta": self.delta} if self.automatic else {}


@dataclass
class Pinball(DistanceLoss):
    """``r (quantile - [r < 0])``, for ``r = y - eta``."""

    quantile: float
    has_kinks = True

    def value_and_slope(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        error = eta - self.y
        slope = self.weigh(error.sign() / 2 + (0.5 - self.quantile))
        return slope * error, slope

    def curvature(self, eta: Tensor) -> Tensor:
        return torch.zeros_like(eta)
