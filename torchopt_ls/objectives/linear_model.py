"""What every regression shares: its data, its coefficients, its penalties and its derivatives."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ..core import checks
from ..core.evaluation.closure import ClosureContext
from ..core.objective import Objective
from ..core.ranks import Ranks
from ..core.vector import float64_device, moved, require_float64, widest_dtype
from ..design.features import Features
from ..design.matrix import DenseDesign, StoredDesign
from ..design.sparse import SparseDesign
from ..design.standardise import original, penalty_weights, solve_semidefinite, standardise
from ..inputs import arrays
from ..inputs.labels import positions
from ..losses.rows import RowLoss
from ..losses.summed import AnalyticLoss, LinearLoss
from .summary import LARGEST_REPORT, estimates_table

SPARSE_BUFFERS = ("row_starts", "column_indices", "entries")


class LinearModel(Objective):
    """``sum_i weights_i loss(y_i, x_i coef + intercept) + l1 |coef|_1 + l2 / 2 |coef|^2``."""

    convex = True
    supports_l1: ClassVar[bool] = True
    supports_sparse: ClassVar[bool] = True
    coef: Tensor
    intercept: Tensor
    y: Tensor
    weights: Tensor | None

    def __init__(self, X: Any, weights: Any, l2: float, l1: float, intercept: bool) -> None:
        super().__init__()
        self.l2, self.l1 = checks.number("l2", l2), checks.number("l1", l1)
        if self.l1 and not self.supports_l1:
            raise ValueError(f"l1 is not supported by {type(self).__name__}")
        if intercept not in (True, False):
            raise ValueError(f"intercept must be True or False, got {intercept!r}")
        design, self.column_names = arrays.as_design("X", X)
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
        self.keep(weights=arrays.as_amounts("weights", weights, design.rows, design.device, design.dtype))
        self.make_parameters(())

    def keep(self, **data: Tensor | None) -> None:
        for name, tensor in data.items():
            self.register_buffer(name, tensor, persistent=False)

    def column(self, name: str, data: Any) -> Tensor:
        design = self.design()
        return arrays.as_column(name, data, design.rows, design.device, design.dtype)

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

    def linear_loss(self) -> LinearLoss:
        features = Features(self.design(), self.has_intercept, tuple(self.intercept.shape))
        return LinearLoss(
            features, self.row_loss(), penalty_weights(features, self.l2, 2) if self.l2 else None
        )

    def theta(self) -> Tensor:
        return torch.cat([parameter.reshape(-1) for parameter in self.parameters()]).to(
            widest_dtype(self.coef.device)
        )

    def names(self) -> list[str]:
        return self.column_names or [f"x{index}" for index in range(self.columns)]

    def forward(self) -> Tensor:
        loss = self.smooth_loss()
        return loss + self.l1 * self.coef.abs().sum() if self.l1 else loss

    def smooth_loss(self) -> Tensor:
        return AnalyticLoss.apply(self.theta(), self.linear_loss())[0].to(self.coef.dtype)

    def l1_weights(self) -> dict[Tensor, float | Tensor]:
        return {self.coef: self.l1} if self.l1 else {}

    def loss_and_gradient(self) -> tuple[Tensor, Tensor]:
        loss, gradient = self.linear_loss().value_and_gradient(self.theta().detach())
        return loss.to(self.coef.dtype), gradient

    def hessian(self) -> Tensor:
        size = sum(parameter.numel() for parameter in self.parameters())
        checks.matrix_fits("hessian", size, size, torch.float64, checks.MAX_BYTES, "Use hessian_operator.")
        return self.linear_loss().hessian(self.theta().detach())

    def hessian_operator(self) -> Callable[[Tensor], Tensor]:
        return self.linear_loss().hessian_operator(self.theta().detach())

    def linear_predictor(self, X: Any = None) -> Tensor:
        """``X coef + intercept``, for new rows or for those that were fitted.

        Named columns are matched by name. The result is on the model's device.
        """
        return self.map_predictor(X, lambda eta: eta)

    @torch.no_grad()
    def map_predictor(self, X: Any, finish: Callable[[Tensor], Tensor]) -> Tensor:
        """``finish`` of the linear predictor, a block of rows at a time."""
        design, names = (self.design(), None) if X is None else arrays.as_design("X", X)
        if design.columns != self.columns:
            raise ValueError(f"X has {design.columns} columns, but the model has {self.columns}")
        coef = self.coef
        if names and self.column_names and names != self.column_names and self.columns > 1:
            coef = coef[..., positions("X", names, self.column_names)]
        design = design.in_float64() if coef.dtype == torch.float64 else design
        there = [moved(part.detach(), design.device, design.dtype) for part in (coef, self.intercept)]
        result = None
        with ClosureContext(design.device, False).of_optimizer():  # keeps autocast out
            for span, block in design.blocks(self.intercept.numel()):
                part = finish(moved(block.affine(*there), coef.device, coef.dtype))
                result = part.new_empty((design.rows, *part.shape[1:])) if result is None else result
                result[span] = part
        assert result is not None
        return result

    def predict(self, X: Any = None) -> Any:
        """The fitted value for each row of ``X``, or of the data if it is left out."""
        return self.linear_predictor(X)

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
        bound = features.gram(curvature_bound) + torch.diag(penalty_weights(features, self.l2, 2))
        inverse = solve_semidefinite(bound, torch.diag(torch.ones_like(bound[0])))

        def update() -> None:
            gradient = self.loss_and_gradient()[1]
            self.move_by(features, -inverse.mv(self.gradient_in(features, gradient)))

        return update

    def standardised_features(self, weights: Tensor | None) -> Features:
        size = self.columns + 1
        checks.matrix_fits(
            type(self).__name__, size, size, torch.float64, checks.MAX_BYTES, "Use fit or LBFGS."
        )
        return standardise(self.design(), weights, self.has_intercept, Ranks(), drop=not self.l2).features

    def gradient_in(self, features: Features, gradient: Tensor) -> Tensor:
        by_coef, by_intercept = features.split(gradient)
        shift = features.design.shift
        return features.pull_back(by_coef if shift is None else by_coef - by_intercept * shift, by_intercept)

    def move_by(self, features: Features, change: Tensor) -> None:
        coef, intercept = original(features, change)
        self.assign(self.coef + coef, self.intercept + intercept)

    def estimates(self) -> tuple[list[str], Tensor]:
        """The name and value of each unknown, with the intercept first."""
        table = torch.cat([self.intercept[..., None], self.coef], dim=-1)[..., int(not self.has_intercept) :]
        values = moved(table.detach().reshape(-1), float64_device(table.device), torch.float64)
        return self.row_names(["intercept"] * self.has_intercept + self.names()), values

    def row_names(self, names: list[str]) -> list[str]:
        return names

    def report(self) -> str | None:
        return estimates_table(*self.estimates()) if self.coef.numel() <= LARGEST_REPORT else None

    def extra_repr(self) -> str:
        shape = f"rows={self.design().rows}, columns={self.columns}"
        return f"{shape}, l2={self.l2:g}, l1={self.l1:g}, intercept={self.has_intercept}"
