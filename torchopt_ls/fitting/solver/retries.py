"""The check of how a run of the solver ended, and the ways on from there."""

from __future__ import annotations

import math
from dataclasses import replace

from ...losses.separation import diagnose
from ..monitor import Monitor
from .minimise import Stage, minimise
from .outcome import Outcome, Reason
from .problem import P
from .rebuild import with_hessian
from .saddle import off_the_saddle
from .state import State, carried_over, with_preconditioner

# Separation can make a run crawl for ever. It is looked for after this many iterations, then twice as many.
CRAWL = 50


def minimise_with_retries(problem: P, state: State, stage: Stage, monitor: Monitor) -> Outcome[P]:
    """As ``minimise``. In the last stage, the ending must also stand up to the checks below."""
    patience = math.inf if problem.unknowns is None else CRAWL
    stalled_at = math.inf
    while True:
        outcome = minimise(problem, state, stage, monitor, patience)
        state, reason = outcome.state, outcome.reason
        if not stage.is_last or reason in (Reason.CALLBACK, Reason.OVERFLOW):
            return outcome
        if problem.unknowns is not None:
            diagnosis = problem.data.apply(diagnose, problem.unknowns, state.point.theta, reason.converged)
            outcome = replace(outcome, diagnosis=diagnosis)
            if diagnosis.message:
                return replace(outcome, reason=Reason.UNBOUNDED)

        if reason is Reason.UNBOUNDED:  # the loss was small only through rounding
            problem = replace(problem, separated_below=0.0)
        elif reason is Reason.MAX_ITER and not monitor.exhausted:
            patience *= 2
        elif reason.converged and (lower := off_the_saddle(problem, state, monitor)):
            state = lower
        elif reason is Reason.STALLED and (wider := problem.in_float64()) is not problem:
            # Rounding has stopped the run, so it goes on with more digits.
            problem = wider
            state = carried_over(problem, state, monitor)
        elif reason is Reason.STALLED and state.point.loss < stalled_at:
            # The curvature may be out of date, so it is computed afresh for as long as that helps.
            stalled_at = state.point.loss - problem.noise(state.point)
            state = with_hessian(problem, state, monitor) or with_preconditioner(problem, state, problem.base)
        else:
            return outcome
