"""The one method for smooth and l1 losses: L-BFGS, with more curvature bought when it will pay.

It starts with a diagonal preconditioner. From its own progress it projects the passes over the
data that are still needed, and it buys a better preconditioner when that would cost fewer.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from ..core.criteria import compare
from ..core.records import SearchRecord, Status, Stop
from ..design.host import Array, dot
from ..losses.data import View
from ..losses.separation import separation_message
from ..search.line import Line, Trial
from ..search.wolfe import StrongWolfe
from . import costs
from .lbfgs import Proposal, WhitenedLBFGS
from .preconditioners.diagonal import Preconditioner
from .preconditioners.hessian import HessianPreconditioner
from .problem import Offer, SmoothProblem
from .progress import Iterate, Progress, angle
from .proximal import ProximalLBFGS
from .purchase import Buyer

SEARCH, GAP = StrongWolfe(), "estimated relative gap to the optimum"
# The fewest and most pairs that L-BFGS keeps, and the numbers that they may hold beyond the fewest.
HISTORY, HISTORY_ENTRIES = (4, 40), 2**20
# The estimated gap is held to the tolerance. Allowing for all doubt, it must also be under this.
SURE_GAP = 1e-8
# Rounding has won after this many iterations with no smaller gradient or loss, or a quarter of the run.
PATIENCE = 5
# The default accuracy, at some numbers of multiplications in a pass. It changes smoothly between them.
DIGITS = np.log([5e3, 5e4, 1e7, 1.6e7, 5e7, 8e7]), np.array([24.0, 19, 19, 14, 14, 10])


def default_tolerance(work: float) -> float:
    """By the multiplications in a pass. Cheap problems go on to rounding. On large ones that would
    double the time, for digits a thousand times below the estimates' standard errors."""
    return 10 ** -float(np.interp(math.log(work + 1), *DIGITS))


class Solver:
    """Holds the latest iterate and what has been learnt about the curvature."""

    def __init__(self, problem: SmoothProblem, progress: Progress) -> None:
        self.problem, self.progress, self.buyer = problem, progress, Buyer(problem.staleness)
        self.allowed = problem.free.ravel().copy()  # under l1, the working set
        self.least_scale, self.skipped = 0.0, 0
        self._model_with(problem.base)

    @property
    def gap(self) -> float:
        """The loss that is left to gain, as a share of ``scale``."""
        return self.proposal.gap / self.scale

    @property
    def drift(self) -> float:
        return abs(self.buyer.loss - self.point.loss) / self.scale

    def start(self, theta: Array) -> None:
        """Evaluate here: at first, and after any change to the loss or the data."""
        self.point = self.evaluate(theta)
        self.buyer.residuals.clear()
        self._propose()

    def look_at(self, view: View, theta: Array | None = None) -> None:
        self.problem.data.look_at(view)
        self.start(self.point.theta if theta is None else theta)

    def evaluate(self, theta: Array) -> Iterate:
        self.progress.evaluations += 1
        return self.problem.evaluate(theta)

    def measure_against(self, least_scale: float) -> None:
        """From now on, gaps are relative to this wherever the loss is smaller."""
        self.least_scale = least_scale
        self._measure()

    def minimise(self, tolerance: float) -> Stop:
        """As ``descend``, but where rounding ends that early, go on in float64 and with fresh curvature."""
        stuck_at = math.inf
        while (stop := self.descend(tolerance, final=True)).status is Status.LINE_SEARCH_FAILED:
            if self.widen():
                continue
            if not self.point.loss < stuck_at:
                break
            stuck_at = self.point.loss - self.noise
            if not self.refresh(exact=True):
                self.use(self.problem.base)
        return stop

    def descend(self, tolerance: float, goal: float | None = None, final: bool = False) -> Stop:
        """Iterate until the gap is under ``tolerance``. Purchases look ahead to ``goal``."""
        if not math.isfinite(self.point.loss + self.proposal.residual):
            return Stop(Status.NON_FINITE, "The loss overflows at the start. Rescale X, y or the weights.")
        goal, residual, loss, idle = min(tolerance, goal or tolerance), math.inf, math.inf, 0
        while True:
            sure = max(tolerance, SURE_GAP) / (self.preconditioner.doubt if final else 1.0)
            target = min(tolerance, max(sure, 100 * self.problem.eps**2))
            if stop := self._verdict(target, idle):
                return stop
            if isinstance(self.model, ProximalLBFGS) and self.model.has_outgrown_its_matrix():
                self.buyer.spent, residual = 0.0, math.inf
                self.use(self.problem.base)
            elif offer := self.buyer.choose(
                self.offers, self.gap, target, goal, self.drift, self.problem.pass_cost()
            ):
                residual = math.inf
                self.buy(offer)
            elif stop := self.step():
                return stop
            better = self.proposal.residual < residual or self.point.loss < loss - self.noise
            residual = min(residual, self.proposal.residual)
            loss, idle = (self.point.loss, 0) if better else (loss, idle + 1)

    def step(self) -> Stop | None:
        """One line search along the proposal."""
        start, model, line = self.point, self.model, _Ray(self)
        trial = SEARCH(line, 1.0) if line.origin.slope < 0 else None
        if trial is None:
            return self._stalled()
        cosine = model.cosine() if self.progress.watched else math.nan
        self.point = trial.point
        self.buyer.waited += 1
        self.skipped += not model.update(trial.step, self.point.gradient)
        self.point = self.problem.improved(self.point)
        self._propose()

        details = partial(self._details, line, trial, cosine)
        return self.progress.count_step(start, self.point, self.problem.estimate, details)

    def offers(self) -> list[Offer]:
        return self.problem.offers(
            self.model.in_play() if isinstance(self.model, ProximalLBFGS) else self.allowed
        )

    def buy(self, offer: Offer) -> None:
        self.buyer.purchases += 1
        self.buyer.spent += offer.cost
        self._model_with(self.problem.base)  # frees the matrix in hand
        self.use(offer.make(self.point.theta), offer.error)

    def use(self, preconditioner: Preconditioner, error: float = math.inf) -> None:
        self.buyer.error, self.buyer.loss = error, self.point.loss
        self.buyer.residuals, self.buyer.waited = [], 0
        self._model_with(preconditioner)
        self._propose()

    def refresh(self, exact: bool) -> bool:
        """Buy the Hessian at this point, unless it is slow and costs far more than the fit so far."""
        budget = max(3 * self.progress.evaluations * self.problem.pass_cost(), 500 * costs.CALL)
        offers = [offer for offer in self.offers() if offer.newton and offer.cost <= budget]
        if offers:
            self.buy(min(offers, key=lambda offer: offer.error if exact else offer.cost * (1 + offer.error)))
        return bool(offers)

    def widen(self) -> bool:
        """Go on in float64. Returns ``False`` if that is so already."""
        if narrow := self.problem.data.view.dtype != torch.float64:
            self.look_at(replace(self.problem.data.view, dtype=torch.float64))
        return narrow

    def _verdict(self, target: float, idle: int) -> Stop | None:
        if self.point.loss < self.problem.separated_below:
            detail = "these coefficients put every row on its own class's side"
            return Stop(Status.UNBOUNDED, separation_message(detail))
        if self.gap <= target:
            return Stop(Status.CONVERGED, f"{compare(f'The {GAP}', self.gap, target)[1]}.")
        if self.proposal.residual <= self.rounding or idle >= max(PATIENCE, len(self.buyer.residuals) / 4):
            return self._stalled()
        return (
            self.progress.out_of_iterations(compare(GAP, self.gap, target)[1])
            if self.progress.spent
            else None
        )

    def _model_with(self, preconditioner: Preconditioner) -> None:
        problem, self.preconditioner = self.problem, preconditioner
        history = min(max(HISTORY_ENTRIES // problem.free.size, HISTORY[0]), HISTORY[1])
        self.model: WhitenedLBFGS | ProximalLBFGS = (
            WhitenedLBFGS(preconditioner, history)
            if problem.l1 is None
            else ProximalLBFGS(preconditioner, max(history // 4, HISTORY[0]), problem.l1, self.allowed)
        )

    def _propose(self) -> None:
        self.proposal: Proposal = self.model.propose(self.point.theta, self.point.gradient)
        self.buyer.residuals.append(self.proposal.residual)
        self._measure()

    def _measure(self) -> None:
        loss, self.rounding = abs(self.point.loss), self.problem.rounding(self.point.theta)
        self.scale = max(min(loss, self.problem.ordinary_loss), self.least_scale) or 1.0
        # In the loss: from its sum, and from rounding the linear predictors.
        self.noise = 8 * self.problem.eps * loss + 4 * math.sqrt(self.rounding * loss)

    def _stalled(self) -> Stop:
        eps, gap = self.problem.eps, self.gap
        at_rounding = self.proposal.residual <= self.rounding
        if gap <= max(eps / 100, 1e-13) or (at_rounding and eps < 1e-9):
            status = Status.CONVERGED if at_rounding else Status.PRECISION_LIMIT
            return Stop(
                status, f"The gradient is as small as rounding allows, at a loss of {self.point.loss:.6g}."
            )
        message = f"No step lowers the loss, though the estimated relative gap to the optimum is {gap:.3g}."
        return Stop(Status.LINE_SEARCH_FAILED, f"{message} Remove nearly collinear columns, or add l2.")

    def _details(self, line: _Ray, trial: Trial, cosine: float) -> dict[str, Any]:
        curvature, held = trial.step * (trial.slope - line.origin.slope), self.preconditioner
        extras = {"curvature": curvature, "skipped_updates": self.skipped, "resets": self.buyer.purchases}
        if isinstance(held, HessianPreconditioner):
            extras |= held.spectrum
        search = SearchRecord(line.origin, tuple(line.trials), SEARCH.c1, trial.step)
        return {"step_size": trial.step, "angle": angle(cosine), "extras": extras, "search": search}


class _Ray(Line):
    """The loss along a proposal. An l1 penalty is replaced by its chord, which lies above it."""

    def __init__(self, solver: Solver) -> None:
        self.solver, self.start, self.proposal = solver, solver.point, solver.proposal
        self.trials: list[Trial] = []
        slope = dot(self.start.gradient, self.proposal.direction) + self.proposal.penalty_change
        super().__init__(self.start.loss, slope, solver.noise, solver.model.longest)
        # Where the gain is negligible, a search that needs many trials is chasing rounding.
        self.most = 3 if solver.gap <= solver.problem.eps / 100 else math.inf

    def at(self, step: float, *, slope: bool = True) -> Trial:
        point = self.solver.evaluate(self.start.theta + step * self.proposal.direction)
        l1 = self.solver.problem.l1
        value, change = point.loss, self.proposal.penalty_change
        if l1 is not None and step < 1:
            value += step * change - dot(l1, np.abs(point.theta) - np.abs(self.start.theta))
        derivative = dot(point.gradient, self.proposal.direction) + change
        self.trials.append(Trial(step, value if math.isfinite(derivative) else math.nan, derivative))
        return Trial(step, self.trials[-1].value, derivative, point)

    def can_try(self, distance: float) -> bool:
        last = self.trials[-1].step if self.trials else 0.0
        return distance > 1e-14 * last and len(self.trials) < self.most
