"""A quantile regression as the interior point method sees it."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ...design.matrix import DenseDesign
from ...losses.rows import Pinball
from ...losses.standardised import Standardised


@dataclass(frozen=True)
class FewRows:
    """Rows of a ``Standardised`` matrix that are written out, with the same products. They are held by
    columns, which makes those quicker."""

    design: DenseDesign

    @classmethod
    def of(cls, matrix: Tensor) -> FewRows:
        return cls(DenseDesign(matrix.T.contiguous().T))

    def times(self, theta: Tensor) -> Tensor:
        return self.design.times(theta)

    def transposed_times(self, values: Tensor) -> Tensor:
        return self.design.transposed_times(values)

    def gram(self, weights: Tensor) -> Tensor:
        return self.design.gram(weights)

    def rows_at(self, index: Tensor) -> Tensor:
        return self.design.dense_rows(index)


@dataclass(frozen=True)
class QuantileProblem:
    """``sum(rows(Z theta)) + sum(ridge * theta^2) / 2``."""

    Z: Standardised | FewRows
    rows: Pinball
    ridge: Tensor
    has_ridge: bool

    def value_and_gradient(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        values, slopes = self.rows.value_and_slope(self.Z.times(theta))
        pull = self.ridge * theta
        return values.sum() + pull.dot(theta) / 2, self.Z.transposed_times(slopes) + pull
