"""What every regression computes from its row loss: its derivatives, verdict and predictions."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..core import checks
from ..core.ranks import Ranks
from ..core.vector import float64_device, moved, require_float64, widest_dtype
from ..design.algebra import as_tensor, placed, solve_semidefinite
from ..design.matrix import Design, with_intercept
from ..inputs import arrays
from ..losses.columns import Columns, near_zero
from ..losses.data import Data
from ..losses.row_loss import RowLoss
from ..losses.separation import Unknowns, diagnose, no_intercept_message
from ..losses.standardised import Standardised
from ..losses.summed import SummedLoss
from ..losses.survey import Survey
from .on_rows import ModelOnRows
from .predictions import LinearPredictions
from .predictor import LinearPredictor, Predictor
from .summary import LARGEST_REPORT, estimates_table


class LinearModel(LinearPredictions, ModelOnRows):
    """``sum_i weights_i loss(y_i, x_i coef + intercept + offset_i) + l1 |coef|_1 + l2 / 2 |coef|^2``."""

    convex = True
    predictor_type: ClassVar[type[LinearPredictor]] = LinearPredictor

    def own_data(self) -> Data:
        """This rank's, with products in the dtype of the loss."""
        return self.as_data().in_float64() if self.intercept.dtype == torch.float64 else self.as_data()

    def standardised(self, ranks: Ranks, purpose: str, advice: str) -> Standardised:
        """The columns as dense linear algebra wants them, if a matrix of the unknowns fits in memory."""
        size = self.theta().numel()
        checks.matrix_fits(purpose, size, size, torch.float64, checks.MAX_BYTES, advice)
        return Standardised.of(self.as_data(ranks), self.has_intercept, self.l2, self.host_scales())

    def ridge_penalty(self) -> Tensor:
        return (
            self.l2
            / 2
            * (self.coef.to(widest_dtype(self.coef.device)) * self.penalty_scales()).square().sum()
        )

    def theta(self) -> Tensor:
        return torch.cat([parameter.reshape(-1) for parameter in self.parameters()]).to(
            widest_dtype(self.coef.device)
        )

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
        """Flatten a table in the order of the parameters."""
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
        """Read the targets of other rows, as the row loss takes them."""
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
