"""Logistic regression for several classes."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..core.ranks import Ranks
from ..core.vector import float64_device
from ..design.matrix import Design
from ..inputs import labels
from ..losses.rows import Softmax
from .inference import ModelWithErrors
from .predictions import SoftmaxPredictions
from .predictor import MultinomialPredictor
from .summary import Summary


class MultinomialRegression(SoftmaxPredictions, ModelWithErrors):
    """``-sum_i w_i log softmax(coef x_i + intercept)[y_i] + l1 |coef|_1 + l2 / 2 |coef|^2``.

    Adding one vector to every class changes no probability, so ``fit`` returns the
    coefficients and intercepts that sum to zero over the classes, as scikit-learn does. Under
    ``l1`` only the intercepts do, since the penalty settles the coefficients.

    Args:
        X: as for ``LogisticRegression``.
        y: each row's class: whole numbers or text.
        weights: ``w``. A weight of 3 equals three copies of the row.
        l2: the ridge penalty, scikit-learn's ``1 / C``.
        l1: the lasso penalty.
        intercept: whether to fit one for each class. It is never penalised.
        classes: the labels in order. Left out, those of ``y``, sorted.
        standardize: penalise each coefficient times its column's standard deviation.

    Attributes:
        coef: classes by columns.
        intercept: one for each class.
        classes: the labels, in the order of the rows of ``coef``.

    References:
        Agresti, Categorical Data Analysis, 2nd edition (2002), chapter 7.

    Examples:
        >>> import torchopt_ls as tls
        >>> model = tls.MultinomialRegression([[1, 0], [0, 1], [-1, -1]], ["ash", "elm", "oak"], l2=0.1)
        >>> result = tls.fit(model)
        >>> model.predict([[0, 2]]).tolist()
        ['elm']
    """

    predictor_type = MultinomialPredictor
    classes_given = False

    def __init__(
        self,
        X: Any,
        y: Any,
        weights: Any = None,
        l2: float = 0.0,
        l1: float = 0.0,
        intercept: bool = True,
        *,
        classes: Any = None,
        standardize: bool = False,
    ) -> None:
        super().__init__(X, weights, l2, l1, intercept, standardize=standardize)
        given = self.label_column("y", y)
        if classes is not None:
            self.classes_given = True
            self.classes = labels.declared_classes(classes)
            codes = labels.codes_in_classes(given, self.classes)
        elif given.dtype.kind == "f" and (fractional := given != given.round()).any():
            raise ValueError(
                f"y must hold class labels, but has {given[fractional][0]} at row {fractional.argmax()}"
            )
        else:
            self.classes, codes = labels.encode("y", given)
        self.keep(y=torch.from_numpy(codes.copy()).to(self.coef.device, torch.long))
        self.make_parameters((len(self.classes),))

    def row_loss(self) -> Softmax:
        return Softmax(self.weights, self.y, len(self.classes))

    def contrasts(self, ranks: Ranks) -> Tensor:
        """Helmert's: the scores that sum to zero, over the classes that can be fitted."""
        totals = ranks.sum(self.row_loss().totals()).to(float64_device(self.coef.device))
        fitted = totals > 0 if self.has_intercept else totals >= 0
        index = torch.arange(int(fitted.sum()), dtype=torch.float64, device=totals.device)
        order = index[1:, None]
        contrasts = index.new_zeros((len(order), len(totals)))
        contrasts[:, fitted] = ((index < order).double() - order * (index == order)) / (
            order * (order + 1)
        ).sqrt()
        return contrasts

    def share_classes(self, ranks: Ranks) -> None:
        """Agree on the classes, since one rank's rows may lack some."""
        if self.classes_given:
            return
        classes = sorted({label for shard in ranks.gather(self.classes) for label in shard})
        if classes != self.classes:
            places = self.y.new_tensor(labels.positions("y", self.classes, classes))
            self.y, self.classes = places[self.y], classes
            for table in (self.coef, self.intercept):  # in place, since an optimiser may hold them
                grown = table.data.new_zeros((len(classes), *table.shape[1:]))
                table.data, table.grad = grown.index_copy_(0, places, table.data), None

    def read_targets(self, y: Any, design: Design) -> Tensor:
        return super().read_targets(labels.shares_or_codes(y, design.rows, self.classes, False), design)

    def summary(
        self,
        process_group: Any = None,
        *,
        robust: bool = False,
        clusters: Any = None,
        level: float = 0.95,
        frequency_weights: bool = False,
        exponentiate: bool = False,
        baseline: Any = None,
    ) -> Summary:
        """As for ``LogisticRegression``, with a block of rows for each class.

        With a class as ``baseline``, the table has each other class's coefficients less that one's.
        """
        place = None if baseline is None else labels.positions("baseline", [baseline], self.classes)[0]
        return self.summary_against(
            place, process_group, robust, clusters, level, frequency_weights, exponentiate
        )

    def table_notes(self, baseline: int | None) -> list[str]:
        if baseline is not None:
            return [
                f"Each row is a contrast with the baseline class, {labels.quoted(self.classes[baseline])}."
            ]
        what = "Under l1 only the intercepts" if self.l1 else "The coefficients"
        return [f"{what} sum to zero over the classes. For contrasts with one class, give baseline."]

    def absent_classes(self, present: list[bool]) -> list[Any]:
        return [label for label, occurs in zip(self.classes, present, strict=True) if not occurs]

    def outcome(self) -> str:
        return f"Modelled outcomes: {labels.listing(self.classes)}"

    def row_names(self, names: list[str]) -> list[str]:
        return [f"{label}: {name}" for label in self.classes for name in names]

    def statistics(self, ranks: Ranks, unknowns: float) -> tuple[dict[str, float], None]:
        deviance = 2 * self.data_loss(ranks)
        return {"deviance": deviance, "AIC": deviance + 2 * unknowns}, None
