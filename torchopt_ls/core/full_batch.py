"""One closure for a whole data set that does not fit in memory at once."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from . import checks
from .vector import widest_dtype


def full_batch_closure(
    batch_loss: Callable[[Any], Tensor],
    loader: Iterable[Any],
    *,
    reduction: str = "mean",
    penalty: Callable[[], Tensor] | None = None,
    batch_size: Callable[[Any], float] | None = None,
) -> Callable[[], Tensor]:
    """A closure for the loss over all of ``loader``, which holds one batch's graph at a time.

    The loader must give the same rows each time; it may shuffle them. ``DampedNewton``
    uses differences of gradients with this closure, so that it too keeps no graph.

    Args:
        batch_loss: takes what the loader yields and returns that batch's loss.
        loader: a ``DataLoader``, or anything that can be iterated over again and again.
        reduction: how ``batch_loss`` reduces its rows. ``"mean"`` weights each batch by its
            size, to give the mean over all rows. ``"sum"`` adds the batches.
        penalty: returns a term to add once.
        batch_size: gives a batch's weight. Left out: the length of its first tensor.
    """
    if isinstance(loader, Iterator):
        raise TypeError("loader is an iterator, which runs out after one pass: give a DataLoader or a list")
    checks.choice("reduction", reduction, ("mean", "sum"))
    return FullBatch(batch_loss, loader, None if reduction == "sum" else batch_size or _rows, penalty)


class FullBatch:
    keeps_graph = False  # tells DampedNewton not to hold on to every batch's graph

    def __init__(
        self,
        batch_loss: Callable[[Any], Tensor],
        loader: Iterable[Any],
        weigh: Callable[[Any], float] | None,
        penalty: Callable[[], Tensor] | None,
    ) -> None:
        self.batch_loss, self.loader, self.weigh, self.penalty = batch_loss, loader, weigh, penalty
        self.total: float | None = None

    def __call__(self) -> Tensor:
        if self.total is None:  # a loader's length says neither what it drops nor what it samples
            self.total = 1.0 if self.weigh is None else float(sum(map(self.weigh, self.loader)))
        whole, seen = None, 0.0
        for batch in self.loader:
            weight = 1.0 if self.weigh is None else float(self.weigh(batch))
            loss = self.batch_loss(batch) * (weight / self.total)
            loss.backward()
            whole, seen = (
                loss.detach().to(widest_dtype(loss.device)) + (0.0 if whole is None else whole),
                seen + weight,
            )
        if whole is None:
            raise ValueError("loader gave no batches")
        if self.weigh is not None and abs(seen - self.total) > 1e-6 * self.total:
            raise ValueError(f"loader gave {self.total:g} rows at first and {seen:g} now: make a new closure")
        if self.penalty is not None:
            extra = self.penalty()
            extra.backward()
            whole = whole + extra.detach()
        return whole.to(loss.dtype)


def _rows(batch: Any) -> int:
    tensor = next(_tensors(batch), None)
    if tensor is None:
        raise ValueError("batch_size is needed, since a batch holds no tensor to count the rows of")
    return len(tensor)


def _tensors(batch: Any) -> Iterator[Tensor]:
    if isinstance(batch, torch.Tensor) and batch.ndim:
        yield batch
    elif isinstance(batch, Mapping | list | tuple):
        for part in batch.values() if isinstance(batch, Mapping) else batch:
            yield from _tensors(part)
