"""The bar that ``progress=True`` shows."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

from .callbacks import RunInfo
from .ranks import is_first_rank
from .records import Iteration, Result

T = TypeVar("T")


class ProgressBar:
    """Counts iterations, with the loss and gradient norm, in a terminal or a notebook."""

    def begin(self, info: RunInfo) -> None:
        from tqdm.auto import tqdm

        # No total: the budget says nothing about when a run will converge.
        self.bar = tqdm(desc=info.method, disable=not is_first_rank())

    def __call__(self, record: Iteration) -> None:
        self.bar.set_postfix_str(_describe(record), refresh=False)
        self.bar.update()

    def end(self, result: Result | None) -> None:
        if result is not None:
            self.bar.set_postfix_str(f"{_describe(result)}, {result.status.name}", refresh=False)
        self.bar.close()


def _describe(state: Iteration | Result) -> str:
    return f"loss={state.loss:.8g}, grad_norm={state.grad_norm:.2e}"


def counted(
    items: Iterable[T], title: str, total: int, unit: str, shown: bool
) -> AbstractContextManager[Iterable[T]]:
    """``items``, with a bar that counts them if it is to be shown."""
    if not (shown and is_first_rank()):
        return nullcontext(items)
    from tqdm.auto import tqdm

    return tqdm(items, title, total, unit=unit)
