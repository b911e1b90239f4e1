"""Folds for cross-validation, as factors on the rows' weights. The data is never split."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core import checks
from ...core.ranks import Ranks
from ...inputs import labels
from ...objectives.linear_model import LinearModel

NEVER_HELD_OUT = -1


class Folds(ABC):
    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def training(self, fold: int) -> Tensor:
        """A factor for each row, in the data's dtype and on its device."""

    @abstractmethod
    def held_out(self, fold: int) -> Tensor:
        """The same for the rows that score the fit."""


@dataclass
class Partition(Folds):
    codes: Tensor  # each row's fold
    count: int
    dtype: torch.dtype

    def __len__(self) -> int:
        return self.count

    def training(self, fold: int) -> Tensor:
        return (self.codes != fold).to(self.dtype)

    def held_out(self, fold: int) -> Tensor:
        return (self.codes == fold).to(self.dtype)


def make_folds(folds: Any, seed: int, model: LinearModel, ranks: Ranks) -> Partition:
    """Make the folds from their number, or from a label for each row."""
    rows, count = model.row_loss(), model.design().rows
    counted = np.ones(count, bool) if rows.weights is None else rows.weights.numpy(force=True) > 0
    if isinstance(folds, Real):
        number = checks.count("folds", folds, least=2)
        strata = np.zeros(count, np.int64)
        for label, members in enumerate(rows.members() if rows.classifies else ()):
            strata[members.numpy(force=True)] = label
        codes = _dealt(strata, counted, number, seed, ranks)
    else:
        number, codes = labels.agreed_codes("folds", model.label_column("folds", folds), ranks)
    held = codes[counted & (codes != NEVER_HELD_OUT)]
    if number < 2 or not ranks.sum_array(np.bincount(held, minlength=number)).all():
        raise ValueError(
            f"folds must make at least two folds that each hold a row with weight, but it makes {number:,}"
        )
    return Partition(torch.from_numpy(codes).to(model.coef.device), number, model.coef.dtype)


def _dealt(strata: np.ndarray, counted: np.ndarray, folds: int, seed: int, ranks: Ranks) -> np.ndarray:
    """Each class is shuffled and dealt in turn, as if the ranks' rows were one table.

    A class's only row stays in every fit, since without it the class has no finite intercept.
    """
    classes = max(ranks.gather(int(strata.max(initial=0)))) + 1
    sizes = np.array(ranks.gather(np.bincount(strata[counted], minlength=classes)))
    if folds > sizes.sum():
        raise ValueError(f"folds is {folds:,}, but there are only {sizes.sum():,} rows with weight")
    codes, random, dealt = np.full(len(strata), NEVER_HELD_OUT), np.random.default_rng(seed), 0
    for label in np.flatnonzero(sizes.sum(axis=0) > 1):
        places, earlier = random.permutation(sizes[:, label].sum()), sizes[: ranks.rank, label].sum()
        codes[counted & (strata == label)] = (
            dealt + places[earlier : earlier + sizes[ranks.rank, label]]
        ) % folds
        dealt += len(places)
    return codes
