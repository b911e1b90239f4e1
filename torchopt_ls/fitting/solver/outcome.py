"""Why a run ended, and how to say it."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Generic

from ...core.criteria import compare
from ...core.records import Status, Stop
from ...losses.separation import Diagnosis
from ..monitor import Monitor
from .problem import P
from .state import State

GAP = "estimated relative gap to the optimum"


class Reason(Enum):
    SMALL_GAP = auto()
    GRADIENT_AT_ROUNDING = auto()
    LOSS_AT_ROUNDING = auto()
    SETTING_AT_ROUNDING = auto()  # one that the loss retunes
    STALLED = auto()
    MAX_ITER = auto()
    CALLBACK = auto()
    OVERFLOW = auto()
    UNBOUNDED = auto()

    @property
    def converged(self) -> bool:
        return self in CONVERGED


CONVERGED = (
    Reason.SMALL_GAP,
    Reason.GRADIENT_AT_ROUNDING,
    Reason.LOSS_AT_ROUNDING,
    Reason.SETTING_AT_ROUNDING,
)


@dataclass(frozen=True)
class Outcome(Generic[P]):
    """``state`` belongs to ``problem``, which may be a more exact form of the one that was given.

    ``target`` is what the gap was compared with.
    """

    problem: P
    state: State
    reason: Reason
    target: float = 0.0
    diagnosis: Diagnosis = field(default_factory=Diagnosis)
    warnings: tuple[str, ...] = ()

    def stop(self, monitor: Monitor) -> Stop:
        reason, gap = self.reason, self.state.gap(self.problem)
        at_rounding = (
            f"The gradient is as small as rounding allows, at a loss of {self.state.point.loss:.6g}."
        )
        match reason:
            case Reason.SMALL_GAP:
                return Stop(Status.CONVERGED, f"{compare(f'The {GAP}', gap, self.target)[1]}.")
            case Reason.GRADIENT_AT_ROUNDING:
                return Stop(Status.CONVERGED, at_rounding)
            case Reason.LOSS_AT_ROUNDING:
                return Stop(Status.PRECISION_LIMIT, at_rounding)
            case Reason.SETTING_AT_ROUNDING:
                return Stop(
                    Status.PRECISION_LIMIT,
                    f"{', '.join(self.problem.data.rows.tuned)} is as small as rounding allows.",
                )
            case Reason.STALLED:
                penalised = self.problem.lasso_weights is not None or self.problem.ridge_weights.any()
                remedy = "strengthen the penalty" if penalised else "add l2"
                return Stop(
                    Status.LINE_SEARCH_FAILED,
                    f"No step lowers the loss, though the {GAP} is {gap:.3g}. "
                    f"Remove nearly collinear columns, or {remedy}.",
                )
            case Reason.MAX_ITER:
                return monitor.out_of_iterations(compare(GAP, gap, self.target)[1])
            case Reason.CALLBACK:
                return monitor.stopped_by_callback()
            case Reason.OVERFLOW:
                return Stop(
                    Status.NON_FINITE, "The loss overflows at the start. Rescale X, y or the weights."
                )
        return Stop(Status.UNBOUNDED, self.diagnosis.message or "")
