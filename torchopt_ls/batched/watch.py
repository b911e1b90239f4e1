"""The bar and the TensorBoard log of a batch."""

from __future__ import annotations

import os
from collections import Counter

from ..core.ranks import is_first_rank
from ..core.records import Status
from ..monitor.events import EventWriter, unused_folder
from .methods.base import CODES, StackState

QUANTILES = {"batch/loss_p10": 0.1, "batch/loss_median": 0.5, "batch/loss_p90": 0.9}


class Watcher:
    """Is shown each round. With neither a bar nor a log, it reads nothing from the device."""

    def __init__(
        self, title: str, total: int, progress: bool, log_dir: str | os.PathLike[str] | None
    ) -> None:
        self.total = total
        self.rounds = 0
        self.counts = Counter[int]()
        self.bar = None
        self.events = None
        if progress and is_first_rank():
            from tqdm.auto import tqdm

            self.bar = tqdm(desc=title, total=total, unit="problem")
        if log_dir is not None and is_first_rank():
            self.events = EventWriter(unused_folder(log_dir, title))

    def __call__(self, state: StackState) -> None:
        if self.bar is None and self.events is None:
            return
        self.rounds += 1
        status = state.status.cpu()
        ended = status[status >= 0].tolist()
        self.counts.update(ended)
        if self.bar is not None:
            self.bar.update(len(ended))
        if self.events is not None:
            with self.events.guarded():
                self.events.scalars(self._figures(state), self.rounds)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
        if self.events is not None:
            self.events.close()

    def _figures(self, state: StackState) -> dict[str, float]:
        figures = {"batch/running": 1 - self.counts.total() / self.total}
        losses = state.loss.cpu()
        losses = losses[losses.isfinite()].sort().values
        if len(losses):
            figures |= {
                tag: losses[round(share * (len(losses) - 1))].item() for tag, share in QUANTILES.items()
            }
        unused = (Status.MAX_EVAL, Status.STOPPED)
        return figures | {
            f"status/{kind.name}": self.counts[code] for kind, code in CODES.items() if kind not in unused
        }
