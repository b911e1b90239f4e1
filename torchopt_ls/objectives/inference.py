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
from ..design.algebra import identity, solve_semidefinite
from ..losses.standardised import Standardised
from .leverage import leverage_notes, missed_variance
from .linear_model import LinearModel
from .sandwich import Observations, read_clusters, sandwich, sandwich_notes
from .scores import RowScores
from .summary import LARGEST_REPORT, Summary, check_level, summarise

# Multiplications in a Hessian up to which a logged table has standard errors.
REPORT_WORK = 1e9


@dataclass
class Inference:
    """The covariance in float64 and the effective number of parameters, from ``columns`` at ``theta``."""

    covariance: Tensor
    unknowns: float
    columns: Standardised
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

    def summary(
        self,
        process_group: Any = None,
        *,
        robust: bool = False,
        clusters: Any = None,
        level: float = 0.95,
        frequency_weights: bool = False,
        exponentiate: bool = False,
    ) -> Summary:
        """Each estimate with its standard error, test and confidence limits, then figures for the whole fit.

        With ``l1`` there are no standard errors, and the table shows NaN for them.

        Args:
            process_group: as for ``covariance``.
            robust: as for ``covariance``.
            clusters: as for ``covariance``.
            level: the confidence level of the limits.
            frequency_weights: as for ``covariance``.
            exponentiate: give the estimates and limits as odds ratios or rate ratios.
        """
        return self.summary_against(
            None, process_group, robust, clusters, level, frequency_weights, exponentiate
        )

    @torch.no_grad()
    def summary_against(
        self,
        baseline: int | None,
        process_group: Any,
        robust: bool = False,
        clusters: Any = None,
        level: float = 0.95,
        frequency_weights: bool = False,
        exponentiate: bool = False,
    ) -> Summary:
        """``baseline`` is the place of an output whose estimates are taken from the others'."""
        with (ranks := self._ranks(process_group)).together():
            level, exponentiate = check_level(level), checks.flag("exponentiate", exponentiate)
            observations = self._observations_for(robust, clusters, frequency_weights, ranks)
            self.warn_unless_fitted()
            names, estimates = self.estimates()
            notes = self.fit_notes() + self.table_notes(baseline)
            if self.l1:
                covariance = estimates.new_full((1, 1), math.nan).expand(len(names), len(names))
                unknowns = float(estimates.count_nonzero())
                notes.append("There are no standard errors under an l1 penalty.")
            else:
                found = self._inference(ranks, observations)
                covariance, unknowns = found.covariance, found.unknowns
                notes += self._error_notes(found, observations, ranks)
            statistics, freedom = self.statistics(ranks, unknowns)
        if self.l2:
            counting = ", and AIC counts effective parameters" * ("AIC" in statistics)
            notes.append(f"With l2, errors come from the penalised Hessian{counting}.")
        variances = covariance.diagonal()
        if baseline is not None:
            places = torch.arange(len(names), device=estimates.device).view(len(self.intercept), -1)
            rows = torch.cat([places[:baseline], places[baseline + 1 :]]).flatten()
            bases = places[baseline].repeat(len(places) - 1)
            names, estimates = [names[row] for row in rows.tolist()], estimates[rows] - estimates[bases]
            variances = variances[rows] + variances[bases] - 2 * covariance[rows, bases]
        errors, freedom = variances.clamp(min=0).sqrt(), None if observations else freedom
        title = f"{type(self).__name__}({self.extra_repr()})"
        return summarise(
            title, names, estimates, errors, statistics, notes, freedom, level, self.outcome(), exponentiate
        )

    def table_notes(self, baseline: int | None) -> list[str]:
        """What a reader must know of how the figures are defined."""
        return []

    def outcome(self) -> str | None:
        """A line that says what a classifier models."""
        return None

    def report(self) -> str | None:
        size = self.coef.numel()
        cheap = size <= LARGEST_REPORT and self.design().rows * size**2 <= REPORT_WORK
        return self.summary() if cheap and not self.sharded else super().report()

    def statistics(self, ranks: Ranks, unknowns: float) -> tuple[dict[str, float], float | None]:
        """Figures for the whole fit and, where the tests are Student's, their degrees of freedom.

        By default, each row's loss is taken to be half its deviance.
        """
        deviance = 2 * self.data_loss(ranks)
        return {"deviance": deviance}, None

    def dispersion(self, ranks: Ranks, unknowns: float) -> float:
        """The factor on the inverse of ``information``."""
        return 1.0

    def information(self, columns: Standardised, theta: Tensor) -> Tensor:
        """The Hessian as the model expects it, for errors that are not robust."""
        return columns.hessian(theta)

    def contrasts(self, ranks: Ranks) -> Tensor | None:
        """With several outputs, orthonormal rows that span the combinations which the data determines."""
        return None

    def has_fractional_weights(self) -> bool:
        return self.weights is not None and bool((self.weights != self.weights.round()).any())

    def data_loss(self, ranks: Ranks) -> float:
        """Without the penalty, in float64."""
        return ranks.sum(self.as_data(ranks).in_float64().own_sums(self.coefficient_table())[0]).item()

    def _ranks(self, process_group: Any) -> Ranks:
        if self.sharded and process_group is None:
            raise ValueError("process_group is needed, on every rank: the fit used rows from all of them")
        return Ranks(process_group)

    def _observations_for(
        self, robust: Any, clusters: Any, frequency_weights: Any, ranks: Ranks
    ) -> Observations | None:
        """``None`` for the model's own errors, which need no sandwich."""
        robust = checks.flag("robust", robust)
        frequency_weights = checks.flag("frequency_weights", frequency_weights)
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
        columns = found.columns
        curvature = columns.data.rows.curvature(columns.data.eta(columns.table(found.theta)))
        curvature = curvature if curvature.ndim == 1 else curvature.mean(dim=1)
        missed = missed_variance(columns, curvature, _to_user_units(columns, None), observations)
        return leverage_notes(["intercept"] * self.has_intercept + self.names(), missed, observations)

    def _inference(self, ranks: Ranks, observations: Observations | None) -> Inference:
        if self.l1:
            raise ValueError("covariance is not supported with l1, which has no Hessian at its zeros")
        columns = self.standardised(ranks, "covariance", "Use fewer columns.")
        contrasts, ridge = self.contrasts(ranks), columns.ridge
        # An optimiser, or a fit that did not look for collinear columns, shares a coefficient among them.
        shared = bool(columns.dependent) and bool(self.coef[..., list(columns.dependent)].any())
        theta = self._same_fit(columns) if shared else columns.from_user(self.coefficient_table())
        hessian = columns.hessian(theta) if observations else self.information(columns, theta)
        if contrasts is not None:
            table = hessian.view(*theta.shape, *theta.shape)
            hessian = torch.einsum("ak,kilj,bl->aibj", contrasts, table, contrasts).flatten(2).flatten(0, 1)
            ridge = ridge.repeat(len(contrasts))
        hessian = hessian + torch.diag(ridge)
        inverse = solve_semidefinite(hessian)
        unknowns = round(((inverse * hessian).sum() - inverse.diagonal().dot(ridge)).item(), 6)
        if observations is not None:
            scores = RowScores(columns, theta, contrasts, observations.copies)
            covariance = sandwich(inverse, scores, observations.clusters, unknowns)
        else:
            covariance = inverse * self.dispersion(ranks, unknowns)
        units = _to_user_units(columns, contrasts)
        covariance = units @ covariance @ units.T
        if not units.shape[1]:
            covariance.fill_(math.nan)
        if shared:
            covariance = self._without_shared(covariance, columns.to_user(theta))
        return Inference(covariance, unknowns, columns, theta)

    def _same_fit(self, columns: Standardised) -> Tensor:
        """The parameters of ``columns``, which leave some out, that give the same fitted values."""
        data = self.as_data(columns.data.ranks).in_float64()
        sums = columns.transposed_times(data.rows.weigh(data.times(self.coefficient_table())))
        return solve_semidefinite(columns.even_gram, sums.movedim(0, -1)).movedim(0, -1)

    def _without_shared(self, covariance: Tensor, table: Tensor) -> Tensor:
        """NaN wherever the model's estimate is not that of ``table``, which ``covariance`` describes."""
        described = table.roll(1, -1)[..., int(not self.has_intercept) :].flatten()
        slack = 1e-4 * covariance.diagonal().sqrt() + 1e-5 * described.abs()
        differs = (described - self.estimates()[1]).abs() > slack
        return covariance.masked_fill(differs | differs[:, None], math.nan)


def _to_user_units(columns: Standardised, contrasts: Tensor | None) -> Tensor:
    """The matrix from standardised parameters to the summary's rows. Undetermined ones are NaN."""
    tables = columns.to_user(identity(len(columns.ridge), columns.ridge))
    units = tables.roll(1, -1).T[int(not columns.columns.free[-1]) :]
    if contrasts is not None:
        units = (contrasts.T[:, None, :, None] * units[:, None]).flatten(2).flatten(0, 1)
    return units.masked_fill(~units.any(dim=1, keepdim=True), math.nan)
