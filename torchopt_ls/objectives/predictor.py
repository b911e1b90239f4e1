"""A fitted model without its data."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ..core import checks
from ..design.matrix import Design
from ..inputs import arrays
from ..inputs.schema import Schema
from ..losses.row_loss import MEANS
from . import predictor_file
from .predictions import (
    BinaryPredictions,
    LinearPredictions,
    PairPredictions,
    SigmoidPredictions,
    SoftmaxPredictions,
)


class Predictor(nn.Module):
    """What ``model.predictor()`` and ``load`` return: the fitted values, and none of the data.

    It has the model's prediction methods and its fitted attributes, such as ``coef``, ``intercept``,
    ``classes`` and ``column_names``, or ``items`` and ``log_strength``. The values are copies, held as
    parameters. Calling it gives the linear predictor, which autograd can differentiate, so it can be
    the last layer of a network.

    Examples:
        >>> import torch, torchopt_ls as tls
        >>> model = tls.LogisticRegression([0, 1, 2, 3], ["no", "yes", "no", "yes"])
        >>> result = tls.fit(model)
        >>> model.predictor().predict([5]).tolist()
        ['yes']
        >>> network = torch.nn.Sequential(torch.nn.Linear(4, 1), model.predictor().float())
        >>> network(torch.ones(8, 4)).sum().backward()
    """

    kind: ClassVar[str]
    tensor_names: ClassVar[tuple[str, ...]]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file for ``load``. If that fails, an earlier file of that name is left whole.

        Args:
            path: the file. Labels must be text, numbers or tuples of them.
        """
        tensors = {name: self._in_force(name) for name in self.tensor_names}
        predictor_file.write(path, self.kind, tensors, self.plain_values())

    def plain_values(self) -> dict[str, Any]:
        """With the parameters, these are the arguments that build it again."""
        raise NotImplementedError

    def _in_force(self, name: str) -> Tensor:
        """Pruning keeps a parameter in two parts, and updates their product only in a forward pass."""
        if hasattr(self, f"{name}_mask"):
            return getattr(self, f"{name}_orig") * getattr(self, f"{name}_mask")
        return getattr(self, name)


class LinearPredictor(LinearPredictions, Predictor):
    kind = "linear"
    tensor_names = ("coef", "intercept")
    # How the command read each column of its file, if it made this predictor.
    readings: list[dict[str, Any]] | None = None
    link_name, needs_offset = "identity", False  # for pickles from before release 0.4

    def __init__(
        self,
        coef: Tensor,
        intercept: Tensor,
        schema: dict[str, Any],
        classes: list[Any] | None,
        readings: list[dict[str, Any]] | None = None,
        link_name: str = "identity",
        needs_offset: bool = False,
    ) -> None:
        super().__init__()
        self.readings = readings
        self.link_name = checks.choice("link_name", link_name, tuple(MEANS))
        self.needs_offset = needs_offset
        self.coef, self.intercept, self.schema = _own(coef), _own(intercept), Schema(**schema)
        if classes is not None:
            self.classes = list(classes)
        outputs = (len(self.classes),) if isinstance(self, SoftmaxPredictions) else ()
        if coef.shape != (*outputs, self.schema.columns) or intercept.shape != outputs:
            raise ValueError("the coefficients do not match the columns and classes")
        if readings is not None and len(readings) != self.schema.width:
            raise ValueError("the readings do not match the columns")

    @property
    def column_names(self) -> list[str] | None:
        return None if self.schema.names is None else self.schema.column_names()

    @property
    def levels(self) -> dict[str, list[Any]]:
        """The levels of each categorical column."""
        names = self.schema.source_names()
        return {names[column]: list(levels) for column, levels in self.schema.levels.items()}

    def forward(self, X: Any, offset: Any = None) -> Tensor:
        """As in ``nn.Linear``, a tensor may have any leading dimensions, and its values are not checked."""
        if not isinstance(X, Tensor) or arrays.is_sparse(X) or not self.schema.is_data_matrix(X):
            return self.linear_predictor(X, offset=offset)
        dtype = torch.promote_types(X.dtype, self.intercept.dtype)
        eta = X.to(dtype) @ self.coef.to(dtype).movedim(0, -1) + self.intercept
        if not (isinstance(offset, Tensor) and offset.shape == eta.shape):
            offset = self.offset_for(X, offset, eta.numel())
        return eta if offset is None else eta + offset.view(eta.shape)

    def mean_of(self, eta: Tensor) -> Tensor:
        return MEANS[self.link_name](eta)

    def design_for(self, X: Any) -> Design:
        if X is None:
            raise ValueError("X is needed, since a predictor holds no data")
        return self.schema.read(X)

    def plain_values(self) -> dict[str, Any]:
        values: dict[str, Any] = {"schema": asdict(self.schema), "classes": getattr(self, "classes", None)}
        if self.readings is not None:
            values["readings"] = self.readings
        if self.link_name != "identity" or self.needs_offset:
            values |= {"link_name": self.link_name, "needs_offset": self.needs_offset}
        return values

    def extra_repr(self) -> str:
        classes = f", classes={len(self.classes)}" if hasattr(self, "classes") else ""
        return f"columns={self.schema.columns}{classes}"


class SigmoidPredictor(SigmoidPredictions, LinearPredictor):
    kind = "sigmoid"


class LogisticPredictor(BinaryPredictions, LinearPredictor):
    kind = "logistic"


class MultinomialPredictor(SoftmaxPredictions, LinearPredictor):
    kind = "multinomial"


class BradleyTerryPredictor(PairPredictions, Predictor):
    kind = "bradley_terry"
    tensor_names = ("scores", "home_advantage")

    def __init__(
        self, scores: Tensor, home_advantage: Tensor, items: list[Any], reference_index: int | None
    ) -> None:
        super().__init__()
        self.scores, self.home_advantage = _own(scores), _own(home_advantage)
        self.items, self.reference_index = list(items), reference_index
        if scores.shape != (len(items),) or home_advantage.ndim:
            raise ValueError("the strengths do not match the items")

    def forward(self, first: Any, second: Any = None, home: float = 0) -> Tensor:
        """The log of the odds that ``first`` wins. Without ``second``, each row of ``first`` is a pair."""
        if second is None:
            pairs = arrays.as_array("first", first, object)
            if pairs.shape[-1:] != (2,):
                raise ValueError(f"without second, first must hold pairs of items, got shape {pairs.shape}")
            first, second = pairs[..., 0], pairs[..., 1]
        return self.margin(first, second, home)

    def plain_values(self) -> dict[str, Any]:
        return {"items": self.items, "reference_index": self.reference_index}

    def extra_repr(self) -> str:
        return f"items={len(self.items)}"


KINDS: dict[str, Callable[..., Predictor]] = {
    kind.kind: kind
    for kind in (
        LinearPredictor,
        SigmoidPredictor,
        LogisticPredictor,
        MultinomialPredictor,
        BradleyTerryPredictor,
    )
}


def load(path: str | os.PathLike[str]) -> Predictor:
    """Read a file that ``predictor.save`` wrote. The result is on the CPU.

    A file that is damaged, foreign or of a later format raises ``ValueError``. With torch 2.10 or later,
    no code from the file is run. Earlier versions are not safe against a crafted file, and get a warning.

    Args:
        path: the file.

    Examples:
        >>> import torchopt_ls as tls
        >>> model = tls.LeastSquares([1, 2, 3], [2, 4, 6])
        >>> result = tls.fit(model)
        >>> model.predictor().save("line.pt")
        >>> round(tls.load("line.pt").predict([10]).item(), 6)
        20.0
    """
    kind, tensors, values = predictor_file.read(path)
    try:
        return KINDS[kind](**tensors, **values)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(predictor_file.damaged(path, repr(error))) from error


def _own(values: Tensor) -> nn.Parameter:
    return nn.Parameter(values.detach().clone(memory_format=torch.contiguous_format))
