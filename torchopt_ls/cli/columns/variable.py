"""A column once it has been read."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .reading import Reading, levels_of


@dataclass
class Variable:
    """A column that is fitted. ``values`` is NaN where missing. For labels it holds places in ``texts``."""

    name: str
    reading: Reading
    values: np.ndarray
    texts: list[str]
    order: list[str]  # of its labels, if the file declares one

    def labels(self, rows: np.ndarray) -> tuple[list[Any], np.ndarray]:
        """The labels that occur in those rows, in that order or else sorted, and each row's position."""
        codes = self.values[rows].astype(np.int64)
        present = np.flatnonzero(np.bincount(codes))
        found = levels_of([self.texts[code] for code in present])
        declared = {text: rank for rank, text in enumerate(self.order)}
        ranked = sorted(set(found), key=lambda label: (declared.get(str(label), len(declared)), label))
        position = {label: index for index, label in enumerate(ranked)}
        positions = np.zeros(len(self.texts), np.int64)
        positions[present] = [position[label] for label in found]
        return list(position), positions[codes]
