"""Limited-memory BFGS, with bounds."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..core import checks
from ..core.evaluation.problem import Problem
from ..core.evaluation.regions import Box
from ..core.options import RunOptions
from ..core.points import Point, Step
from ..core.records import Result
from ..core.stopping.newton_step import SMALL
from ..search.line import LineSearch
from ..search.wolfe import StrongWolfe
from .parts import batch_pairs, torch_checkpoint
from .parts.batches import MOMENTUM, BatchMethod
from .parts.bounds import Bounded, affordable_history, bounded_direction
from .parts.compact import FLOAT64_STATE, LBFGSMemory, PairHistory
from .parts.quasi_newton import QuasiNewton

if TYPE_CHECKING:
    from torch.optim.optimizer import ParamsT
    from typing_extensions import Unpack

DEFAULT_SEARCH = StrongWolfe()


class LBFGS(Bounded, QuasiNewton, BatchMethod, torch.optim.LBFGS):
    """L-BFGS: step along ``-H g``, with ``H`` the BFGS update of ``(y's / y'y) I`` by recent pairs.

    The arguments up to ``line_search_fn`` are those of ``torch.optim.LBFGS``. This is a subclass
    of it, and loads its checkpoints.

    Args:
        params: the parameters, or groups of them. Groups may differ in ``bounds``.
        lr: multiplies the first trial step of the run. With no line search it multiplies every step.
        max_iter: iterations in one ``step``.
        max_eval: closure calls in one ``step``. ``None`` sets no limit.
        tolerance_grad: stop when the largest (projected) gradient entry is at most this.
        tolerance_change: stop when the largest change in a parameter, or the change in the
            loss, is at most this.
        history_size: the pairs kept. Each takes two vectors. Fewer are kept while over 4,096 bounds
            are active.
        line_search_fn: ``"strong_wolfe"``, or ``None`` for fixed steps.
        line_search: a search to use in place of ``line_search_fn``.
        bounds: ``(low, high)``. Each is ``None``, a number, a tensor that broadcasts to every
            parameter, or a vector of all entries. SciPy's forms work too: an object with ``lb`` and
            ``ub``, or a pair for each unknown. Two pairs of numbers are always ``(low, high)``. A start
            outside the bounds is moved inside, and the closure is never called outside.
        **options: the other keywords that ``Optimizer`` describes: ``stop``, ``maximize``,
            ``callbacks``, ``process_group``, ``replay_random``, ``max_step``, ``recover_from``
            and ``weight_decay``.

    References:
        Liu and Nocedal, On the limited memory BFGS method for large scale optimization (1989). Byrd,
        Nocedal and Schnabel, Representations of quasi-Newton matrices and their use in limited memory
        methods (1994).

    Examples:
        >>> import torch, torchopt_ls as tls
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = tls.LBFGS([x], bounds=(None, 1.0))
        >>> loss_at_entry = optimizer.step(lambda: (x - 3).square().sum())
        >>> x.tolist()
        [1.0, 1.0]
    """

    memory: LBFGSMemory
    float64_state = FLOAT64_STATE
    tolerated_gain = 2.0  # its search is much the quicker on a physics-informed network with new points
    _cached: PairHistory | None = None
    _numel_cache = None  # for torch's own helpers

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
        bounds: Any = None,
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

    @property
    def _params(self) -> list[Tensor]:
        return self._parameters()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from ``state_dict()``, or from that of torch's LBFGS with its settings and history."""
        if torch_checkpoint.is_from_torch(state_dict):
            entry = torch_checkpoint.translate(state_dict, self._params, self.trainable() or self._params)
            state_dict = {
                **self.state_dict(),
                "state": {0: entry},
                "param_groups": state_dict["param_groups"],
            }
        super().load_state_dict(state_dict)

    def after_step(self, result: Result) -> None:
        """Count as torch does, since clients such as DeepXDE read ``n_iter`` to tell when to stop.

        A step that finds no iterate counts as one iteration. torch counts none if the gradient
        meets its tolerance at entry; here the first such step does count, so that they do stop.
        """
        state, tolerance = self.global_state, self.options["tolerance_grad"] or 0.0
        state.setdefault("prev_loss", result.loss)
        settled = result.grad_norm <= tolerance and not state.get("moved")
        state["moved"] = result.iterations > 0
        if not result.iterations and not settled and self.options["max_iter"]:
            state.update(
                {"n_iter": state["n_iter"] + 1, "idle": state.get("idle", 0) + 1, "prev_loss": result.loss}
            )

    def update(self, problem: Problem, step: Step) -> None:
        if not math.isnan(step.start.loss):
            self.global_state["prev_loss"] = -step.start.loss if problem.spec.maximize else step.start.loss
        super().update(problem, step)

    def direction(self, problem: Problem, point: Point) -> Tensor | None:
        box = problem.region
        if isinstance(box, Box) and (most_pairs := affordable_history(box, point)):
            if self._history().count > 2 * most_pairs:  # a ring cannot shrink
                self.restart()
            self.memory["most_pairs"] = min(most_pairs, self.memory.get("most_pairs", most_pairs))
        history = self._history()
        memory = history.memory
        if not history.count:
            return None
        if memory["products_at"] != point.fingerprint:  # the closure changed, or a pair was skipped
            history.look_at(point.gradient)
            memory["products_at"] = point.fingerprint
        if isinstance(box, Box):
            return bounded_direction(history, box, point)
        return history.descent(point.gradient)

    def learn(self, problem: Problem, step: Step) -> bool:
        history = self._history()
        if history.count and history.memory["products_at"] != step.start.fingerprint:
            history.look_at(step.start.gradient)
        history.add(step)
        history.memory["products_at"] = step.end.fingerprint
        return True

    def batch_momentum(self) -> float:
        return MOMENTUM * batch_pairs.momentum_share(self.memory)

    def batch_direction(self, gradient: Tensor, sizes: Tensor) -> Tensor:
        return batch_pairs.direction(gradient, sizes, self._history(), self.memory)

    def learn_on_batch(self, problem: Problem, step: Step, sizes: Tensor) -> None:
        if 0 < step.length < math.inf:
            self.memory["products_at"] = None  # they are those of the average gradient, or of none
            self.update(problem, batch_pairs.damped(step, sizes, self._history(), self.memory))

    def lend_pairs(self, problem: Problem) -> int:
        if problem.vector.size <= SMALL:
            return 0
        self.global_state["memory"].clear()
        self._cached = None
        return min(self.options["history_size"], self.accepted_iterates)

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

    def _history(self) -> PairHistory:
        size = self.options["history_size"]
        size = min(size, self.memory.get("most_pairs", size))
        if self._cached is None or not self._cached.is_for(self.memory, size):
            self._cached = PairHistory(self.memory, size)
        return self._cached
