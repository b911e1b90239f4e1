"""Newton's method on all rows: exact, and able to tell convergence from separation."""

from __future__ import annotations

import math
from dataclasses import replace

from ..core.criteria import Criterion, compare
from ..core.evaluation.problem import Problem
from ..core.lockstep import local
from ..core.points import Point, Step
from ..core.records import Result, Status
from ..losses.separation import separation_message
from ..optim.newton import DampedNewton
from .inner import Inner
from .proximal_newton import ProximalNewton
from .run import Run

# Convergence is quadratic, so a step this small leaves an error of about its square:
# its predicted decrease, as a share of the first loss,
LAST_DECREASE = 1e-11
# and its largest change in a row's linear predictor, in the loss's units.
LAST_CHANGE = 1e-4
# Under separation each step goes on moving some logit by about 1, for nothing.
RUNAWAY_CHANGE = 0.5
RUNAWAY_STEPS = 2
# A gradient under this share of its natural size is rounding; under l1, the damping leaves more.
GRADIENT_FLOOR = {False: 1e-14, True: 1e-11}


class NewtonTest(Criterion):
    """Ends the run at convergence, or with ``separated`` set."""

    def __init__(self, inner: Inner, total_weight: float, can_diverge: bool, reference: float | None) -> None:
        self.inner, self.total_weight, self.can_diverge = inner, total_weight, can_diverge
        self.reference = reference
        self.runaway_steps = 0

    @property
    def separated(self) -> bool:
        return self.runaway_steps >= RUNAWAY_STEPS

    def test(self, problem: Problem, point: Point, step: Step | None) -> tuple[bool, str]:
        rows = self.inner.loss.rows
        if self.reference is None:
            self.reference = point.loss
        if not rows.saturates and self.inner.preconditioner is None:
            floor = GRADIENT_FLOOR[self.inner.lasso is not None] * math.sqrt(self.total_weight * point.loss)
            floor += problem.scales.eps * self.total_weight * point.x_norm  # from rounding the predictor
            if point.grad_norm <= floor:
                return compare("standardised (sub)gradient norm", point.grad_norm, floor)
        if step is None:
            return False, "no step taken"
        decrease = -step.start_slope / step.size / (self.reference or 1.0)
        small, text = compare("relative Newton decrement", decrease, LAST_DECREASE)
        if not small or math.isinf(rows.unit):
            return small, text
        change = self._largest_change(step) / rows.unit
        running = self.can_diverge and change >= RUNAWAY_CHANGE
        self.runaway_steps = self.runaway_steps + 1 if running else 0
        settled, detail = compare("largest change in a linear predictor", change, LAST_CHANGE)
        return settled or self.separated, f"{text}, and {detail}"

    def _largest_change(self, step: Step) -> float:
        loss, preconditioner = self.inner.loss, self.inner.preconditioner
        with local():
            change = loss.features.times(
                step.s if preconditioner is None else preconditioner.times(step.s)
            ).abs()
        if loss.rows.weights is not None:
            change = change.movedim(0, -1) * (loss.rows.weights > 0)
        return loss.features.ranks.stack(change.max()).max().item() / min(step.size, 1.0)


def newton_phase(
    run: Run, inner: Inner, total_weight: float, can_diverge: bool, reference: float | None = None
) -> Result:
    """Dense where ``inner`` has no preconditioner, else by preconditioned conjugate gradients."""
    test = NewtonTest(inner, total_weight, can_diverge, reference)
    if inner.lasso is not None:
        return run.solve(ProximalNewton(inner, test), inner)
    optimizer = DampedNewton([inner.u], solver="dense" if inner.preconditioner is None else "cg", stop=test)
    result = run.solve(optimizer, inner)
    if not (test.separated or (test.runaway_steps and result.converged)):
        return result
    detail = "Newton steps go on moving a linear predictor by about 1 while the loss stands still"
    return replace(result, status=Status.UNBOUNDED, message=separation_message(detail))
