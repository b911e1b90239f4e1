"""Rows are paired by position. This notices when pandas indexes show that they should not be."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from narwhals.dependencies import get_pandas

from ..core.records import depth_of_caller


@dataclass
class RowOrder:
    """The first index that was met: its argument, and hashes of its labels without and with their order."""

    name: str | None = None
    labels: int = 0
    order: int = 0

    def check(self, name: str, data: Any) -> Any:
        """Warn if ``data`` has the same labels in another order. Returns ``data``."""
        pandas = get_pandas()
        if pandas is None or not isinstance(data, pandas.Series | pandas.DataFrame):
            return data
        index = data.index
        index = index.astype(np.int64) if index.dtype.kind in "iu" and not index.hasnans else index
        hashes = pandas.util.hash_pandas_object(index, categorize=False).to_numpy()
        labels, order = int(hashes.sum()), int(hashes.cumsum().sum())
        if self.name is None:
            self.name, self.labels, self.order = name, labels, order
        elif labels == self.labels and order != self.order:
            warnings.warn(
                f"{name} has the index of {self.name} in another order. Rows are paired by position, not by "
                f"index. To pair them by index, pass {name}.loc[{self.name}.index].",
                UserWarning,
                stacklevel=depth_of_caller(),
            )
        return data
