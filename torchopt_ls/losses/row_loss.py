"""Each row's loss, as a function of its linear predictor ``eta``. A solver knows no more of a model."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, ClassVar, Protocol

import torch
from torch import Tensor

from ..core.vector import moved, widest_dtype
from ..design.matrix import ALL

if TYPE_CHECKING:
    from typing_extensions import Self

# The mean as a function of `eta`, and the reverse, by the name of the link.
MEANS: dict[str, Callable[[Tensor], Tensor]] = {
    "identity": torch.clone,
    "log": torch.exp,
    "logit": torch.sigmoid,
}
LINKS: dict[str, Callable[[Tensor], Tensor]] = {
    "identity": torch.clone,
    "log": torch.log,
    "logit": torch.logit,
}
# The distances from 0 at which a loss is tried, to see whether it levels off.
PROBES = (8.0, 30.0, 60.0)


class Tuner(Protocol):
    """Searches for a setting that depends on the fit. A degenerate ending leaves a ``warning``."""

    warning: str | None

    def following(self, setting: float, rows: RowLoss, eta: Tensor) -> float | None:
        """The next to try, from the fit at this one. ``None`` if this one stands."""


@dataclass
class RowLoss(ABC):
    """Tensor fields hold one entry for each row. ``weights`` is ``None`` where all are 1.

    A subclass needs only the two derivatives. Every other method is a hook with a default.
    """

    weights: Tensor | None

    link_name: ClassVar[str] = "identity"  # one of `MEANS`
    name_in_c: ClassVar[str] = ""  # if the C pass has this loss
    convex: ClassVar[bool] = True
    quadratic: ClassVar[bool] = False
    has_kinks: ClassVar[bool] = False
    saturates: ClassVar[bool] = True  # some row's loss may keep falling as `eta` goes to infinity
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

    def mean(self, eta: Tensor) -> Tensor:
        """What is predicted for each row."""
        return MEANS[self.link_name](eta)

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
        return LINKS[self.link_name](totals[0] / totals[1])

    def importance(self) -> Tensor | None:
        """How much each row should be favoured by a sample."""
        return self.weights

    def members(self) -> Iterator[Tensor]:
        """A mask of each class's rows that have weight.

        With one output, the first class has the rows whose loss rises as ``eta`` goes to minus infinity,
        and the second those for plus infinity. A row may be in both.
        """
        like = next(part for part in vars(self).values() if isinstance(part, Tensor))
        like = torch.ones_like(like, dtype=widest_dtype(like.device))
        for side in (-1, 1):
            falls = [-side * self.value_and_slope(side * far * like)[1] for far in PROBES]
            levels_off = (falls[0] > 1e6 * falls[1]) & (falls[1] >= falls[2]) & (falls[2] >= 0)
            yield self.weigh(like * ~levels_off) > 0

    def open_sides(self, eta: Tensor) -> Tensor:
        """The test for no finite optimum: +1 or -1 where ``eta`` may be going to that infinity, and else 0.

        A row's loss must never rise that way. A row that is far from doing so at ``eta`` may get 0.
        """
        holds_up, holds_down = self.members()
        return holds_up.to(torch.int8) - holds_down.to(torch.int8)

    def relative(self, change: Tensor) -> Tensor:
        """A change in ``eta``, less any part that has no effect."""
        return change

    def least_mistake(self) -> float:
        """For a classifier, a total loss under this shows that every row is on its own side."""
        return 0.0

    def with_classes(self, present: Tensor) -> Self:
        """With several outputs, the loss over those that this mask marks. The others must have no weight."""
        raise NotImplementedError

    def for_targets(self, y: Tensor, weights: Tensor | None) -> RowLoss:
        """The same loss on other rows. It raises ``ValueError`` for a target that it cannot take."""
        raise ValueError(f"the targets of a {type(self).__name__} loss cannot be read: use folds")

    def absorbing(self, offset: Tensor) -> tuple[Self, Tensor | None]:
        """A loss that includes as much of the offset as it can, and what is left to add to ``eta``."""
        return self, offset

    def for_solver(self, intercept: bool, warm_start: bool) -> Self:
        """Return the form of the loss with which ``fit`` should begin."""
        return self

    def tuner(self, tolerance: float) -> Tuner | None:
        """A new search, if the loss has a setting that is estimated along with the fit."""
        return None

    @property
    def tuned(self) -> dict[str, float]:
        """That setting by its name, or nothing."""
        return {}

    def retuned(self, settings: dict[str, float]) -> Self:
        return replace(self, **settings) if settings else self  # type: ignore[arg-type]

    @property
    def ordinary_loss(self) -> float:
        """The most that a row of weight 1 loses, unless it is an outlier."""
        return math.inf

    @property
    def may_diverge(self) -> bool:
        """Whether the loss can be tested for having no finite optimum, and needs to be."""
        return self.saturates and (self.classifies or not self.output_shape)

    @property
    def output_shape(self) -> tuple[int, ...]:
        return ()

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
class ResidualLoss(RowLoss):
    """A loss with one target ``y`` for each row."""

    y: Tensor

    def totals(self) -> Tensor:
        y = self.y.to(widest_dtype(self.y.device))
        return torch.stack([self.weigh(y).sum(), self.weigh(torch.ones_like(y)).sum()])

    def for_targets(self, y: Tensor, weights: Tensor | None) -> RowLoss:
        return replace(self, weights=weights, y=y)
