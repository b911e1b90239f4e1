"""The keywords that all optimisers take, for their signatures. ``Optimizer`` documents them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, TypedDict

from .callbacks import Callback
from .criteria import Criterion


class RunOptions(TypedDict, total=False):
    stop: Criterion | Sequence[Criterion] | None
    maximize: bool | None
    callbacks: Callback | Iterable[Callback]
    process_group: Any
    replay_random: bool
    max_step: float | None
    recover_from: type[Exception] | Iterable[type[Exception]]
    weight_decay: float


class Options(RunOptions, total=False):
    max_iter: int
    max_eval: int | None
    tolerance_grad: float | None
    tolerance_change: float | None
