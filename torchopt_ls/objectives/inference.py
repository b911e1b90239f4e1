"""Standard errors and summaries for the regressions."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..core import checks
from ..core.ranks import Ranks
from ..core.vector import float64_device, moved
from ..design.features import Features
from ..design.standardise import original, penalty_weights, solve_semidefinite, standardise, standardised
from ..losses.summed import LinearLoss
from .leverage import leverage_notes, missed_variance
from .linear_model import LinearModel
from .sandwich import Observations, check_flag, read_clusters, sandwich, sandwich_notes
from .scores import RowScores
from .summary import LARGEST_REPORT, Summary, check_level, summarise

# Multiplications in a Hessian up to which a logged table has standard errors.
REPORT_WORK = 1e9


@dataclass
class Inference:
    """The covariance in float64 and the effective number of parameters, from ``loss`` at ``theta``."""

    covariance: Tensor
    unknowns: float
    loss: LinearLoss
    theta: Tensor


class ModelWithErrors(LinearModel):
    """A regression whose estimates have standard errors."""

    @torch.no_grad()
    def covariance(
        self,
        process_group: Any = None,
        *,
        robust: bool = False,
        clusters: Any = None,
        frequency_weights: bool = False,
    ) -> Tensor:
        """The covariance of the estimates. By default it rests on the loss's Hessian, ``l2`` included.

        The intercept comes first; with several classes, each has such a block. Entries for a
        column that repeats others are NaN.

        Args:
            process_group: after a sharded fit, that group. Every rank must make the call.
            robust: use the sandwich estimator (HC0), which stays valid when the model's variance is
                wrong. Each row counts as one observation, whatever its weight.
            clusters: a label for each row. Rows with the same label may be dependent. With ``G``
                clusters, ``N`` rows and ``K`` parameters, the sandwich is multiplied by
                ``G / (G - 1) * (N - 1) / (N - K)``.
            frequency_weights: with ``robust`` or ``clusters``, read each weight as so many copies of its row.
        """
        with (ranks := self._ranks(process_group)).together():
            observations = self._observations_for(robust, clusters, frequency_weights, ranks)
            covariance = self._inference(ranks, observations).covariance
        return moved(covariance, self.coef.device, self.coef.dtype)

    @torch.no_grad()
    def summary(
        self,
        process_group: Any = None,
        *,
        robust: bool = False,
        clusters: Any = None,
        level: float = 0.95,
        frequency_weights: bool = False,
    ) -> Summary:
        """Each estimate with its standard error, test and confidence limits, then figures for the whole fit.

        With ``l1`` there are no standard errors, and the table shows NaN for them.

        Args:
            process_group: as for ``covariance``.
            robust: as for ``covariance``.
            clusters: as for ``covariance``.
            level: the confidence level of the limits.
            frequency_weights: as for ``covariance``.
        """
        with (ranks := self._ranks(process_group)).together():
            level = check_level(level)
            observations = self._observations_for(robust, clusters, frequency_weights, ranks)
            self.warn_unless_fitted()
            names, estimates = self.estimates()
            notes = self.fit_notes()
            if self.l1:
                errors = torch.full_like(estimates, math.nan)
                unknowns = float(estimates.count_nonzero())
                notes.append("There are no standard errors under an l1 penalty.")
            else:
                found = self._inference(ranks, observations)
                errors = found.covariance.diagonal().clamp(min=0).sqrt()
                unknowns = found.unknowns
                notes += self._error_notes(found, observations, ranks)
            statistics, freedom = self.statistics(ranks, unknowns)
        if self.l2:
            notes.append(
                "With l2, errors come from the penalised Hessian"
                + ", and AIC counts effective parameters" * ("AIC" in statistics)
                + "."
            )
        freedom = None if observations else freedom
        title = f"{type(self).__name__}({self.extra_repr()})"
        return summarise(title, names, estimates, errors, statistics, notes, freedom, level, self.outcome())

    def outcome(self) -> str | None:
        """A line that says what a classifier models."""
        return None

    def report(self) -> str | None:
        size = self.coef.numel()
        cheap = size <= LARGEST_REPORT and self.design().rows * size**2 <= REPORT_WORK
        return self.summary() if cheap and not self.sharded else super().report()

    def statistics(self, ranks: Ranks, unknowns: float) -> tuple[dict[str, float], float | None]:
        """Figures for the whole fit and, where the tests are Student's, their degrees of freedom."""
        raise NotImplementedError

    def dispersion(self, ranks: Ranks, unknowns: float) -> float:
        """The factor on the inverse of ``information``."""
        return 1.0

    def information(self, loss: LinearLoss, theta: Tensor) -> Tensor:
        """The Hessian of ``loss`` as the model expects it, for errors that are not robust."""
        return loss.data_hessian(theta)

    def contrasts(self, ranks: Ranks) -> Tensor | None:
        """With several outputs, orthonormal rows that span the combinations which the data determines."""
        return None

    def has_fractional_weights(self) -> bool:
        return self.weights is not None and bool((self.weights != self.weights.round()).any())

    def exact_loss(self, ranks: Ranks) -> tuple[LinearLoss, Tensor]:
        """The loss without its penalty, and the estimates, in float64 on a device that has it."""
        stored, rows = self.rows_to_fit()
        design = stored.in_float64()
        features = Features(design, self.has_intercept, tuple(self.intercept.shape), ranks=ranks)
        theta = moved(self.theta().detach(), design.device, design.dtype)
        return LinearLoss(features, rows.to(design.dtype, design.device)), theta

    def data_loss(self, ranks: Ranks) -> float:
        loss, theta = self.exact_loss(ranks)
        return loss.value_and_gradient(theta)[0].item()

    def _ranks(self, process_group: Any) -> Ranks:
        if self.sharded and process_group is None:
            raise ValueError("process_group is needed, on every rank: the fit used rows from all of them")
        return Ranks(process_group)

    def _observations_for(
        self, robust: Any, clusters: Any, frequency_weights: Any, ranks: Ranks
    ) -> Observations | None:
        """``None`` for the model's own errors, which need no sandwich."""
        robust = check_flag("robust", robust)
        frequency_weights = check_flag("frequency_weights", frequency_weights)
        copies = self.weights if frequency_weights and self.design().rows else None
        if copies is not None:
            copies = moved(copies, float64_device(copies.device), torch.float64)
        if clusters is None:
            return Observations(None, copies) if robust else None
        replace(self.row_order).check("clusters", clusters)
        groups = read_clusters(clusters, self.design().rows, self.row_loss().weights, ranks, copies)
        return Observations(groups, copies)

    def _error_notes(self, found: Inference, observations: Observations | None, ranks: Ranks) -> list[str]:
        missing = found.covariance.diagonal().isnan()
        notes = []
        if observations is not None:
            weighted = ranks.any(self.weights is not None)
            notes += sandwich_notes(
                observations.clusters, weighted, ranks.any(observations.copies is not None)
            )
            notes += self._leverage_notes(found, observations)
        elif ranks.any(self.has_fractional_weights()):
            notes.append(
                "These errors count each weight as so many copies of its row. For precision or sampling "
                "weights use robust=True, which does not depend on their scale."
            )
            if missing.all():  # for lack of copies
                return notes
        if missing.any():
            notes.append("nan marks a value that the data does not determine.")
        return notes

    def _leverage_notes(self, found: Inference, observations: Observations) -> list[str]:
        features = replace(found.loss.features, outputs=())
        curvature = found.loss.rows.curvature(found.loss.features.times(found.theta))
        curvature = curvature if curvature.ndim == 1 else curvature.mean(dim=1)
        missed = missed_variance(features, curvature, self.l2, _to_user_units(features, None), observations)
        return leverage_notes(["intercept"] * self.has_intercept + self.names(), missed, observations)

    def _inference(self, ranks: Ranks, observations: Observations | None) -> Inference:
        if self.l1:
            raise ValueError("covariance is not supported with l1, which has no Hessian at its zeros")
        size = self.theta().numel()
        checks.matrix_fits("covariance", size, size, torch.float64, checks.MAX_BYTES, "Use fewer columns.")
        (design, rows), contrasts = self.rows_to_fit(), self.contrasts(ranks)
        columns = standardise(design, rows.weights, self.has_intercept, ranks, self.l2)
        features = columns.features
        several = replace(features, outputs=tuple(self.intercept.shape))
        loss = LinearLoss(several, rows.to(torch.float64, features.design.device))
        ridge = penalty_weights(features, self.l2, 2)
        shared = bool(self.coef[..., list(columns.dependent)].any()) if columns.dependent else False
        if shared:  # by an optimiser, or by a fit that did not look for collinear columns
            theta = self._same_fit(several, columns.gram, ranks)
        else:
            theta = standardised(several, self.coef, self.intercept)
        hessian = loss.data_hessian(theta) if observations else self.information(loss, theta)
        if contrasts is not None:
            table = hessian.view(contrasts.shape[1], features.width, contrasts.shape[1], features.width)
            ridge = ridge.repeat(len(contrasts))
            hessian = torch.einsum("ak,kilj,bl->aibj", contrasts, table, contrasts).reshape(
                len(ridge), len(ridge)
            )
        hessian = hessian + torch.diag(ridge)
        inverse = solve_semidefinite(hessian, torch.diag(torch.ones_like(ridge)))
        unknowns = round(((inverse * hessian).sum() - inverse.diagonal().dot(ridge)).item(), 6)
        if observations is not None:
            slopes, level = several.split(theta)
            table = torch.cat([slopes, level[..., None]], dim=-1)[..., : features.width]
            scores = RowScores(features, loss.rows, torch.atleast_2d(table), contrasts, observations.copies)
            covariance = sandwich(inverse, scores, observations.clusters, unknowns)
        else:
            covariance = inverse * self.dispersion(ranks, unknowns)
        units = _to_user_units(features, contrasts)
        covariance = units @ covariance @ units.T
        if shared:
            covariance = self._without_shared(covariance, *original(several, theta))
        return Inference(covariance, unknowns, loss, theta)

    def _same_fit(self, features: Features, gram: Tensor, ranks: Ranks) -> Tensor:
        """The parameters of ``features``, which leave out some columns, that give the same fitted values."""
        loss, estimates = self.exact_loss(ranks)
        sums = features.transposed_times(loss.rows.weigh(loss.features.times(estimates)))
        slopes, level = features.split(sums)
        table = torch.atleast_2d(torch.cat([slopes, level[..., None]], dim=-1))[:, : features.width]
        table = solve_semidefinite(gram, table.T).T
        return features.join(table[:, : self.columns], table[:, -1])

    def _without_shared(self, covariance: Tensor, coef: Tensor, intercept: Tensor) -> Tensor:
        """NaN wherever the model's estimate is not the one that ``covariance`` describes."""
        described = torch.cat([intercept[..., None], coef], dim=-1)[
            ..., int(not self.has_intercept) :
        ].flatten()
        slack = 1e-4 * covariance.diagonal().sqrt() + 1e-5 * described.abs()
        differs = (described - self.estimates()[1]).abs() > slack
        return covariance.masked_fill(differs | differs[:, None], math.nan)


def _to_user_units(features: Features, contrasts: Tensor | None) -> Tensor:
    """The matrix from standardised parameters to the summary's rows. Undetermined ones are NaN."""
    assert features.multiplier is not None
    each = replace(features, outputs=(features.width,))
    basis = torch.diag(features.multiplier.new_ones(features.width))
    coef, intercept = original(each, each.join(basis[:, : features.design.columns], basis[:, -1]))
    units = torch.cat([intercept[None], coef.T]) if features.intercept else coef.T
    if contrasts is not None:
        units = (contrasts.T[:, None, :, None] * units[:, None]).flatten(2).flatten(0, 1)
    return units.masked_fill(~units.any(dim=1, keepdim=True), math.nan)
