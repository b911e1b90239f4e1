"""The prediction methods, which a model shares with its predictor."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..core.evaluation.closure import ClosureContext
from ..core.vector import moved
from ..design.matrix import Design
from ..inputs import arrays, labels
from ..inputs.row_order import RowOrder


class LinearPredictions:
    """The intercept's dtype is that of the results."""

    coef: Tensor
    intercept: Tensor
    needs_offset: bool

    def design_for(self, X: Any) -> Design:
        """The checked data matrix of the rows to predict."""
        raise NotImplementedError

    def offset_for(self, X: Any, offset: Any, rows: int) -> Tensor | None:
        """The checked offset of those rows."""
        if offset is None and self.needs_offset:
            raise ValueError(
                "offset is needed for these rows, since the model was fitted with one. For none, give zeros."
            )
        if offset is None:
            return None
        if self.intercept.ndim:
            raise ValueError("offset is not supported by a multinomial model")
        order = RowOrder()
        order.check("X", X)
        return arrays.as_column(
            "offset", order.check("offset", offset), rows, self.intercept.device, self.intercept.dtype
        )

    def mean_of(self, eta: Tensor) -> Tensor:
        raise NotImplementedError

    def linear_predictor(self, X: Any = None, *, offset: Any = None) -> Tensor:
        """``X coef + intercept + offset`` for each row, on the model's device.

        Args:
            X: new rows, or one row as a vector. Named columns are matched by name. Left out, a
                model uses the rows that it was fitted to, and their offset.
            offset: one for each row. A model that was fitted with one needs it for new rows.
        """
        design = self.design_for(X)
        known = self.offset_for(X, offset, design.rows)
        return self.map_predictor(design, lambda eta, span: eta if known is None else eta.add_(known[span]))

    def predict(self, X: Any = None, *, offset: Any = None) -> Any:
        """The fitted value for each row of ``X``. The arguments are those of ``linear_predictor``."""
        return self.mean_of(self.linear_predictor(X, **_given(offset)))

    @torch.no_grad()
    def map_predictor(self, design: Design, finish: Callable[[Tensor, slice], Tensor]) -> Tensor:
        """``finish`` of the linear predictor and the rows that it is for, a block at a time."""
        like = self.intercept
        design = design.in_float64() if like.dtype == torch.float64 else design
        there = [moved(part.detach(), design.device, design.dtype) for part in (self.coef, like)]
        result = None
        with ClosureContext(design.device, False).of_optimizer():  # keeps autocast out
            for span, block in design.blocks(like.numel()):
                part = finish(moved(block.affine(*there), like.device, like.dtype), span)
                result = part.new_empty((design.rows, *part.shape[1:])) if result is None else result
                result[span] = part
        assert result is not None
        return result


def _given(offset: Any) -> dict[str, Any]:
    """A subclass's own prediction method may take no offset."""
    return {} if offset is None else {"offset": offset}


class SigmoidPredictions(LinearPredictions):
    classes: list[Any]

    def predict_proba(self, X: Any = None, *, offset: Any = None) -> Tensor:
        """The probability of the positive class, ``classes[1]``, for each row of ``X``."""
        return self.linear_predictor(X, **_given(offset)).sigmoid()

    def predict(self, X: Any = None, *, offset: Any = None) -> Any:
        """``sigmoid(X coef + intercept + offset)``, the same as ``predict_proba``."""
        return self.predict_proba(X, **_given(offset))


class BinaryPredictions(SigmoidPredictions):
    def predict(self, X: Any = None, *, offset: Any = None) -> Any:
        """The more probable label for each row of ``X``: a tensor or, for text labels, an array."""
        positive = self.linear_predictor(X, **_given(offset)) > 0
        return labels.decode([self.classes[0], self.classes[-1]], positive.long())


class SoftmaxPredictions(LinearPredictions):
    classes: list[Any]

    def predict_proba(self, X: Any = None) -> Tensor:
        """The probability of each of ``classes``, for each row of ``X``."""
        return self.map_predictor(self.design_for(X), lambda eta, _: eta.softmax(dim=1))

    def predict(self, X: Any = None) -> Any:  # type: ignore[override]
        """The most probable label for each row of ``X``: a tensor or, for text labels, an array."""
        codes = self.map_predictor(self.design_for(X), lambda eta, _: eta.argmax(dim=1))
        return labels.decode(self.classes, codes)


class PairPredictions:
    scores: Tensor
    home_advantage: Tensor
    items: list[Any]
    reference_index: int | None

    def warn_unless_fitted(self) -> None: ...

    @property
    def log_strength(self) -> Tensor:
        """Each item's ``s``. They sum to 0, or are 0 at ``reference``."""
        return self.anchored(self.scores.detach())

    def anchored(self, scores: Tensor) -> Tensor:
        return scores - (scores.mean(dim=0) if self.reference_index is None else scores[self.reference_index])

    @torch.no_grad()
    def win_probability(self, first: Any, second: Any, home: float = 0) -> Tensor:
        """The chance that ``first`` beats ``second``.

        Args:
            first: an item, or a sequence of them.
            second: the same.
            home: +1 if ``first`` is at home, -1 if ``second`` is, and 0 on neutral ground.
        """
        return self.margin(first, second, home).sigmoid()

    def margin(self, first: Any, second: Any, home: float = 0) -> Tensor:
        self.warn_unless_fitted()
        sides = []
        for name, side in (("first", first), ("second", second)):
            named = arrays.as_array(name, side, object)
            places = labels.positions(name, named.reshape(-1).tolist(), self.items)
            sides.append(self.scores[places].view(named.shape))
        return sides[0] - sides[1] + home * self.home_advantage

    def ranking(self) -> list[tuple[Any, float]]:
        """Each item with its log-strength, strongest first."""
        self.warn_unless_fitted()
        return sorted(zip(self.items, self.log_strength.tolist(), strict=True), key=lambda pair: -pair[1])
