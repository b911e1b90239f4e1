"""What every regression shares: its data, its coefficients, its penalties and its derivatives."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from ..core import checks
from ..core.ranks import Ranks
from ..core.vector import float64_device, moved, require_float64, to_host, widest_dtype
from ..design.algebra import as_tensor, placed, solve_semidefinite
from ..design.matrix import DenseDesign, Design, with_intercept
from ..design.moments import column_moments
from ..design.robust import counted, robust_center_and_spread
from ..design.sparse import SparseDesign
from ..inputs import arrays, labels
from ..inputs.row_order import RowOrder
from ..inputs.schema import Schema, first_table
from ..losses.columns import Columns, near_zero
from ..losses.data import Data
from ..losses.row_loss import RowLoss
from ..losses.separation import Unknowns, diagnose, no_intercept_message
from ..losses.standardised import Standardised
from ..losses.summed import SummedLoss
from ..losses.survey import Survey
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
    """``sum_i weights_i loss(y_i, x_i coef + intercept + offset_i) + l1 |coef|_1 + l2 / 2 |coef|^2``."""

    convex = True
    supports_l1: ClassVar[bool] = True
    supports_sparse: ClassVar[bool] = True
    predictor_type: ClassVar[type[LinearPredictor]] = LinearPredictor
    y: Tensor
    weights: Tensor | None
    row_offset: Tensor | None
    deviations: Tensor | None  # of the columns, once `standardize` has needed them

    def __init__(
        self,
        X: Any,
        weights: Any,
        l2: float,
        l1: float,
        intercept: bool,
        *,
        offset: Any = None,
        standardize: bool = False,
    ) -> None:
        super().__init__()
        self.l2, self.l1 = checks.number("l2", l2), checks.number("l1", l1)
        if self.l1 and not self.supports_l1:
            raise ValueError(f"l1 is not supported by {type(self).__name__}")
        intercept = checks.flag("intercept", intercept)
        self.standardize = checks.flag("standardize", standardize)
        self.row_order = RowOrder()
        design, self.schema = first_table(self.row_order.check("X", X), intercept, self.supports_sparse)
        if not design.columns and not intercept:
            raise ValueError("X has no columns and intercept=False, so there is nothing to fit")
        self.has_intercept, self.columns = intercept, design.columns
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
        if offset is not None:
            offset = arrays.as_target(
                "offset", self.row_order.check("offset", offset), design.rows, design.device, design.dtype
            )
        self.keep(row_offset=offset, deviations=None)
        self.make_parameters(())

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "schema" not in state:  # a pickle of release 0.1
            schema = Schema(state["columns"], state.pop("column_names"))
            state = {**state, "schema": schema, "row_order": RowOrder()}
        super().__setstate__(state)
        if "standardize" not in state:  # a pickle from before release 0.4
            self.standardize = False
            self.keep(row_offset=None, deviations=None)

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
            known = torch.zeros_like(self.y) if self.row_offset is None else self.row_offset
            center, spread = robust_center_and_spread(self.y - known, self.weights)
            if abs(center) + known.abs().max() > FAR_TARGET * spread or self.y.float().isinf().any():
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

    def design(self) -> Design:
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

    def as_data(self, ranks: Ranks | None = None) -> Data:
        """The rows, in the dtype of ``X``. A rank that has none takes part with one row of no weight."""
        design, rows, offset = self.design(), self.row_loss(), self.row_offset
        if not design.rows:
            zero = torch.zeros(1, dtype=design.dtype, device=design.device)
            rows, offset = rows.blank(zero), None if offset is None else zero
            if isinstance(design, SparseDesign):
                design = replace(design, starts=design.starts.new_zeros(2))
            else:
                design = DenseDesign(zero.new_zeros((1, design.columns)))
        return Data.of(design, rows, offset, ranks or Ranks())

    def own_data(self) -> Data:
        """This rank's, with products in the dtype of the loss."""
        return self.as_data().in_float64() if self.intercept.dtype == torch.float64 else self.as_data()

    def standardised(self, ranks: Ranks, purpose: str, advice: str) -> Standardised:
        """The columns as dense linear algebra wants them, if a matrix of the unknowns fits in memory."""
        size = self.theta().numel()
        checks.matrix_fits(purpose, size, size, torch.float64, checks.MAX_BYTES, advice)
        return Standardised.of(self.as_data(ranks), self.has_intercept, self.l2, self.host_scales())

    @torch.inference_mode(False)
    def measure_columns(self, ranks: Ranks) -> None:
        """With ``standardize``, find the deviations of the columns over the rows of all those ranks."""
        if self.standardize:
            data = self.as_data(ranks)
            variances = column_moments(data.design, data.all_rows.weights, ranks, exact=True)[1]
            self.deviations = moved(
                torch.from_numpy(variances**0.5), self.coef.device, widest_dtype(self.coef.device)
            )

    def penalty_scales(self) -> Tensor | float:
        """The penalties apply to each coefficient times this."""
        if self.standardize and self.deviations is None:
            self.measure_columns(Ranks())
        return self.deviations if self.standardize and self.deviations is not None else 1.0

    def host_scales(self) -> np.ndarray | None:
        scales = self.penalty_scales()
        return to_host(scales).astype(np.float64) if isinstance(scales, Tensor) else None

    def ridge_penalty(self) -> Tensor:
        return (
            self.l2
            / 2
            * (self.coef.to(widest_dtype(self.coef.device)) * self.penalty_scales()).square().sum()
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
            twin.deviations = None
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
        return with_intercept(self.coef, self.intercept).detach()

    def theta(self) -> Tensor:
        return torch.cat([parameter.reshape(-1) for parameter in self.parameters()]).to(
            widest_dtype(self.coef.device)
        )

    def names(self) -> list[str]:
        return self.schema.column_names()

    def forward(self) -> Tensor:
        loss = self.smooth_loss()
        return (
            loss + self.l1 * (self.coef.abs() * self.penalty_scales()).sum().to(loss.dtype)
            if self.l1
            else loss
        )

    def smooth_loss(self) -> Tensor:
        table = with_intercept(self.coef, self.intercept).to(widest_dtype(self.coef.device))
        loss = SummedLoss.apply(table, self.own_data())[0]
        return (loss + self.ridge_penalty() if self.l2 else loss).to(self.intercept.dtype)

    def l1_weights(self) -> dict[Tensor, float | Tensor]:
        return {self.coef: self.l1 * self.penalty_scales()} if self.l1 else {}

    def loss_and_gradient(self) -> tuple[Tensor, Tensor]:
        table = self.coefficient_table().to(widest_dtype(self.coef.device))
        loss, gradient = self.own_data().own_sums(table)
        if self.l2:
            pull = self._ridge(table)
            loss, gradient = loss.add((pull * table).sum(), alpha=0.5), gradient + pull
        return loss.to(self.intercept.dtype), self._flat(gradient)

    def hessian(self) -> Tensor:
        size = self.theta().numel()
        checks.matrix_fits("hessian", size, size, torch.float64, checks.MAX_BYTES, "Use hessian_operator.")
        data, table = self.own_data(), self.coefficient_table()
        theta, places = placed(table, data.template), np.arange(table.numel())
        center = 0 * theta.reshape(-1)[: self.columns + 1]
        hessian = data.curvature(theta, signed=True).hessian(theta, places, center, 1.0, data.design.dtype)
        hessian = moved(as_tensor(hessian), table.device, widest_dtype(table.device))
        hessian.diagonal().add_(self._ridge(hessian.new_ones(table.shape)).flatten())
        order = self._flat(torch.from_numpy(places).view(table.shape)).to(table.device)
        return hessian[order][:, order]

    def hessian_operator(self) -> Callable[[Tensor], Tensor]:
        data, table = self.own_data(), self.coefficient_table()
        # It is made on first use, since a dense solve needs none.
        curvature = functools.cache(lambda: data.rows.curvature_operator(data.eta(table)))

        def multiply(vector: Tensor) -> Tensor:
            padded = torch.nn.functional.pad(
                vector.to(widest_dtype(table.device)), (0, table.numel() - len(vector))
            )
            coef, intercept = padded.split([self.coef.numel(), self.intercept.numel()])
            step = with_intercept(coef.view(self.coef.shape), intercept.view(self.intercept.shape))
            return self._flat(data.transposed_times(curvature()(data.times(step))) + self._ridge(step))

        return multiply

    def _ridge(self, table: Tensor) -> Tensor:
        """The gradient of the l2 penalty."""
        return torch.nn.functional.pad(self.l2 * self.penalty_scales() ** 2 * table[..., :-1], (0, 1))

    def _flat(self, table: Tensor) -> Tensor:
        """In the order of the parameters."""
        slopes = table[..., :-1].flatten()
        return torch.cat([slopes, table[..., -1].flatten()]) if self.has_intercept else slopes

    @torch.no_grad()
    def why_unbounded(self, ranks: Ranks | None = None) -> str | None:
        data = self.as_data(ranks)
        if not data.rows.may_diverge:
            return None
        survey = Survey(data, self.has_intercept)
        if survey.lacks_a_class:
            return no_intercept_message(
                data.rows.classifies, self.absent_classes(survey.present.tolist()), False
            )
        if self.l1 or self.l2:
            return None
        data, columns = near_zero(data, Columns.of(data, self.has_intercept))
        data = data.in_float64()
        theta = data.design.from_user(moved(self.coefficient_table(), data.design.device, torch.float64))
        with np.errstate(all="ignore"):
            return diagnose(data, Unknowns(self.schema, columns), placed(theta, data.template)).message

    def design_for(self, X: Any) -> Design:
        self.warn_unless_fitted()
        return self.design() if X is None else self.schema.read(X)

    def offset_for(self, X: Any, offset: Any, rows: int) -> Tensor | None:
        return self.row_offset if X is None and offset is None else super().offset_for(X, offset, rows)

    @property
    def needs_offset(self) -> bool:  # type: ignore[override]
        return self.row_offset is not None

    def mean_of(self, eta: Tensor) -> Tensor:
        return self.row_loss().mean(eta)

    def read_targets(self, y: Any, design: Design) -> Tensor:
        """Those of other rows, as the row loss takes them."""
        return arrays.as_column("y", y, design.rows, design.device, widest_dtype(design.device))

    def predictor(self) -> Predictor:
        """A copy of the fitted values with the prediction methods, and without the data."""
        self.warn_unless_fitted()
        for name in ("predict", "predict_proba", "linear_predictor"):
            if getattr(type(self), name, None) is not getattr(self.predictor_type, name, None):
                raise ValueError(
                    f"{type(self).__name__} has a {name} of its own, which a predictor cannot hold"
                )
        rows = self.row_loss()
        if type(rows).mean is not RowLoss.mean:
            raise ValueError(f"{type(rows).__name__} has a mean of its own, which a predictor cannot hold")
        link = rows.link_name if self.predictor_type is LinearPredictor else "identity"
        values = self.coef, self.intercept, asdict(self.schema), getattr(self, "classes", None)
        return self.predictor_type(*values, link_name=link, needs_offset=self.needs_offset)

    @torch.no_grad()
    def assign(self, coef: Tensor, intercept: Tensor) -> None:
        self.coef.copy_(coef)
        if self.has_intercept:
            self.intercept.copy_(intercept)

    def columns_for_mm(self) -> Standardised:
        require_float64("MM", self.coef.device)
        return self.standardised(Ranks(), type(self).__name__, "Use fit or LBFGS.")

    def bound_update(self, curvature_bound: Tensor | None) -> Callable[[], None]:
        """The MM update for a loss whose curvature in each row is at most ``curvature_bound``.

        It is least squares on a working response, with one matrix that is inverted once.
        """
        columns = self.columns_for_mm()
        inverse = solve_semidefinite(columns.gram(curvature_bound) + torch.diag(columns.ridge))

        def update() -> None:
            data = columns.data.retuned(self.row_loss().tuned)
            theta = columns.from_user(self.coefficient_table())
            gradient = columns.pull_back(data.own_sums(columns.table(theta))[1]) + columns.ridge * theta
            table = columns.to_user(theta - inverse.mv(gradient))
            self.assign(table[:-1], table[-1])

        return update

    def estimates(self) -> tuple[list[str], Tensor]:
        """The name and value of each unknown, with the intercept first."""
        table = torch.cat([self.intercept[..., None], self.coef], dim=-1)[..., int(not self.has_intercept) :]
        values = moved(table.detach().reshape(-1), float64_device(table.device), torch.float64)
        return self.row_names(["intercept"] * self.has_intercept + self.names()), values

    def share_classes(self, ranks: Ranks) -> None:
        """For a classifier, agree on the classes, since one rank's rows may lack some."""

    def absent_classes(self, present: list[bool]) -> list[Any]:
        """The labels that this mask leaves out. A binary model may never have seen its second."""
        return []

    def row_names(self, names: list[str]) -> list[str]:
        return names

    def report(self) -> str | None:
        return estimates_table(*self.estimates()) if self.coef.numel() <= LARGEST_REPORT else None

    def extra_repr(self) -> str:
        shape = f"rows={self.design().rows}, columns={self.columns}"
        return (
            f"{shape}, l2={self.l2:g}, l1={self.l1:g}, intercept={self.has_intercept}"
            + ", standardize=True" * self.standardize
        )
