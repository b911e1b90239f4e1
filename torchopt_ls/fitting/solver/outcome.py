"""Why a run ended, and how to say it."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from typing import Generic

from ...core.criteria import compare
from ...core.records import Status, Stop
from ...losses.separation import separation_message
from ..monitor import Monitor
from .problem import P
from .state import State

GAP = "estimated relative gap to the optimum"


class Reason(Enum):
    SMALL_GAP = auto()
    GRADIENT_AT_ROUNDING = auto()
    LOSS_AT_ROUNDING = auto()
    SCALE_COLLAPSED = auto()  # Huber's
    STALLED = auto()
    MAX_ITER = auto()
    MAX_ITER_WHILE_MOVING = auto()
    CALLBACK = auto()
    OVERFLOW = auto()
    ROWS_SEPARATED = auto()
    COLUMN_SEPARATES = auto()
    CURVATURE_LOST = auto()
    RUNAWAY = auto()

    @property
    def converged(self) -> bool:
        return self in CONVERGED

    @property
    def separated(self) -> bool:
        return self in SEPARATIONS


CONVERGED = (Reason.SMALL_GAP, Reason.GRADIENT_AT_ROUNDING, Reason.LOSS_AT_ROUNDING, Reason.SCALE_COLLAPSED)
SEPARATIONS = {
    Reason.ROWS_SEPARATED: "these coefficients put every row on its own class's side",
    Reason.COLUMN_SEPARATES: "a column gives the class",
    Reason.CURVATURE_LOST: "the loss has lost its curvature along some combination of the columns",
    Reason.RUNAWAY: "steps go on moving a linear predictor by about 1 while the loss stands still",
}


@dataclass(frozen=True)
class Outcome(Generic[P]):
    """``state`` belongs to ``problem``, which may be a more exact form of the one that was given.

    ``target`` is what the gap was compared with.
    """

    problem: P
    state: State
    reason: Reason
    target: float = 0.0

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
            case Reason.SCALE_COLLAPSED:
                return Stop(Status.PRECISION_LIMIT, "delta is as small as rounding allows.")
            case Reason.STALLED:
                return Stop(
                    Status.LINE_SEARCH_FAILED,
                    f"No step lowers the loss, though the {GAP} is {gap:.3g}. "
                    "Remove nearly collinear columns, or add l2.",
                )
            case Reason.MAX_ITER:
                return monitor.out_of_iterations(compare(GAP, gap, self.target)[1])
            case Reason.MAX_ITER_WHILE_MOVING:
                return monitor.out_of_iterations("a linear predictor is still moving")
            case Reason.CALLBACK:
                return monitor.stopped_by_callback()
            case Reason.OVERFLOW:
                return Stop(
                    Status.NON_FINITE, "The loss overflows at the start. Rescale X, y or the weights."
                )
        return Stop(Status.UNBOUNDED, separation_message(SEPARATIONS[reason]))
