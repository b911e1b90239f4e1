"""Limited-memory BFGS, with bounds."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from torch import Tensor

from ..core import checks
from ..core.closure import Closure
from ..core.optimizer import RunOptions
from ..core.points import Point, Step
from ..core.problem import Problem
from ..core.regions import Box, Region
from ..core.vector import FlatVector
from ..search.line import LineSearch
from ..search.wolfe import StrongWolfe
from .bounds import bounded_direction, box_of, checked_bounds
from .compact import FLOAT64_STATE, History
from .quasi_newton import QuasiNewton

if TYPE_CHECKING:
    from torch.optim.optimizer import ParamsT
    from typing_extensions import Unpack

DEFAULT_SEARCH = StrongWolfe()


class LBFGS(QuasiNewton):
    """L-BFGS: step along ``-H g``, with ``H`` the BFGS update of ``(y's / y'y) I`` by recent pairs.

    The arguments up to ``line_search_fn`` are those of ``torch.optim.LBFGS``.

    Args:
        params: the parameters, or groups of them. Groups may differ in ``bounds``.
        lr: scales the first trial of the run; without a search, every step.
        max_iter: iterations in one ``step``.
        max_eval: closure calls in one ``step``. ``None`` sets no limit.
        tolerance_grad: stop when the largest (projected) gradient entry is at most this.
        tolerance_change: stop when the largest change in a parameter, or the change in the
            loss, is at most this.
        history_size: the pairs kept. Each takes two vectors.
        line_search_fn: ``"strong_wolfe"``, or ``None`` for fixed steps.
        line_search: a search to use in place of ``line_search_fn``.
        bounds: ``(low, high)``. Each is ``None``, a number, a tensor that broadcasts to every
            parameter, or a vector of all entries. A start outside them is moved inside, and
            the closure is never called outside.
        **options: see :class:`Optimizer`.
    """

    group_options = ("lr", "bounds")
    float64_state = FLOAT64_STATE
    _cached: History | None = None

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1.0,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        history_size: int = 100,
        line_search_fn: str | None = "strong_wolfe",
        line_search: LineSearch | None = None,
        bounds: tuple[Any, Any] | None = None,
        **options: Unpack[RunOptions],
    ) -> None:
        defaults = {
            "lr": lr,
            "history_size": checks.count("history_size", history_size),
            "line_search_fn": checks.choice("line_search_fn", line_search_fn, ("strong_wolfe", None)),
            "bounds": bounds,
        }
        super().__init__(
            params,
            defaults,
            line_search,
            max_iter=max_iter,
            max_eval=max_eval,
            tolerance_grad=tolerance_grad,
            tolerance_change=tolerance_change,
            **options,
        )

    def direction(self, problem: Problem, point: Point) -> Tensor | None:
        memory, history = self.memory, self._history()
        if not history.count:
            return None
        if memory["products_at"] != point.fingerprint:  # the closure changed, or a pair was skipped
            history.look_at(point.gradient)
            memory["products_at"] = point.fingerprint
        if isinstance(problem.region, Box):
            return bounded_direction(history, problem.region, point)
        return history.descent(point.gradient)

    def learn(self, problem: Problem, step: Step) -> bool:
        history = self._history()
        if history.count and self.memory["products_at"] != step.start.fingerprint:
            history.look_at(step.start.gradient)
        history.add(step)
        self.memory["products_at"] = step.end.fingerprint
        return True

    def search(self) -> LineSearch | None:
        return self.line_search or (DEFAULT_SEARCH if self.options["line_search_fn"] else None)

    def steepest_trial(self, problem: Problem, point: Point) -> float:
        if self.search() is None:  # as in torch, so that fixed steps give its iterates
            return self.lr * min(1.0, 1 / point.gradient.abs().sum().item())
        return super().steepest_trial(problem, point)

    def move(self, problem: Problem, point: Point, direction: Tensor, first: float) -> Step | None:
        box = problem.region
        if isinstance(box, Box) and not self._history().count:  # bend steepest descent into the box
            direction, first = (box.project(point.x + first * direction) - point.x) * box.overshoot, 1.0
        return super().move(problem, point, direction, first)

    def check_group(self, group: dict[str, Any]) -> None:
        super().check_group(group)
        group["bounds"] = checked_bounds(group["bounds"], group["params"])

    def region(self, vector: FlatVector, closure: Closure) -> Region:
        super().region(vector, closure)
        return box_of(self.param_groups, vector)

    def extras(self, problem: Problem, step: Step) -> dict[str, float]:
        extras, box, x = super().extras(problem, step), problem.task.region, step.end.x
        if isinstance(box, Box):
            extras["active_bounds"] = ((x <= box.low) | (x >= box.high)).sum().item()
        return extras

    def _history(self) -> History:
        if self._cached is None or not self._cached.is_for(self.memory, self.options["history_size"]):
            self._cached = History(self.memory, self.options["history_size"])
        return self._cached
