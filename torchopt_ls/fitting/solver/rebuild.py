"""When to build a better preconditioner: when the passes that it saves cost more than it does."""

from __future__ import annotations

import math
from dataclasses import replace

from ..monitor import Monitor
from .newton import TruncatedNewton
from .preconditioner import Candidate
from .problem import P, TableProblem
from .proximal import ProximalLBFGS
from .state import Record, State, with_preconditioner

# Iterations that show a rate of convergence.
LEAST_ITERATIONS = 2
# A matrix that had to be damped is kept this long, while the pairs learn the directions that it missed.
# Under l1 the entries in use change too quickly for that.
SINGULAR_ITERATIONS = 25
# Convergence tends to quicken near the optimum, so a candidate must promise to win by this factor.
MARGIN = 1.6
# The first one waits until this share of its cost has gone on passes, since an early rate misleads and
# an early Hessian goes stale. The wait doubles each time that cost has been spent on building.
FIRST_WAIT = 1 / 8
# Once the loss has fallen by some share, an iteration with an earlier Hessian leaves about this many
# times that share of the gap.
STALENESS = 3.0
# L-BFGS is slow if so many iterations show that it needs more than so many further ones.
SLOW_WINDOW, SLOW_PASSES = 9, 80
# A truncated Newton step of under so many products needs nothing better. Each costs this share of a pass.
FEW_PRODUCTS, PRODUCT_SHARE = 5, 0.5
# A Hessian that is wanted after a stall may cost this many times the passes so far, or so many calls.
PASS_BUDGET, CALL_BUDGET = 3, 500


def worthwhile_candidate(
    problem: TableProblem, state: State, target: float, final_tolerance: float
) -> Candidate | None:
    """What to build now, if anything.

    The preconditioner in use must bring the gap to ``target``, and a new one to ``final_tolerance``.
    """
    if isinstance(state.model, TruncatedNewton):
        return _for_newton(problem, state, state.model)
    record, gap = state.record, state.gap(problem)
    iterations = len(record.residuals) - 1
    learning = state.preconditioner.singular and problem.lasso_weights is None
    if iterations < (SINGULAR_ITERATIONS if learning else LEAST_ITERATIONS):
        return None
    rate = _rate(record)
    needed = passes(gap, min(target, final_tolerance), rate)
    if needed <= 3:
        return None
    promised, candidate = best_candidate(problem, state, candidates(problem, state), gap, final_tolerance)
    if candidate is None or MARGIN * promised >= needed:
        return None
    price = candidate.cost / problem.costs.of_pass
    wait = min(FIRST_WAIT * 2 ** min(record.total_cost / candidate.cost, 9), 1)
    return None if record.age < price * wait else candidate


def for_newton_if_slow(problem: P, state: State, final_tolerance: float) -> P | None:
    """The problem with truncated Newton steps, if it allows them and L-BFGS has far to go."""
    if problem.for_newton or len(state.record.residuals) <= SLOW_WINDOW:
        return None
    if passes(state.gap(problem), final_tolerance, _rate(state.record)) <= SLOW_PASSES:
        return None
    newton = problem.with_newton_steps()
    return None if newton is problem else newton


def _rate(record: Record) -> float:
    """The share of the residual that each of the later iterations has left."""
    window = max((len(record.residuals) - 1) // 2, LEAST_ITERATIONS)
    return (record.residuals[-1] / record.residuals[-1 - window]) ** (1 / window)


def _for_newton(problem: TableProblem, state: State, model: TruncatedNewton) -> Candidate | None:
    """The best that costs no more than the products since the last one was built."""
    if model.last_products < FEW_PRODUCTS:
        return None
    spent = state.record.age * problem.costs.of_pass * PRODUCT_SHARE
    as_good = [each for each in candidates(problem, state) if each.error <= state.record.error]
    in_reach = [each for each in as_good if each.cost <= spent + state.record.total_cost]
    best = min(in_reach, key=lambda each: each.error, default=None)
    return best if best and best.cost <= spent else None


def best_candidate(
    problem: TableProblem, state: State, listed: list[Candidate], gap: float, final_tolerance: float
) -> tuple[float, Candidate | None]:
    """The fewest passes from ``gap`` to ``final_tolerance``, with those of building, and what gives them.

    Only an exact Hessian counts, or what is twice as good as the preconditioner in use.
    """
    staleness = 0.0 if problem.data.rows.quadratic else STALENESS
    fall = abs(state.record.loss - state.point.loss) / problem.scale(state.point)
    error_in_use = state.record.error + staleness * fall
    ageing = min(staleness * gap, 0.5)
    pass_cost = problem.costs.of_pass
    totals = [
        (candidate.cost / pass_cost + 1 + passes(gap, final_tolerance, candidate.error + ageing), candidate)
        for candidate in listed
        if candidate.error == 0 or candidate.error + ageing < error_in_use / 2
    ]
    return min(totals, key=lambda pair: pair[0], default=(math.inf, None))


def passes(gap: float, goal: float, rate: float) -> float:
    """To go from ``gap`` to ``goal``, if each leaves ``rate`` of the gap."""
    tiny = 1e-30  # past what float64 can show
    if rate >= 1 or gap == math.inf:
        return math.inf
    return math.log(min(max(goal, tiny) / max(gap, tiny), 1)) / math.log(max(rate, tiny))


def candidates(problem: TableProblem, state: State) -> list[Candidate]:
    entries = problem.free_entries
    if isinstance(state.model, ProximalLBFGS):
        entries = state.model.in_play(entries)
    return problem.candidates(entries, state.preconditioner.precise)


def rebuilt(problem: TableProblem, state: State, candidate: Candidate) -> State:
    record = state.record
    record = replace(record, builds=record.builds + 1, total_cost=record.total_cost + candidate.cost)
    preconditioner = candidate.build(state.point.theta)
    return with_preconditioner(problem, replace(state, record=record), preconditioner, candidate.error)


def with_hessian(problem: TableProblem, state: State, monitor: Monitor) -> State | None:
    """Precondition by the Hessian here. Returns ``None`` if that costs far more than the fit so far."""
    costs = problem.costs
    budget = max(PASS_BUDGET * monitor.evaluations * costs.of_pass, CALL_BUDGET * costs.prices.call)
    affordable = [each for each in candidates(problem, state) if each.is_hessian and each.cost <= budget]
    if not affordable:
        return None
    return rebuilt(problem, state, min(affordable, key=lambda each: each.error))
