"""Logistic regression for binary and binomial outcomes."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.ranks import Ranks
from ..core.records import depth_of_caller
from ..core.vector import float64_device, moved
from ..design.matrix import Design
from ..inputs import arrays, labels
from ..losses.rows import Binomial
from .inference import ModelWithErrors
from .predictions import BinaryPredictions
from .predictor import LogisticPredictor


class LogisticRegression(BinaryPredictions, ModelWithErrors):
    """``sum_i w_i (t_i log(1 + exp(eta_i)) - y_i eta_i)`` with ``eta = X coef + intercept``.

    The penalty ``l1 |coef|_1 + l2 / 2 |coef|^2`` is added. ``l2`` is scikit-learn's ``1 / C``.

    Args:
        X: rows by columns, in any units: a tensor, an array, a list, a sparse matrix, or a pandas,
            polars or Arrow table. A table's categorical columns become indicators.
        y: labels of two classes (0/1, -1/+1, bool or text), or shares from 0 to 1. With
            ``trials``, it is the number of successes.
        trials: ``t``, the trials in each row.
        weights: ``w``. A weight of 3 equals three copies of the row. For shares, give the trials here.
        l2: the ridge penalty.
        l1: the lasso penalty.
        intercept: whether to fit one. It is never penalised.
        classes: the two labels in order. The second is the outcome that is modelled. Left out, they are
            sorted. With ``trials`` or shares, they name a failure and a success.
        offset: a known term of each row's linear predictor.
        standardize: penalise each coefficient times its column's standard deviation.

    Attributes:
        coef: one coefficient for each column.
        intercept: a scalar.
        column_names: a name for each coefficient, if ``X`` was a table.
        classes: the negative label, then the positive one.

    References:
        McCullagh and Nelder, Generalized Linear Models, 2nd edition (1989), chapter 4.

    Examples:
        >>> import torchopt_ls as tls
        >>> model = tls.LogisticRegression([0, 1], [2, 8], trials=10)
        >>> result = tls.fit(model)
        >>> [round(p, 6) for p in model.predict_proba([0, 1]).tolist()]
        [0.2, 0.8]
    """

    predictor_type = LogisticPredictor
    trials: Tensor | None
    classes_given = False
    shares = False  # whether `y` holds shares of successes, and not labels or counts

    def __init__(
        self,
        X: Any,
        y: Any,
        trials: Any = None,
        weights: Any = None,
        l2: float = 0.0,
        l1: float = 0.0,
        intercept: bool = True,
        *,
        classes: Any = None,
        offset: Any = None,
        standardize: bool = False,
    ) -> None:
        super().__init__(X, weights, l2, l1, intercept, offset=offset, standardize=standardize)
        declared = None if classes is None else labels.declared_classes(classes)
        if declared is not None and len(declared) != 2:
            raise ValueError(f"classes must have two labels, got {len(declared)}: {labels.listing(declared)}")
        self.classes_given = declared is not None
        self.classes = declared or [0, 1]
        trials = self.amount_column("trials", trials)
        if trials is None:
            successes = self._read_outcomes(y)
        else:
            successes = self.column("y", y)
            _check_counts(successes, trials)
        self.keep(y=successes, trials=trials)

    def _read_outcomes(self, y: Any) -> Tensor:
        given = self.label_column("y", y)
        self.shares = labels.are_shares(given) and not set(np.unique(given).tolist()) <= set(self.classes)
        if self.shares:
            positive = given
        elif self.classes_given:
            positive = labels.codes_in_classes(given, self.classes)
        else:
            self.classes, positive = labels.binary("y", given)
            _check_order(self.classes, labels.declared_order(y))
        return moved(torch.from_numpy(np.array(positive)), self.coef.device, self.coef.dtype)

    def outcome(self) -> str:
        outcome = labels.quoted(self.classes[-1])
        if (self.shares or self.trials is not None) and not self.classes_given:
            outcome = "a success"
        return f"Modelled outcome: {outcome}"

    def row_loss(self) -> Binomial:
        return replace(
            Binomial.of(self.y, self.trials, self.weights), binary=self.trials is None and not self.shares
        )

    def share_classes(self, ranks: Ranks) -> None:
        """Agree on the classes, since one rank's rows may hold only one of them."""
        if self.classes_given:
            return
        counts = self.y.sum().item(), (1 - self.y).sum().item()
        own = self.classes[:1] * (counts[1] > 0) + self.classes[-1:] * (counts[0] > 0)
        if self.trials is not None or self.shares:
            own = self.classes
        present = sorted({label for shard in ranks.gather(own) for label in shard})
        classes = labels.binary("y", np.array(present))[0]
        if len(own) == 1:
            self.y = torch.full_like(self.y, float(own[0] == classes[-1]))
        self.classes = classes

    def mm_update(self) -> Callable[[], None]:
        """Böhning and Lindsay's update, from the bound ``X' diag(trials) X / 4`` on the Hessian."""
        return self.bound_update(self.row_loss().weigh(torch.full_like(self.y, 0.25)))

    def read_targets(self, y: Any, design: Design) -> Tensor:
        may_be_shares = self.classes == [0, 1] or self.shares or self.trials is not None
        return super().read_targets(
            labels.shares_or_codes(y, design.rows, self.classes, may_be_shares), design
        )

    def statistics(self, ranks: Ranks, unknowns: float) -> tuple[dict[str, float], None]:
        exact = partial(moved, device=float64_device(self.y.device), dtype=torch.float64)
        y = exact(self.y)
        trials = torch.ones_like(y) if self.trials is None else exact(self.trials)
        copies = 1.0 if self.weights is None else exact(self.weights)
        if ranks.any(self.shares):  # whose weights are their trials
            y, trials, copies = y * copies, trials * copies, 1.0
        saturated = trials.xlogy(trials) - y.xlogy(y) - (trials - y).xlogy(trials - y)
        orderings = (trials + 1).lgamma() - (y + 1).lgamma() - (trials - y + 1).lgamma()
        both = torch.stack([saturated, orderings])
        best, constant = ranks.sum((both * copies).sum(dim=1)).tolist()
        loss = self.data_loss(ranks)
        return {"deviance": 2 * (loss - best), "AIC": 2 * (loss - constant + unknowns)}, None


def _check_order(classes: list[Any], declared: list[Any]) -> None:
    wanted = [label for label in declared if label in classes]
    if len(wanted) == 2 and wanted != classes:
        warnings.warn(
            f"y declares the order {labels.listing(wanted)}, but labels are sorted, so the outcome that is "
            f"modelled is {labels.quoted(classes[1])}. To choose it, give classes={wanted!r} or {classes!r}.",
            UserWarning,
            stacklevel=depth_of_caller(),
        )


def _check_counts(successes: Tensor, trials: Tensor) -> None:
    arrays.refuse_rows("y", successes < 0, "is negative")
    arrays.refuse_rows("y", successes > trials, "has more successes than trials")
    if labels.are_shares(successes.numpy(force=True)) and (trials > 1).any():
        warnings.warn(
            "y lies between 0 and 1, as shares do, but with trials it is read as counts of successes. "
            "If it holds shares, give the trials as weights= instead.",
            UserWarning,
            stacklevel=depth_of_caller(),
        )
