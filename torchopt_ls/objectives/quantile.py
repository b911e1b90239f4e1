"""Quantile regression."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, cast

import torch

from ..core import checks
from ..design.algebra import solve_semidefinite
from ..design.robust import counted, robust_center_and_spread
from ..losses.rows import Pinball
from .linear_model import LinearModel


class QuantileRegression(LinearModel):
    """``sum_i w_i r_i (quantile - [r_i < 0]) + l2 / 2 |coef|^2``, for ``r = y - X coef - intercept``.

    The loss has kinks. ``fit`` finds its exact optimum, and ``MM`` comes close.

    Args:
        X: as for ``LogisticRegression``, but not a sparse matrix.
        y: the response.
        quantile: strictly between 0 and 1. At 0.5 the loss is half the absolute deviations.
        weights: ``w``. A weight of 3 equals three copies of the row.
        l2: the ridge penalty.
        l1: not supported; it must be 0.
        intercept: whether to fit one. It is never penalised.
        offset: a known term of each row's linear predictor.
        standardize: penalise each coefficient times its column's standard deviation.

    Attributes:
        coef: one coefficient for each column.
        intercept: a scalar.

    References:
        Koenker and Bassett, Regression quantiles (1978). Portnoy and Koenker, The Gaussian hare and the
        Laplacian tortoise (1997).

    Examples:
        >>> import torchopt_ls as tls
        >>> model = tls.QuantileRegression([0, 0, 0, 1, 1, 1], [1, 2, 9, 4, 5, 90], quantile=0.5)
        >>> result = tls.fit(model)
        >>> [round(median, 6) for median in model.predict([0, 1]).tolist()]
        [2.0, 5.0]
    """

    supports_l1 = False
    supports_sparse = False

    def __init__(
        self,
        X: Any,
        y: Any,
        quantile: float = 0.5,
        weights: Any = None,
        l2: float = 0.0,
        l1: float = 0.0,
        intercept: bool = True,
        *,
        offset: Any = None,
        standardize: bool = False,
    ) -> None:
        level = checks.number("quantile", quantile, positive=True, below=1.0)
        super().__init__(X, weights, l2, l1, intercept, offset=offset, standardize=standardize)
        self.quantile = level
        self.keep_target(y)

    def row_loss(self) -> Pinball:
        return Pinball(self.weights, self.y, self.quantile)

    def mm_update(self) -> Callable[[], None]:
        """Hunter and Lange's update: each pinball lies under ``r^2 / (4 |r*|) + (q - 1/2) r + |r*| / 4``."""
        columns = self.columns_for_mm()
        rows = cast(Pinball, columns.data.rows)
        guard = torch.finfo(self.intercept.dtype).eps ** 0.6
        spread = robust_center_and_spread(rows.y, rows.weights)[1]

        @torch.no_grad()
        def update() -> None:
            before, start = self.loss_and_gradient()[0], self.coefficient_table()
            errors = self.own_data().eta(start).double() - rows.y
            typical = counted(errors, rows.weights).abs().clamp(max=10 * spread).mean()
            sizes = errors.abs().clamp(min=guard * typical)
            if not typical:  # an exact fit
                return
            slopes = rows.weigh(errors / (2 * sizes) + (0.5 - self.quantile))
            gradient = columns.transposed_times(slopes) + columns.ridge * columns.from_user(start)
            hessian = columns.gram(rows.weigh(0.5 / sizes)) + torch.diag(columns.ridge)
            table = start - columns.to_user(solve_semidefinite(hessian, gradient))
            self.assign(table[:-1], table[-1])
            if self.loss_and_gradient()[0] > before:  # the guarded surrogate does not quite touch
                self.assign(start[:-1], start[-1])

        return update
