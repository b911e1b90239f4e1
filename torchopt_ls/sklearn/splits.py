"""A scikit-learn splitter's folds, as a sweep takes them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..core.vector import from_host
from ..fitting.path.folds import Folds


@dataclass
class Splits(Folds):
    """A splitter's pairs of training and test indices. A row may be in neither, or be drawn twice."""

    pairs: list[tuple[np.ndarray, np.ndarray]]
    rows: int
    like: Tensor

    def __post_init__(self) -> None:
        everyone = np.arange(self.rows)
        self.pairs = [(everyone[training], everyone[test]) for training, test in self.pairs]
        if not self.pairs or not all(len(rows) for pair in self.pairs for rows in pair):
            raise ValueError("cv must give at least one split, with training and test rows in each")

    def __len__(self) -> int:
        return len(self.pairs)

    def training(self, fold: int) -> Tensor:
        return self._counts(self.pairs[fold][0])

    def held_out(self, fold: int) -> Tensor:
        return self._counts(self.pairs[fold][1])

    def _counts(self, rows: np.ndarray) -> Tensor:
        return from_host(np.bincount(rows, minlength=self.rows), self.like)
