"""A regression whose rows are spread over several ranks."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from torch import Tensor, nn

from ..core.objective import Objective
from ..core.optimizer import Optimizer
from ..core.ranks import Ranks, world_size
from ..core.records import Result
from ..objectives.linear_model import LinearModel


def join_shards(model: nn.Module, ranks: Ranks, structured: bool) -> LinearModel:
    """Check that every rank holds a part of the same model, and agree on its classes."""
    if not isinstance(model, LinearModel) or model.row_loss().has_kinks:
        raise ValueError(f"process_group is not supported by fit for {type(model).__name__}")
    if model.has_own_loss:  # each rank would add its extra terms again
        raise ValueError("process_group is not supported by fit for a model with a forward of its own")
    for name in model.row_loss().tuned:
        raise ValueError(f'process_group is not supported with {name}="auto": give {name} a number')
    own = {
        "class": type(model).__name__,
        "columns": model.names() if model.column_names else model.columns,
        "solver": "fit's own" if structured else "an optimiser",
        "l1": model.l1,
        "l2": model.l2,
        "intercept": model.has_intercept,
        "levels": model.schema.levels,
        "classes": model.classes if getattr(model, "classes_given", False) else None,
        "layout": (model.sparse, model.coef.dtype),
        "offset": model.needs_offset,
        "standardize": model.standardize,
        "delta": float(getattr(model, "delta", 0.0)),
    }
    shards = ranks.gather(own)
    for name in own:
        if any(shard[name] != own[name] for shard in shards):
            raise ValueError(
                f"objective differs between ranks in its {name}: {[shard[name] for shard in shards]}"
            )
    if ranks.any(model.intercept.dtype != model.coef.dtype):
        model.widen_intercept()
    model.share_classes(ranks)
    return model


def require_rows(model: LinearModel, ranks: Ranks) -> None:
    """Among several ranks a model may be built without rows or weight, but not fitted without."""
    if world_size() > 1 and not ranks.any(model.has_rows()):
        raise ValueError("X has no rows, or weights is zero in every row, on all the ranks of this fit")


class Shard(Objective):
    """One rank's loss, scaled so that the mean over ranks is the whole loss with one penalty."""

    def __init__(self, model: LinearModel, ranks: Ranks) -> None:
        super().__init__()
        self.model, self.ranks, self.convex = model, ranks, model.convex

    def forward(self) -> Tensor:
        loss = self.model.smooth_loss()
        return self.ranks.size * loss - (self.ranks.size - 1) * self.model.ridge_penalty().to(loss.dtype)

    def why_unbounded(self) -> str | None:
        return self.model.why_unbounded(self.ranks)

    def l1_weights(self) -> dict[Tensor, float | Tensor]:
        return self.model.l1_weights()

    def finished(self, result: Result, notes: tuple[str, ...] = ()) -> None:
        self.model.finished(result, notes)


@contextlib.contextmanager
def across(optimizer: Optimizer, ranks: Ranks) -> Iterator[None]:
    own, optimizer.ranks = optimizer.ranks, ranks
    try:
        yield
    finally:
        optimizer.ranks = own
