"""Majorise-minimise, with optional SQUAREM acceleration."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypedDict

import torch
from torch import Tensor

from ..core.evaluation.problem import Problem
from ..core.evaluation.scales import Scales
from ..core.lockstep import local
from ..core.optimizer import Optimizer
from ..core.options import Options
from ..core.points import Point, Step
from ..core.ranks import RankError
from ..core.records import Halt, Status, Stop
from ..core.stopping.verdict import Check
from ..core.vector import length, read_scalars

if TYPE_CHECKING:
    from torch.optim.optimizer import ParamsT
    from typing_extensions import Unpack

# SQUAREM's longest extrapolation grows and shrinks by this, as Varadhan and Roland advise.
REACH_FACTOR = 4.0
# Iterations with a flat loss and no shorter step, after which the updates are only rounding.
PATIENCE = 30
# With recover_from, an update that leaves the closure's domain is halved at most this often.
MAX_HALVINGS = 30


class SurrogateProblem(Problem):
    """The closure need not be differentiable."""

    gradient_optional = True
    objective_update: Callable[[], Any] | None = None  # made once a call, since it may factor


class MMMemory(TypedDict, total=False):
    reach: float  # SQUAREM's longest extrapolation that is allowed
    stride: float  # the last that was taken
    shortest: float  # the shortest step since the loss went flat
    idle: int  # the steps since then that were no shorter


class MM(Optimizer):
    """Majorise-minimise: move to the minimum of a surrogate that touches the loss from above.

    The loss then never rises. If it does, the run ends with ``LINE_SEARCH_FAILED`` at the point
    before. The closure returns the loss and need not be differentiable.

    For ``HuberRegression`` the descent holds only while ``delta`` is fixed. ``delta="auto"`` changes the
    loss each time that it is re-estimated.

    Args:
        params: the tensors that ``update`` changes.
        update: a function of no arguments that minimises the surrogate, in place. An objective
            brings its own.
        accelerate: extrapolate from two updates (SQUAREM), and fall back on them where that
            would raise the loss. An iteration then takes three updates.
        **options: the keywords that ``Optimizer`` describes: ``max_iter``, ``max_eval``,
            ``tolerance_grad``, ``tolerance_change``, ``stop``, ``maximize``, ``callbacks``,
            ``process_group``, ``replay_random``, ``max_step`` and ``recover_from``. It refuses
            ``weight_decay``, of which the update would know nothing.

    References:
        Hunter and Lange, A tutorial on MM algorithms (2004). Varadhan and Roland, Simple and globally
        convergent methods for accelerating the convergence of any EM algorithm (2008).

    Examples:
        >>> import torchopt_ls as tls
        >>> league = tls.BradleyTerry.from_matrix([[0, 3], [1, 0]])
        >>> result = tls.MM(league.parameters(), accelerate=True).solve(league)
        >>> round(league.win_probability(0, 1).item(), 6)
        0.75
    """

    memory: MMMemory

    problem_type = SurrogateProblem

    def __init__(
        self,
        params: ParamsT,
        update: Callable[[], Any] | None = None,
        accelerate: bool = False,
        **options: Unpack[Options],
    ) -> None:
        if update is not None and not callable(update):
            raise TypeError(f"update must be a function that changes the parameters, got {update!r}")
        self.update = update
        super().__init__(params, {"lr": 1.0, "accelerate": bool(accelerate)}, **options)

    def check_group(self, group: dict[str, Any]) -> None:
        super().check_group(group)
        if group["weight_decay"]:
            raise ValueError(
                "weight_decay is not supported by MM: put the penalty in the loss and the update"
            )

    def trainable(self) -> list[Tensor]:
        return super().trainable() or [p for group in self.param_groups for p in group["params"]]

    def advance(self, problem: Problem, point: Point) -> Step | None:
        if not problem.scales.history.steps:  # the loss is a new one
            self.memory.update({"idle": 0, "shortest": math.inf})
        if self.memory.get("idle", 0) >= PATIENCE:
            return None
        x = self._apply(problem, point.x)
        if torch.equal(x, point.x):
            return None
        end = (
            self._extrapolate(problem, point, x)
            if self.options["accelerate"]
            else _approach(problem, point, x)
        )
        step = Step.between(point, end)
        _require_descent(step, problem.scales.worst_noise(point))
        _count_idle(self.memory, step, problem.scales)
        # Linear convergence leaves a geometric series of steps still to come.
        rate = step.length / (self.global_state["last_length"] or step.length or 1.0)
        step.remaining = step.length / (1 - rate) if rate < 1 else math.inf
        return step

    def check_claim(self, problem: Problem, point: Point, claim: Stop, check: Check) -> Stop:
        if claim.status is Status.CONVERGED:
            return claim
        return Stop(
            Status.PRECISION_LIMIT,
            f"The update no longer changes the loss beyond its rounding, {problem.scales.noise(point):.3g}.",
        )

    def extras(self, problem: Problem, step: Step) -> dict[str, float]:
        return {"extrapolation": self.memory["stride"]} if "stride" in self.memory else {}

    def restart(self) -> bool:
        return False

    def _apply(self, problem: Problem, x: Tensor) -> Tensor:
        """One update from ``x``."""
        assert isinstance(problem, SurrogateProblem)
        update = self.update or problem.objective_update
        if update is None:
            if problem.objective is None:
                raise ValueError("MM needs update=, or an objective in place of the closure")
            with local():
                update = problem.objective_update = problem.objective.mm_update()
        if problem.latest is None or problem.latest.x is not x:
            problem.vector.write(x)
            problem.clear_gradients()
        problem.latest = None
        with local():
            update()
        return self.ranks.first(self.ranks.mean(problem.vector.read()))

    def _extrapolate(self, problem: Problem, point: Point, first: Tensor) -> Point:
        second = self._apply(problem, first)
        change = first - point.x
        bend = second - first - change
        speed, turn = read_scalars(length(change), length(bend))
        reach = self.memory.get("reach", 1.0)
        stride = min(reach, max(1.0, speed / turn if turn > 0 else reach))
        if stride == reach:
            self.memory["reach"] = reach * REACH_FACTOR
        self.memory["stride"] = 1.0
        if stride > 1:
            try:
                x = self._apply(problem, point.x + 2 * stride * change + stride**2 * bend)
            except (RankError, ValueError, torch.linalg.LinAlgError, *self.recover_from) as error:
                if isinstance(error, RankError) and not error.recoverable:
                    raise
                self.ranks.announce(error, recoverable=True)
                x = None  # the leap left the update's domain
            leap = _approach(problem, point, x) if x is not None and x.isfinite().all() else None
            if (
                leap is not None
                and leap.finite
                and leap.loss <= point.loss + problem.scales.noise(point) / 16
            ):
                self.memory["stride"] = stride
                return leap
            self.memory["reach"] = max(1.0, stride / REACH_FACTOR)
        return _approach(problem, point, second)


def _approach(problem: Problem, point: Point, x: Tensor) -> Point:
    """Evaluate ``x``, or as far towards it as ``max_step`` and the closure's domain allow.

    A convex surrogate falls all along the way, and so the loss cannot rise.
    """
    limit = problem.step_limit(x - point.x)
    if limit is not None and limit < 1:
        x = torch.lerp(point.x, x, limit)
    end = problem.evaluate(x)
    for _ in range(MAX_HALVINGS if problem.spec.recover_from else 0):
        if end.finite:
            break
        end = problem.evaluate(torch.lerp(point.x, end.x, 0.5))
    return end


def _require_descent(step: Step, rounding: float) -> None:
    if not step.end.finite:
        raise Halt(Status.NON_FINITE, "The update gave a NaN or infinite loss, and was undone. Check it.")
    if -step.decrease > rounding:
        raise Halt(
            Status.LINE_SEARCH_FAILED,
            f"The update raised the loss by {-step.decrease:.3g} (rounding is {rounding:.3g}), and was "
            "undone. Check that the surrogate lies above the loss and touches it at the current point.",
        )


def _count_idle(memory: MMMemory, step: Step, scales: Scales) -> None:
    """Count the tiny steps in a row that neither lower the loss nor get shorter."""
    flat = step.decrease <= scales.noise(step.start)
    shortest = memory.get("shortest", math.inf) if flat else math.inf
    idle = shortest <= step.length <= scales.eps**0.25 * scales.size(step.end)
    memory["idle"] = memory.get("idle", 0) + 1 if idle else 0
    memory["shortest"] = min(shortest, step.length)
