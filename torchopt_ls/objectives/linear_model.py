"""What every regression shares: its data, its coefficients, its penalties and its derivatives."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from ..core import checks
from ..core.ranks import Ranks
from ..core.vector import float64_device, moved, require_float64, widest_dtype
from ..design.features import Features
from ..design.matrix import DenseDesign, StoredDesign
from ..design.robust import counted, robust_center_and_spread
from ..design.sparse import SparseDesign
from ..design.standardise import original, penalty_weights, solve_semidefinite, standardise, standardised
from ..inputs import arrays, labels
from ..inputs.row_order import RowOrder
from ..inputs.schema import Schema, first_table
from ..losses.rows import RowLoss
from ..losses.separation import (
    by_columns,
    by_levels,
    separating_columns,
    separating_levels,
    separation_message,
)
from ..losses.summed import AnalyticLoss, LinearLoss
from .model import Model
from .predictions import LinearPredictions
from .predictor import LinearPredictor, Predictor
from .summary import LARGEST_REPORT, estimates_table

if TYPE_CHECKING:
    from typing_extensions import Self

SPARSE_BUFFERS = ("row_starts", "column_indices", "entries")
# float32 keeps four digits of the variation in a target that lies this many deviations from 0.
FAR_TARGET = 1e3


class LinearModel(LinearPredictions, Model):
    """``sum_i weights_i loss(y_i, x_i coef + intercept) + l1 |coef|_1 + l2 / 2 |coef|^2``."""

    convex = True
    supports_l1: ClassVar[bool] = True
    supports_sparse: ClassVar[bool] = True
    predictor_type: ClassVar[type[LinearPredictor]] = LinearPredictor
    y: Tensor
    weights: Tensor | None

    def __init__(self, X: Any, weights: Any, l2: float, l1: float, intercept: bool) -> None:
        super().__init__()
        self.l2, self.l1 = checks.number("l2", l2), checks.number("l1", l1)
        if self.l1 and not self.supports_l1:
            raise ValueError(f"l1 is not supported by {type(self).__name__}")
        if intercept not in (True, False):
            raise ValueError(f"intercept must be True or False, got {intercept!r}")
        self.row_order = RowOrder()
        design, self.schema = first_table(self.row_order.check("X", X), bool(intercept), self.supports_sparse)
        if not design.columns and not intercept:
            raise ValueError("X has no columns and intercept=False, so there is nothing to fit")
        self.has_intercept, self.columns = bool(intercept), design.columns
        self.sparse = isinstance(design, SparseDesign)
        self.sharded = False  # whether the coefficients were fitted to other ranks' rows too
        if isinstance(design, DenseDesign):
            self.keep(X=design.matrix)
        elif isinstance(design, SparseDesign) and self.supports_sparse:
            self.keep(
                **dict(zip(SPARSE_BUFFERS, (design.starts, design.indices, design.values), strict=True))
            )
        else:
            raise ValueError(f"a sparse X is not supported by {type(self).__name__}")
        self.keep(weights=self.amount_column("weights", weights))
        self.make_parameters(())

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "schema" not in state:  # a pickle of release 0.1
            schema = Schema(state["columns"], state.pop("column_names"))
            state = {**state, "schema": schema, "row_order": RowOrder()}
        super().__setstate__(state)

    @property
    def column_names(self) -> list[str] | None:
        """A name for each coefficient, if the columns have names."""
        return None if self.schema.names is None else self.schema.column_names()

    @column_names.setter
    def column_names(self, names: list[str] | None) -> None:
        self.schema = Schema(self.columns, None if names is None else list(names))

    def keep(self, **data: Tensor | None) -> None:
        for name, tensor in data.items():
            self.register_buffer(name, tensor, persistent=False)

    def column(self, name: str, data: Any) -> Tensor:
        design = self.design()
        return arrays.as_column(
            name, self.row_order.check(name, data), design.rows, design.device, design.dtype
        )

    def amount_column(self, name: str, data: Any) -> Tensor | None:
        design = self.design()
        return arrays.as_amounts(
            name, self.row_order.check(name, data), design.rows, design.device, design.dtype
        )

    def label_column(self, name: str, data: Any) -> np.ndarray:
        return labels.as_labels(name, self.row_order.check(name, data), self.design().rows)

    def keep_target(self, y: Any) -> None:
        """A float64 ``y`` stays so beside a float32 ``X``. If it lies far from 0, so does the intercept."""
        design = self.design()
        self.keep(
            y=arrays.as_target("y", self.row_order.check("y", y), design.rows, design.device, design.dtype)
        )
        if self.y.dtype != design.dtype and len(counted(self.y, self.weights)):
            center, spread = robust_center_and_spread(self.y, self.weights)
            if abs(center) > FAR_TARGET * spread or self.y.float().isinf().any():
                self.widen_intercept()

    def widen_intercept(self) -> None:
        """The linear predictor is then found in float64, a block of rows at a time."""
        self.intercept.data = self.intercept.data.double()

    def make_parameters(self, outputs: tuple[int, ...]) -> None:
        design = self.design()
        level = torch.zeros(outputs, dtype=design.dtype, device=design.device)
        self.coef = nn.Parameter(level.new_zeros((*outputs, self.columns)))
        if self.has_intercept:
            self.intercept = nn.Parameter(level)
        else:
            self.keep(intercept=level)

    def design(self) -> StoredDesign:
        if self.sparse:
            starts, indices, values = map(self.get_buffer, SPARSE_BUFFERS)
            return SparseDesign(starts, indices, values, self.columns)
        return DenseDesign(self.get_buffer("X"))

    def has_rows(self) -> bool:
        """Whether any row counts."""
        weights = self.row_loss().weights
        return self.design().rows > 0 and (weights is None or bool(weights.any()))

    def row_loss(self) -> RowLoss:
        raise NotImplementedError

    def rows_to_fit(self) -> tuple[StoredDesign, RowLoss]:
        """A rank with no rows takes part with one row of no weight."""
        design, rows = self.design(), self.row_loss()
        if design.rows:
            return design, rows
        zero = torch.zeros(1, dtype=design.dtype, device=design.device)
        if isinstance(design, SparseDesign):
            return replace(design, starts=design.starts.new_zeros(2)), rows.blank(zero)
        return DenseDesign(zero.new_zeros((1, design.columns))), rows.blank(zero)

    def linear_loss(self) -> LinearLoss:
        design = self.design().in_float64() if self.intercept.dtype == torch.float64 else self.design()
        features = Features(design, self.has_intercept, tuple(self.intercept.shape))
        return LinearLoss(
            features,
            self.row_loss().to(design.dtype),
            penalty_weights(features, self.l2, 2) if self.l2 else None,
        )

    def twin(self, factors: Tensor | None = None, penalty: tuple[float, float] | None = None) -> Self:
        """A copy with parameters and settings of its own, which shares the data.

        ``factors`` multiplies the rows' weights, and ``penalty`` gives another ``l1`` and ``l2``.
        """
        stored = self.state_dict().keys()
        shared = {id(data): data for name, data in self.named_buffers() if name not in stored}
        twin = copy.deepcopy(self, {**shared, id(self.schema): self.schema})
        if factors is not None:
            twin.weights = factors if self.weights is None else factors * self.weights
        if penalty is not None:
            twin.l1, twin.l2 = penalty
        return twin

    def adopt(self, twin: Self, sharded: bool) -> None:
        """Take over a twin's penalty and fit."""
        self.l1, self.l2 = twin.l1, twin.l2
        self.load_state_dict(twin.state_dict())
        self.last_fit = twin.last_fit
        self.sharded = sharded

    def coefficient_table(self) -> Tensor:
        """A copy of the coefficients, with the intercept in a last column."""
        return torch.cat([self.coef, self.intercept[..., None]], dim=-1).detach()

    def theta(self) -> Tensor:
        return torch.cat([parameter.reshape(-1) for parameter in self.parameters()]).to(
            widest_dtype(self.coef.device)
        )

    def names(self) -> list[str]:
        return self.schema.column_names()

    def forward(self) -> Tensor:
        loss = self.smooth_loss()
        return loss + self.l1 * self.coef.abs().sum() if self.l1 else loss

    def smooth_loss(self) -> Tensor:
        return AnalyticLoss.apply(self.theta(), self.linear_loss())[0].to(self.intercept.dtype)

    def l1_weights(self) -> dict[Tensor, float | Tensor]:
        return {self.coef: self.l1} if self.l1 else {}

    def loss_and_gradient(self) -> tuple[Tensor, Tensor]:
        loss, gradient = self.linear_loss().value_and_gradient(self.theta().detach())
        return loss.to(self.intercept.dtype), gradient

    def hessian(self) -> Tensor:
        size = sum(parameter.numel() for parameter in self.parameters())
        checks.matrix_fits("hessian", size, size, torch.float64, checks.MAX_BYTES, "Use hessian_operator.")
        return self.linear_loss().hessian(self.theta().detach())

    def hessian_operator(self) -> Callable[[Tensor], Tensor]:
        return self.linear_loss().hessian_operator(self.theta().detach())

    def design_for(self, X: Any) -> StoredDesign:
        self.warn_unless_fitted()
        return self.design() if X is None else self.schema.read(X)

    def predictor(self) -> Predictor:
        """A copy of the fitted values with the prediction methods, and without the data."""
        self.warn_unless_fitted()
        for name in ("predict", "predict_proba", "linear_predictor"):
            if getattr(type(self), name, None) is not getattr(self.predictor_type, name, None):
                raise ValueError(
                    f"{type(self).__name__} has a {name} of its own, which a predictor cannot hold"
                )
        return self.predictor_type(
            self.coef, self.intercept, asdict(self.schema), getattr(self, "classes", None)
        )

    def eta(self) -> Tensor:
        """The linear predictor of the model's own rows, whether it is fitted or not."""
        return self.map_predictor(self.design(), lambda eta, _: eta)

    @torch.no_grad()
    def assign(self, coef: Tensor, intercept: Tensor) -> None:
        self.coef.copy_(coef)
        if self.has_intercept:
            self.intercept.copy_(intercept)

    def bound_update(self, curvature_bound: Tensor | None) -> Callable[[], None]:
        """The MM update for a loss whose curvature in each row is at most ``curvature_bound``.

        It is least squares on a working response, with one matrix that is inverted once.
        """
        require_float64("MM", self.coef.device)
        features = self.standardised_features(curvature_bound)
        loss = LinearLoss(features, self.row_loss().to(torch.float64), penalty_weights(features, self.l2, 2))
        bound = loss.with_ridge(features.gram(curvature_bound))
        inverse = solve_semidefinite(bound, torch.diag(torch.ones_like(bound[0])))

        def update() -> None:
            loss.rows = self.row_loss().to(torch.float64)  # Huber's threshold may have changed
            theta = standardised(features, self.coef, self.intercept)
            self.assign(*original(features, theta - inverse.mv(loss.value_and_gradient(theta)[1])))

        return update

    def standardised_features(self, weights: Tensor | None) -> Features:
        size = self.columns + 1
        checks.matrix_fits(
            type(self).__name__, size, size, torch.float64, checks.MAX_BYTES, "Use fit or LBFGS."
        )
        return standardise(self.design(), weights, self.has_intercept, Ranks(), self.l2).features

    def estimates(self) -> tuple[list[str], Tensor]:
        """The name and value of each unknown, with the intercept first."""
        table = torch.cat([self.intercept[..., None], self.coef], dim=-1)[..., int(not self.has_intercept) :]
        values = moved(table.detach().reshape(-1), float64_device(table.device), torch.float64)
        return self.row_names(["intercept"] * self.has_intercept + self.names()), values

    def absent_classes(self, present: list[bool]) -> list[Any]:
        """The labels that this mask leaves out. A binary model may never have seen its second."""
        return []

    def separated_by_columns(self) -> str | None:
        """For a classifier, a message that names the columns which separate the classes alone, if any do."""
        design, rows, schema = self.design(), self.row_loss(), self.schema
        if levels := separating_levels(design, rows, schema.indicator_groups(), schema.baseline, Ranks()):
            return separation_message(by_levels(schema, levels))
        columns = separating_columns(design, rows, self.has_intercept, Ranks())
        names = self.names() if columns else []
        return separation_message(by_columns([names[column] for column in columns])) if columns else None

    def row_names(self, names: list[str]) -> list[str]:
        return names

    def report(self) -> str | None:
        return estimates_table(*self.estimates()) if self.coef.numel() <= LARGEST_REPORT else None

    def extra_repr(self) -> str:
        shape = f"rows={self.design().rows}, columns={self.columns}"
        return f"{shape}, l2={self.l2:g}, l1={self.l1:g}, intercept={self.has_intercept}"
