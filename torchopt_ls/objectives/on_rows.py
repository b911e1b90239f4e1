"""What every regression holds: its checked data, its penalties and its coefficients."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from ..core import checks
from ..core.ranks import Ranks
from ..core.vector import moved, to_host, widest_dtype
from ..design.matrix import DenseDesign, Design, with_intercept
from ..design.moments import column_moments
from ..design.robust import counted, robust_center_and_spread
from ..design.sparse import SparseDesign
from ..inputs import arrays, labels
from ..inputs.row_order import RowOrder
from ..inputs.schema import Schema, first_table
from ..losses.data import Data
from ..losses.row_loss import RowLoss
from .model import Model

if TYPE_CHECKING:
    from typing_extensions import Self

SPARSE_BUFFERS = ("row_starts", "column_indices", "entries")
# float32 keeps four digits of the variation in a target that lies this many deviations from 0.
FAR_TARGET = 1e3


class ModelOnRows(Model):
    """The data is in buffers, so it moves with the module, and stays out of its ``state_dict``."""

    supports_l1: ClassVar[bool] = True
    supports_sparse: ClassVar[bool] = True
    coef: Tensor
    intercept: Tensor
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

    @torch.inference_mode(False)
    def measure_columns(self, ranks: Ranks) -> None:
        """With ``standardize``, find the deviations of the columns over the rows of all those ranks."""
        if self.standardize:
            data = self.as_data(ranks)
            variances = column_moments(data.design, data.all_rows.weights, ranks, exact=True).variances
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

    @torch.no_grad()
    def assign(self, coef: Tensor, intercept: Tensor) -> None:
        self.coef.copy_(coef)
        if self.has_intercept:
            self.intercept.copy_(intercept)

    def names(self) -> list[str]:
        return self.schema.column_names()

    def extra_repr(self) -> str:
        shape = f"rows={self.design().rows}, columns={self.columns}"
        return (
            f"{shape}, l2={self.l2:g}, l1={self.l1:g}, intercept={self.has_intercept}"
            + ", standardize=True" * self.standardize
        )
