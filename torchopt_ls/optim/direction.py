"""Methods that choose a direction and leave its length to a line search."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

from torch import Tensor

from ..core import groups
from ..core.evaluation.parameter_line import search_along
from ..core.evaluation.problem import Problem
from ..core.optimizer import Optimizer
from ..core.options import Options
from ..core.points import Point, Step
from ..core.records import ConvergenceWarning, Status, Stop
from ..core.stopping.verdict import Check, Restart, confirmed, verdict
from ..core.vector import FlatVector, length
from ..search.armijo import FixedStep
from ..search.line import LineSearch

if TYPE_CHECKING:
    from torch.optim.optimizer import ParamsT
    from typing_extensions import Unpack

# Where there is no curvature to go by, each first trial is this much longer than the last step.
GROWTH = 4.0


class DirectionMethod(Optimizer):
    """A subclass defines ``direction`` and, if it learns, ``update``."""

    estimates_curvature = False  # so that a direction's length is a guess, and may be far too long

    def __init__(
        self,
        params: ParamsT,
        defaults: dict[str, Any],
        line_search: LineSearch | None,
        **options: Unpack[Options],
    ) -> None:
        self.line_search = checked_search(line_search)
        super().__init__(params, defaults, **options)

    def direction(self, problem: Problem, point: Point) -> Tensor | None:
        """A direction whose natural step is 1, or ``None`` for steepest descent."""
        return None

    def update(self, problem: Problem, step: Step) -> None:
        """Learn from an accepted step."""

    def search(self) -> LineSearch | None:
        """The line search in force. ``None`` means fixed steps."""
        return self.line_search

    def has_fixed_steps(self) -> bool:
        return self.search() is None

    def lr_is_step(self) -> bool:
        return self.has_fixed_steps() or not self.options.get("adaptive", True)

    def advance(self, problem: Problem, point: Point) -> Step | None:
        direction = self.direction(problem, point)
        if direction is None:
            step = self.move(
                problem, point, self.downhill(problem, point), self.steepest_trial(problem, point)
            )
        else:
            step = self.move(problem, point, direction, self.first_trial())
        if step is not None and step.end.checked:
            self.update(problem, step)
        return step

    def move(self, problem: Problem, point: Point, direction: Tensor, first: float) -> Step | None:
        search = self.search()
        if search is None:
            return search_along(problem, point, self.by_group(problem, direction), FixedStep(), first)
        guess = self.estimates_curvature and self.accepted_iterates > 0
        return search_along(problem, point, direction, search, first, guess)

    @property
    def lr(self) -> float:
        return max(float(group["lr"]) for group in self.param_groups)

    def by_group(self, problem: Problem, direction: Tensor) -> Tensor:
        """Shorten each group's part of the direction by its share of the largest ``lr``."""
        rates = groups.for_each_entry(self.param_groups, problem.vector, "lr")
        return direction * (rates / self.lr) if isinstance(rates, Tensor) else direction

    def downhill(self, problem: Problem, point: Point) -> Tensor:
        return -problem.region.steepest(point.x, point.gradient)

    def first_trial(self) -> float:
        """``lr`` for fixed steps. With a search it scales only the first trial of a run."""
        if self.search() is None:
            return self.lr
        return (self.lr or 1.0) if self.accepted_iterates == 0 else 1.0

    def steepest_trial(self, problem: Problem, point: Point) -> float:
        """A first trial along ``-g`` whose length does not depend on the scale of the loss."""
        scales, last = problem.scales, self.global_state["last_length"]
        norm = length(self.downhill(problem, point) / point.grad_norm).item() * point.grad_norm
        distance = (
            max(GROWTH * last, scales.eps**0.5 * scales.size(point)) if last else scales.unit_move(point)
        )
        # The last step may have run far along a flat direction, so expect a like fall too (Fletcher).
        if (fall := -self.global_state.get("last_slope", 0.0)) > 0:
            distance = min(distance, GROWTH * max(fall, scales.noise(point)) / norm)
        return self.first_trial() * distance / norm

    def stored_gradient(self, vector: FlatVector) -> Tensor:
        """The gradient in ``.grad`` with the weight decay's, for a step without a closure."""
        gradient = self.ranks.mean(vector.flatten([p.grad for p in vector.parameters]))
        if self.options["maximize"]:
            gradient = -gradient
        decay = self.weight_decay(vector)
        if decay is None:
            return gradient
        return gradient + decay.gradient(vector.read()) * self.has_gradient(vector)

    def has_gradient(self, vector: FlatVector) -> Tensor:
        """Which entries have a ``.grad`` on some rank. torch leaves the others alone."""
        return self.ranks.sum(vector.spread([float(p.grad is not None) for p in vector.parameters])) > 0

    def apply_step(self, vector: FlatVector, change: Tensor) -> bool:
        """Take a step that no closure can check. Returns whether it was finite, and so taken."""
        if (limit := self.options["max_step"]) is not None:
            change.mul_((limit / change.abs().max()).clamp(max=1))
        x = self.ranks.first(vector.read() + change)
        if not x.isfinite().all():
            warnings.warn("step() was skipped: .grad is NaN or infinite", ConvergenceWarning, stacklevel=5)
            return False
        vector.write(x)
        self.global_state["n_iter"] += 1
        return True

    def leaves_saddles(self) -> bool:
        """Whether a saddle that the verdict happens to notice disproves convergence."""
        return self.search() is not None

    def lend_pairs(self, problem: Problem) -> int:
        """Give up memory to the check of a stall. Returns how many pairs of vectors that was."""
        return 0

    def check_claim(self, problem: Problem, point: Point, claim: Stop, check: Check) -> Stop | Restart:
        outcome = verdict(
            problem, point, claim, check, leave_saddles=self.leaves_saddles(), lend_pairs=self.lend_pairs
        )
        if self.search() is not None or not isinstance(outcome, Restart) or outcome.step is None:
            return outcome
        # Fixed steps take no detours. They cannot reach the last digits either, which is no failure.
        if (outcome.step.s.abs() <= problem.scales.eps**0.5 * problem.scales.sizes(point)).all():
            return confirmed(problem, point, claim)
        message = (
            f"Fixed steps with lr={self.lr:.3g} make no progress, although the loss can fall by "
            f"{outcome.step.decrease:.3g} or more. Change lr, or use a line search."
        )
        return Stop(Status.LINE_SEARCH_FAILED, message)

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "line_search": self.search()}


def checked_search(line_search: Any) -> LineSearch | None:
    if line_search is not None and not isinstance(line_search, LineSearch):
        raise TypeError(f"line_search must be an object such as StrongWolfe(), or None, got {line_search!r}")
    return line_search
