"""A model whose ``forward`` is the user's, without the shortcuts that would bypass it."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from functools import cached_property

import torch
from torch import Tensor

from ..core.objective import Objective
from ..core.records import Result

# At this distance from 0, a penalised coefficient shows its kink and changes nothing else.
BESIDE_ZERO = 1e-30


class OwnLoss(Objective):
    def __init__(self, model: Objective) -> None:
        super().__init__()
        self.model = model

    def forward(self) -> Tensor:
        return self.model()

    def smooth_loss(self) -> Tensor:
        penalties = ((weight * values.abs()).sum() for values, weight in self.l1_weights().items())
        return self.model() - sum(penalties)

    def l1_weights(self) -> dict[Tensor, float | Tensor]:
        return self._l1_weights

    def residuals(self) -> Tensor:
        residuals = self.model.residuals()
        with torch.no_grad():
            if (residuals.square().sum() / 2 / self.smooth_loss() - 1).abs() > 1e-4:
                raise ValueError(
                    f"{type(self.model).__name__} has a forward of its own, which its residuals do not "
                    "match. Give it residuals too, or use fit."
                )
        return residuals

    def mm_update(self) -> Callable[[], None]:
        return self.model.mm_update()  # MM tests each update against the loss

    def retune(self) -> bool:
        return self.model.retune()

    def why_unbounded(self) -> str | None:
        """The library's reason, unless the user's loss has a term that holds the parameters back."""
        reason = self.model.why_unbounded()
        if reason is None:
            return None
        here = self.model()
        with _moved_to({p: 2 * p for p in self.parameters()}):
            keeps_falling = self.model() <= here
        return reason if keeps_falling or self._only_rescales() else None

    def finished(self, result: Result, notes: tuple[str, ...] = ()) -> None:
        self.model.finished(result, notes)

    @cached_property
    def _l1_weights(self) -> dict[Tensor, float | Tensor]:
        """They are measured, since ``forward`` may scale the library's penalty, as a mean does."""
        weights: dict[Tensor, float | Tensor] = {}
        for values, weight in self.model.l1_weights().items():
            kinks, rounding = self._kinks(values, torch.ones_like(values, dtype=torch.bool))
            first = torch.arange(values.numel(), device=values.device).view_as(values) == 0
            with _moved_to({p: p + 1 for p in self.parameters() if p is not values}):
                elsewhere, more_rounding = self._kinks(values, first)
            varies = (kinks - elsewhere).abs() > 1e-4 * kinks + rounding + more_rounding
            if values.requires_grad and varies[first]:
                raise ValueError(
                    f"{type(self.model).__name__} has a forward of its own, which must keep the l1 penalty "
                    "as a term with a fixed, positive factor"
                )
            weights[values] = kinks if values.requires_grad else weight
        return weights

    def _kinks(self, values: Tensor, where: Tensor) -> tuple[Tensor, Tensor]:
        """Half the jump in each slope as those of the ``values`` cross 0, and its rounding error."""
        slopes = []
        for side in (BESIDE_ZERO, -BESIDE_ZERO):
            with _moved_to({values: values.masked_fill(where, side)}):
                slopes.append(self._gradient([values]).view_as(values))
        return (slopes[0] - slopes[1]) / 2, 4 * torch.finfo(values.dtype).eps * slopes[0].abs()

    def _only_rescales(self) -> bool:
        """Whether both losses have the same direction of descent, halfway to the present point."""
        with _moved_to({p: p / 2 for p in self.parameters()}):
            with torch.no_grad():
                found = self.model.loss_and_gradient()
            own = self._gradient(list(self.parameters()))
        if found is None or found[1].shape != own.shape:
            return False
        difference = own / own.norm() - found[1] / found[1].norm()
        return bool(difference.norm() <= 100 * torch.finfo(own.dtype).eps)

    @torch.enable_grad()
    def _gradient(self, parameters: list[Tensor]) -> Tensor:
        """Flat, and 0 for a parameter that is frozen or unused."""
        free = [p for p in parameters if p.requires_grad]
        slopes = torch.autograd.grad(self.model(), free, materialize_grads=True) if free else ()
        known = dict(zip(free, slopes, strict=True))
        return torch.cat([known.get(p, torch.zeros_like(p)).flatten() for p in parameters])


@contextlib.contextmanager
def _moved_to(values: dict[Tensor, Tensor]) -> Iterator[None]:
    """The parameters' own storage is left alone."""
    kept = {parameter: parameter.data for parameter in values}
    try:
        for parameter, value in values.items():
            parameter.data = value.detach()
        yield
    finally:
        for parameter, data in kept.items():
            parameter.data = data
