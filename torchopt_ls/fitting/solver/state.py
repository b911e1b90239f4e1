"""Where a run stands. A state is never changed: each function here returns a new one."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from ...design.algebra import Array
from ..monitor import Iterate, Monitor
from .lbfgs import PreconditionedLBFGS
from .newton import TruncatedNewton
from .preconditioner import Preconditioner
from .problem import TableProblem
from .proximal import ProximalLBFGS

StepModel = PreconditionedLBFGS | ProximalLBFGS | TruncatedNewton


@dataclass(frozen=True)
class Record:
    """How the preconditioner has served, which decides when to build another.

    Attributes:
        error: that of its ``Candidate``.
        loss: where it was built.
        age: the iterations since then, or for truncated Newton steps their products.
        residuals: the least residual so far, at each iterate since it or the problem changed.
        builds: how many have been built in the run.
        total_cost: of them all.
        skipped: the steps in the run that showed no curvature.
    """

    error: float = math.inf
    loss: float = 0.0
    age: int = 0
    residuals: tuple[float, ...] = ()
    builds: int = 0
    total_cost: float = 0.0
    skipped: int = 0


@dataclass(frozen=True)
class State:
    """``model`` holds the preconditioner and the pairs, and the step that they propose from ``point``."""

    point: Iterate
    model: StepModel
    record: Record

    @property
    def preconditioner(self) -> Preconditioner:
        return self.model.preconditioner

    def gap(self, problem: TableProblem) -> float:
        """The estimated loss that is left to gain, as a share of the loss."""
        return self.model.gap / problem.scale(self.point)


def evaluate(
    problem: TableProblem, theta: Array, monitor: Monitor, direction: Array | None = None
) -> Iterate:
    monitor.count_pass()
    return problem.evaluate(theta, direction)


def start_at(problem: TableProblem, point: Iterate, preconditioner: Preconditioner | None = None) -> State:
    """Make a state with no pairs, and by default the cheapest preconditioner."""
    preconditioner = preconditioner or problem.base
    model: StepModel
    if problem.for_newton is not None:
        model = TruncatedNewton(problem, problem.for_newton, preconditioner, point)
    elif problem.lasso_weights is None:
        model = PreconditionedLBFGS.start(preconditioner, point)
    else:
        model = ProximalLBFGS.start(preconditioner, problem.lasso_weights, point)
    return State(point, model, Record(loss=point.loss, residuals=(model.residual,)))


def with_preconditioner(
    problem: TableProblem, state: State, preconditioner: Preconditioner, error: float = math.inf
) -> State:
    fresh = start_at(problem, state.point, preconditioner)
    old = state.record
    record = replace(
        fresh.record, error=error, builds=old.builds, total_cost=old.total_cost, skipped=old.skipped
    )
    model = fresh.model
    if isinstance(state.model, TruncatedNewton) and type(preconditioner) is type(state.preconditioner):
        # One of the same kind will miss the same directions.
        model = replace(state.model, problem=problem, preconditioner=preconditioner)
    return State(fresh.point, model, record)


def carried_over(problem: TableProblem, state: State, monitor: Monitor, theta: Array | None = None) -> State:
    """The curvature of ``state``, for a similar problem with the same columns, or at another ``theta``."""
    point = evaluate(problem, state.point.theta if theta is None else theta, monitor)
    if isinstance(state.model, TruncatedNewton):
        model: StepModel = start_at(problem, point, state.preconditioner).model
    else:
        model = state.model.at(point)
    return State(point, model, replace(state.record, residuals=(model.residual,)))
