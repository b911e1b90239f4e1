"""Standard errors and summaries for the regressions that have a likelihood."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ..core import checks
from ..core.ranks import Ranks
from ..core.vector import moved
from ..design.features import Features
from ..design.standardise import penalty_weights, solve_semidefinite, standardise, whole_center
from ..losses.summed import LinearLoss
from .linear_model import LinearModel
from .summary import LARGEST_REPORT, Summary, summarise

# Multiplications in a Hessian up to which a logged table has standard errors.
REPORT_WORK = 1e9


class LikelihoodModel(LinearModel):
    """A regression whose loss is a negative log-likelihood."""

    @torch.no_grad()
    def covariance(self, process_group: Any = None) -> Tensor:
        """The covariance of the estimates: the inverse of the loss's Hessian, ``l2`` included.

        The intercept comes first; with several classes, each has such a block. Entries for a
        column that repeats others are NaN.

        Args:
            process_group: after a sharded fit, that group. Every rank must make the call.
        """
        return moved(self._inference(process_group)[0], self.coef.device, self.coef.dtype)

    @torch.no_grad()
    def summary(self, process_group: Any = None) -> Summary:
        """Each estimate with its standard error, z and p, then the deviance and AIC.

        With ``l1`` there are no standard errors, and the table shows NaN for them.

        Args:
            process_group: as for ``covariance``.
        """
        (names, estimates), notes = self.estimates(), []
        if self.l1:
            errors, unknowns = torch.full_like(estimates, math.nan), float(estimates.count_nonzero())
            notes.append("There are no standard errors under an l1 penalty.")
        else:
            covariance, unknowns = self._inference(process_group)
            errors = covariance.diagonal().sqrt()
            if errors.isnan().any():
                notes.append("nan marks a value that the data does not determine.")
        if self.l2:
            notes.append(
                "With l2, errors come from the penalised Hessian, and AIC counts effective parameters."
            )
        statistics, freedom = self.statistics(self._ranks(process_group), unknowns)
        return summarise(
            f"{type(self).__name__}({self.extra_repr()})",
            names,
            estimates,
            errors,
            statistics,
            notes,
            freedom,
        )

    def report(self) -> str | None:
        size = self.coef.numel()
        cheap = size <= LARGEST_REPORT and self.design().rows * size**2 <= REPORT_WORK
        return self.summary() if cheap and not self.sharded else super().report()

    def statistics(self, ranks: Ranks, unknowns: float) -> tuple[dict[str, float], float | None]:
        """Figures for the whole fit and, where the tests are Student's, their degrees of freedom."""
        raise NotImplementedError

    def dispersion(self, ranks: Ranks, unknowns: float) -> float:
        return 1.0

    def contrasts(self) -> Tensor | None:
        """With several outputs, orthonormal rows that span the combinations which the data determines."""
        return None

    def exact_loss(self, ranks: Ranks) -> tuple[LinearLoss, Tensor]:
        """The loss without its penalty, and the estimates, in float64 on a device that has it."""
        design = self.design().in_float64()
        features = Features(design, self.has_intercept, tuple(self.intercept.shape), ranks=ranks)
        theta = moved(self.theta().detach(), design.device, design.dtype)
        return LinearLoss(features, self.row_loss().to(design.dtype, design.device)), theta

    def data_loss(self, ranks: Ranks) -> float:
        loss, theta = self.exact_loss(ranks)
        return loss.value_and_gradient(theta)[0].item()

    def _ranks(self, process_group: Any) -> Ranks:
        if self.sharded and process_group is None:
            raise ValueError("process_group is needed, on every rank: the fit used rows from all of them")
        return Ranks(process_group)

    def _inference(self, process_group: Any) -> tuple[Tensor, float]:
        """The covariance in float64, and the effective number of parameters."""
        if self.l1:
            raise ValueError("covariance is not supported with l1, which has no Hessian at its zeros")
        size = self.theta().numel()
        checks.matrix_fits("covariance", size, size, torch.float64, checks.MAX_BYTES, "Use fewer columns.")
        ranks, basis = self._ranks(process_group), self.contrasts()
        exact, theta = self.exact_loss(ranks)
        features = standardise(
            self.design(), exact.rows.weights, self.has_intercept, ranks, not self.l2
        ).features
        ridge = penalty_weights(features, self.l2, 2)
        hessian = exact.data_hessian(features, theta)
        if basis is not None:
            table = hessian.view(basis.shape[1], features.width, basis.shape[1], features.width)
            ridge = ridge.repeat(len(basis))
            hessian = torch.einsum("ak,kilj,bl->aibj", basis, table, basis).reshape(len(ridge), len(ridge))
        hessian = hessian + torch.diag(ridge)
        inverse = solve_semidefinite(hessian, torch.diag(torch.ones_like(ridge)))
        unknowns = (inverse * hessian).sum() - inverse.diagonal().dot(ridge)
        # Back to the user's units and order.
        assert features.multiplier is not None
        units = torch.diag(
            torch.nn.functional.pad(features.multiplier, (0, int(self.has_intercept)), value=1.0)
        )
        if self.has_intercept:
            units[-1, :-1] = -whole_center(features) * features.multiplier
            units = units.roll(1, 0)
        undetermined = ~units.any(dim=1, keepdim=True)
        units = units.masked_fill(undetermined, math.nan)
        if basis is not None:
            units = (basis.T[:, None, :, None] * units[:, None]).flatten(2).flatten(0, 1)
        count = round(unknowns.item(), 6)
        return units @ inverse @ units.T * self.dispersion(ranks, count), count
