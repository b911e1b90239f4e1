"""The base class: torch's optimiser interface on top of the driver."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

from . import checks, groups
from .agreement import outline
from .callbacks import Callback, as_callbacks
from .criteria import AnyOf, Criterion
from .evaluation.closure import MISSING_CLOSURE, Closure, ClosureContext
from .evaluation.journal import Unfinished
from .evaluation.problem import Problem
from .evaluation.regions import Region
from .evaluation.scales import Scales
from .evaluation.spec import ProblemSpec
from .evaluation.weight_decay import WeightDecay
from .objective import Objective
from .points import Point, Step
from .progress import ProgressBar
from .ranks import Ranks, world_size
from .records import ConvergenceWarning, Result, Status, Stop, depth_of_caller, warn_unless_converged
from .run import run, run_without_closure
from .stateful import StatefulOptimizer
from .stopping.verdict import Check, Restart, verdict
from .vector import FlatVector
from .wrappers import untraced, without_defaults

if TYPE_CHECKING:
    from torch.optim.optimizer import ParamsT


class Optimizer(StatefulOptimizer):
    """The base class of every optimiser here. It treats all parameters as one vector.

    Every optimiser takes the keywords below, from ``max_iter`` on.

    Args:
        params: the parameters to optimise, or dictionaries that define groups of them.
        defaults: a subclass's own settings.
        max_iter: the maximum number of iterations in one ``step``.
        max_eval: the maximum number of closure calls in one ``step``.
        tolerance_grad: stop when no entry of the gradient is larger than this.
        tolerance_change: stop when no parameter changes by more than this, or the loss does not.
        stop: a ``Criterion``, or a list of them of which one must hold. With no tolerance and no
            criterion, a run goes on until its estimated relative distance to the optimum is
            2e-12 (3e-6 in float32), or until rounding prevents further progress.
        maximize: look for a maximum. By default the optimiser minimises, unless it is given an
            objective whose own ``maximize`` is true.
        callbacks: functions that are called with an ``Iteration`` after each accepted step. One that
            returns ``True`` stops the run.
        process_group: a ``torch.distributed`` group. The loss and gradient are averaged over its
            ranks, and all ranks take the same steps.
        replay_random: start each closure call of a step from the same state of torch's random
            number generators, so that dropout draws the same masks. A ``step`` of one iteration
            with a line search does so unasked.
        max_step: the most by which a trial may change any parameter from the last accepted point.
        recover_from: exception types. If the closure raises one at a trial point, the step is
            shortened, as it is for a NaN loss. At the starting point the exception reaches the caller.
        weight_decay: adds ``weight_decay / 2`` times the squared parameters to the loss, as in torch's
            SGD. Groups may differ in it. ``result.loss`` includes it, and what ``step`` returns does not.

    Attributes:
        result: the ``Result`` of the latest ``step`` or ``solve``.
        callbacks: the list of callbacks, which may be changed between calls.

    Examples:
        >>> import torchopt_ls as tls
        >>> problem = tls.functions.Rosenbrock()
        >>> optimizer = tls.BFGS(problem.parameters(), max_iter=5, max_step=0.5)
        >>> loss_at_entry = optimizer.step(problem)
        >>> isinstance(optimizer, tls.Optimizer), optimizer.result.iterations
        (True, 5)
    """

    problem_type: ClassVar[type[Problem]] = Problem
    recover_from: tuple[type[Exception], ...] = ()
    follows_objective = True  # whether `maximize` was left out
    given_lr = 0.0  # the largest at construction
    # On batches, the search is kept until its gains on them are this many times the progress that lasts.
    tolerated_gain = 1.0

    def __init__(
        self,
        params: ParamsT,
        defaults: dict[str, Any],
        *,
        max_iter: int = 1,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        stop: Criterion | Sequence[Criterion] | None = None,
        maximize: bool | None = None,
        callbacks: Callback | Iterable[Callback] = (),
        process_group: Any = None,
        replay_random: bool = False,
        max_step: float | None = None,
        recover_from: type[Exception] | Iterable[type[Exception]] = (),
        weight_decay: float = 0.0,
    ) -> None:
        tolerances = {"tolerance_grad": tolerance_grad, "tolerance_change": tolerance_change}
        common = {
            "max_iter": checks.limit("max_iter", max_iter, least=0),
            "max_eval": None if max_eval is None else checks.limit("max_eval", max_eval),
            **{name: checks.tolerance(name, value) for name, value in tolerances.items()},
            "maximize": bool(maximize),
            "replay_random": bool(replay_random),
            "max_step": None
            if max_step in (None, math.inf)
            else checks.number("max_step", max_step, positive=True),
            "weight_decay": checks.number("weight_decay", weight_decay),
        }
        self.recover_from = checks.exception_types("recover_from", recover_from)
        if stop is not None and not isinstance(stop, Criterion):
            stop = AnyOf(*stop) if isinstance(stop, list | tuple) else AnyOf(stop)  # type: ignore[arg-type]
        self.stop, self.follows_objective = stop, maximize is None
        self.callbacks = as_callbacks(callbacks)
        self.ranks = Ranks(process_group)
        self.result: Result | None = None
        self.seconds = 0.0
        self.warned: set[str] = set()
        super().__init__(params, {**common, **defaults})
        self.given_lr = max(group["lr"] for group in self.param_groups)

    # What a method defines.

    def advance(self, problem: Problem, point: Point) -> Step | None:
        """Find the next iterate and learn from it. ``None`` means that no step was found."""
        raise NotImplementedError

    def restart(self) -> bool:
        """Forget what was learnt. Returns whether another try could now go differently."""
        learnt = bool(self.memory)
        self.memory.clear()
        self.global_state["resets"] += learnt
        return learnt

    def escape(self, problem: Problem, point: Point) -> Step | None:
        """A step away from a stationary point that is not a minimum."""
        return None

    def check_claim(self, problem: Problem, point: Point, claim: Stop, check: Check) -> Stop | Restart:
        """The verdict on a point from which the method gets no further."""
        return verdict(problem, point, claim, check)

    def after_detour(self) -> None:
        """The verdict has found a step of its own, and the run goes on from its end."""
        self.restart()

    def rescalable(self) -> bool:
        """Whether a run may go on in other units. The method must know the loss only through points."""
        return False

    def extras(self, problem: Problem, step: Step) -> dict[str, float]:
        """Figures for the iteration record. Called only if there is a callback."""
        return {"resets": self.global_state["resets"]}

    def region(self, vector: FlatVector, closure: Closure) -> Region:
        """The bounds or penalty that the method treats exactly."""
        if isinstance(closure, Objective) and closure.l1_weights():
            raise ValueError(
                f"{type(self).__name__} needs a smooth loss, but this objective has an l1 penalty. "
                "Use ProximalGradient, or fit."
            )
        return Region()

    def trains_on_batches(self) -> bool:
        """Whether ``advance_on_batch`` can take the place of ``advance``, with the present settings."""
        return False

    def advance_on_batch(self, problem: Problem, point: Point, multiplier: float) -> Step | None:
        """A step that does not fit its batch's noise, and that is scaled by a schedule's ``multiplier``."""
        raise NotImplementedError

    def has_fixed_steps(self) -> bool:
        """Whether the method takes its steps without comparing losses."""
        return False

    def lr_is_step(self) -> bool:
        """Whether ``lr`` sets or limits every step, so that a schedule needs no help."""
        return self.has_fixed_steps()

    def after_step(self, result: Result) -> None:
        """Bring the state up to date at the end of a ``step``."""

    def step_without_closure(self, vector: FlatVector) -> None:
        """Move by the gradient already in ``.grad``, where the method can."""
        raise ValueError(MISSING_CLOSURE.format(name=type(self).__name__))

    # What a method may use.

    def settings(self) -> dict[str, Any]:
        """The settings, for a report."""
        listed = {name: self.options[name] for name in self.defaults if name != "differentiable"}
        return {**listed, "stop": self.stop}

    def outline_settings(self) -> str:
        """Those that could have made a run fail. A method that finds its own units needs no ``lr``."""
        kept = {
            name: value
            for name, value in self.settings().items()
            if name not in ("lr", "max_iter", "max_eval")
        }
        rates = [] if self.rescalable() else [group["lr"] for group in self.param_groups]
        return outline([kept, rates])

    def problem(self, closure: Closure, max_eval: float | None, stepwise: bool = False) -> Problem:
        if not callable(closure):
            raise TypeError(MISSING_CLOSURE.format(name=type(self).__name__))
        if self.ranks.group is None and world_size() > 1:
            self.warn_once(
                "ranks",
                f"{world_size()} ranks are running, but {type(self).__name__} has no process_group, so "
                "they may decide differently and hang. Pass process_group=torch.distributed.group.WORLD.",
                UserWarning,
            )
        vector, options = self.flat_vector(), self.options
        region, scales = self.region(vector, closure), Scales(self.global_state["seen"])
        # Keeping NumPy's and Python's streams is slow, so it waits until the loss has been seen to change.
        changing = stepwise and self.global_state.get("loop", {}).get("changed", False)
        context = ClosureContext(vector.device, options["replay_random"], stepwise, beyond_torch=changing)
        wants_maximum = isinstance(closure, Objective) and closure.maximize
        spec = ProblemSpec(
            vector,
            closure,
            context,
            region=region,
            decay=self.weight_decay(vector),
            ranks=self.ranks,
            scales=scales,
            unfinished=Unfinished(**self.global_state["unfinished"]),
            maximize=options["maximize"] or (self.follows_objective and wants_maximum),
            max_eval=max_eval,
            max_step=options["max_step"],
            recover_from=self.recover_from,
            stepwise=stepwise,
            name_of=partial(groups.entry_at, self.param_groups, vector),
            frozen=[
                p for p, size in zip(self._parameters(), self.global_state["layout"], strict=True) if not size
            ],
        )
        return self.problem_type(spec)

    def multiplier(self) -> float:
        """The share of its highest value to which a schedule has set ``lr``, unless that is the step."""
        if self.lr_is_step():
            return 1.0
        state, lr = self.global_state, max(float(group["lr"]) for group in self.param_groups)
        scheduled = max(float(g.get("max_lr") or g.get("initial_lr") or 0.0) for g in self.param_groups)
        state["highest_lr"] = max(state.get("highest_lr", scheduled or self.given_lr), scheduled, lr)
        return lr / state["highest_lr"] if lr else 0.0

    def weight_decay(self, vector: FlatVector) -> WeightDecay | None:
        if not any(group["weight_decay"] for group in self.param_groups):
            return None
        return WeightDecay(vector, groups.for_each_entry(self.param_groups, vector, "weight_decay"))

    def warn_once(self, topic: str, message: str, category: type[Warning]) -> None:
        if topic not in self.warned:
            self.warned.add(topic)
            warnings.warn(message, category, stacklevel=depth_of_caller())

    # What a user calls.

    def step(self, closure: Closure | None = None) -> Any:
        """Take up to ``max_iter`` iterations. Returns the loss at entry, as torch does.

        Args:
            closure: returns the loss, with or without calling ``backward()``; or an objective.
        """
        return untraced(Optimizer._step)(self, closure)

    # Some libraries pass a closure only if the signature requires one, as that of torch's LBFGS does.
    step.__signature__ = without_defaults(step)  # type: ignore[attr-defined]

    def _step(self, closure: Closure | None) -> Any:
        if closure is None:
            return run_without_closure(self)
        options = self.options
        problem, result = run(
            self, closure, options["max_iter"], options["max_eval"], self.callbacks, whole=False
        )
        self.after_step(result)
        failed = result.status in (Status.LINE_SEARCH_FAILED, Status.NON_FINITE)
        starved = result.status is Status.MAX_EVAL and result.evaluations == 1 and math.isfinite(result.loss)
        if (failed or starved) and not result.iterations:
            self.warn_once("stuck", f"step() did not move. {result.message}", ConvergenceWarning)
        return problem.first_returned

    def solve(
        self, closure: Closure, max_iter: int = 10_000, max_eval: int | None = None, progress: bool = False
    ) -> Result:
        """Run to the end. Warns with ``ConvergenceWarning`` if that is not convergence.

        Args:
            closure: as for ``step``. It must compute the same function throughout.
            max_iter: the most iterations, in place of the limit for one ``step``.
            max_eval: the most closure calls, in place of the limit for one ``step``.
            progress: show a bar with the loss and gradient norm.
        """
        bar = [ProgressBar()] if progress else []
        return warn_unless_converged(self.solve_quietly(closure, max_iter, max_eval, bar))

    def solve_quietly(
        self, closure: Closure, max_iter: int, max_eval: int | None = None, callbacks: Sequence[Callback] = ()
    ) -> Result:
        """``solve`` for the library's own solvers, which report in their own way."""
        iterations = checks.limit("max_iter", max_iter, least=0)
        calls = None if max_eval is None else checks.limit("max_eval", max_eval)
        return untraced(run)(self, closure, iterations, calls, [*self.callbacks, *callbacks], whole=True)[1]
