"""The base class: torch's optimiser interface on top of the driver."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, cast

import torch
from torch import Tensor

from . import checkpoint, checks, groups
from .agreement import follow_first_rank
from .callbacks import Callback, CallbackList, RunInfo, as_callbacks
from .criteria import AnyOf, Criterion, from_tolerances
from .driver import Driver
from .evaluation.closure import MISSING_CLOSURE, Closure, ClosureContext
from .evaluation.problem import GradientByHand, Problem
from .evaluation.regions import Region
from .evaluation.scales import Scales
from .evaluation.spec import ProblemSpec
from .objective import Objective
from .points import Point, Step
from .progress import ProgressBar
from .ranks import Ranks, world_size
from .records import ConvergenceWarning, Result, Status, Stop, depth_of_caller, warn_unless_converged
from .state import RunState
from .stopping.verdict import Restart, verdict
from .vector import FlatVector, check_parameter
from .wrappers import untraced, without_defaults

if TYPE_CHECKING:
    from torch.optim.optimizer import ParamsT


class Optimizer(torch.optim.Optimizer):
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
            number generators, so that dropout draws the same masks.
        max_step: the most by which a trial may change any parameter from the last accepted point.
        recover_from: exception types. If the closure raises one at a trial point, the step is
            shortened, as it is for a NaN loss. At the starting point the exception reaches the caller.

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
    group_options: ClassVar[tuple[str, ...]] = ("lr",)  # those that groups may differ in
    later_options: ClassVar[tuple[str, ...]] = ("max_step",)  # those that a pickle may lack
    float64_state: ClassVar[tuple[str, ...]] = ()  # memory that keeps its dtype when loaded
    recover_from: tuple[type[Exception], ...] = ()
    follows_objective = True  # whether `maximize` was left out
    _global_state: RunState | None = None
    _placed: tuple[torch.device, torch.dtype] | None = None  # where the state is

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
        own = {**common, **defaults}
        self.common_options = [name for name in own if name not in self.group_options]
        torch.optim.Optimizer.__init__(self, params, own)  # not `super`, which for LBFGS is torch's LBFGS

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

    def check_claim(self, problem: Problem, point: Point, claim: Stop) -> Stop | Step | Restart:
        """The verdict on a point from which the method gets no further."""
        return verdict(problem, point, claim)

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

    def after_step(self, result: Result) -> None:
        """Bring the state up to date at the end of a ``step``."""

    def check_size(self, vector: FlatVector) -> None:
        """Refuse a problem that is too large for the method."""

    def step_without_closure(self, vector: FlatVector) -> None:
        """Move by the gradient already in ``.grad``, where the method can."""
        raise ValueError(MISSING_CLOSURE.format(name=type(self).__name__))

    # What a method may use.

    @property
    def options(self) -> dict[str, Any]:
        return self.param_groups[0]

    @property
    def global_state(self) -> RunState:
        """All state, under the first parameter and with the counters' names as in torch's LBFGS."""
        if self._global_state is None:
            entry = self.state[self._parameters()[0]]
            if not entry:
                entry.update(n_iter=0, func_evals=0, resets=0, skipped=0, last_length=0.0)
                entry.update(layout=[], seen={}, memory={})
            self._global_state = cast(RunState, entry)
        return self._global_state

    @property
    def accepted_iterates(self) -> int:
        """Accepted iterates so far. ``n_iter`` may also count steps that found none."""
        state = self.global_state
        return state["n_iter"] - state.get("idle", 0)

    @property
    def memory(self) -> Any:
        """What the method has learnt: a dictionary of tensors and plain values, cleared by a restart."""
        return (self._global_state or self.global_state)["memory"]

    def trainable(self) -> list[Tensor]:
        """The parameters that require a gradient, and those whose ``.grad`` the closure sets by hand."""
        parameters = self._parameters()
        by_hand = self.state.get(parameters[0], {}).get("by_hand", ()) if parameters else ()
        return [
            p for index, p in enumerate(parameters) if (p.requires_grad or index in by_hand) and p.numel()
        ]

    def settings(self) -> dict[str, Any]:
        """The settings, for a report."""
        listed = {name: self.options[name] for name in self.defaults if name != "differentiable"}
        return {**listed, "stop": self.stop}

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
            with torch.no_grad(), self.ranks.together(), self.ranks.lockstep():
                return self.step_without_closure(self.flat_vector())
        options = self.options
        problem, result = self._run(
            closure, options["max_iter"], options["max_eval"], self.callbacks, whole=False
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
        return untraced(Optimizer._run)(
            self, closure, iterations, calls, [*self.callbacks, *callbacks], whole=True
        )[1]

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. What the method had learnt about the shorter vector is dropped."""
        super().add_param_group(param_group)
        try:
            self.check_group(self.param_groups[-1])
            groups.require_agreement(self.param_groups, self.common_options)
            if trainable := self.trainable():
                self.check_size(FlatVector(trainable))
        except Exception:
            self.param_groups.pop()
            raise

    def check_group(self, group: dict[str, Any]) -> None:
        """Validate a new group's settings, and make them plain values."""
        group["lr"] = checks.number("lr", group["lr"])
        for parameter in group["params"]:
            check_parameter(parameter)

    def state_dict(self) -> dict[str, Any]:
        """A copy of the state, in tensors and plain values, with a format version."""
        return checkpoint.export(super().state_dict(), self._stored_name(), self.param_groups)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from ``state_dict()``. One of another method or shape is refused."""
        checkpoint.validate(state_dict, self._stored_name(), self.param_groups)
        vector = FlatVector(self.trainable() or self._parameters())
        # torch would cast all state to the first parameter's dtype, so it gets the groups alone.
        state = checkpoint.convert(state_dict["state"], vector.device, vector.dtype, self.float64_state)
        stored = state_dict["param_groups"]
        if len(stored) == len(self.param_groups):  # a setting that was not stored keeps its value
            stored = [{**own, **group} for own, group in zip(self.param_groups, stored, strict=True)]
        super().load_state_dict({"state": {}, "param_groups": stored})
        self._global_state = None
        for entry in state.values():
            self.global_state.update(entry)

    def __getstate__(self) -> dict[str, Any]:
        # torch keeps only its own three fields. A scheduler's wrapper of `step` must not follow.
        return {k: v for k, v in vars(self).items() if not k.startswith("_") and k != "step"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for settings in (self.defaults, *self.param_groups):
            for name in self.later_options:
                settings.setdefault(name, None)

    def _stored_name(self) -> str:
        """The library's class behind a user's subclass or a framework's wrapper."""
        own = (c for c in type(self).__mro__ if c.__module__.startswith("torchopt_ls.optim."))
        return next(own, type(self)).__name__

    def _parameters(self) -> list[Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]

    def flat_vector(self) -> FlatVector:
        """The parameters as they now are: they may have been frozen, moved or cast since."""
        groups.require_agreement(self.param_groups, self.common_options)
        vector = FlatVector(self.trainable() or self._parameters())
        for parameter in vector.parameters:
            check_parameter(parameter, optimised=True)
        self.check_size(vector)
        self._global_state = None  # frameworks may have replaced or cleared `state`
        active, state = set(vector.parameters), self.global_state
        layout = [p.numel() if p in active else 0 for p in self._parameters()]
        if layout != state["layout"]:
            state.update({"layout": layout, "seen": {}, "memory": {}, "units": None})
            state.pop("clamps", None)
            state.pop("edits", None)
            state.pop("unchecked_from", None)
        if self._placed != (vector.device, vector.dtype):
            state.update(checkpoint.convert(state, vector.device, vector.dtype, self.float64_state))
            self._placed = vector.device, vector.dtype
        vector.units = state.get("units")
        return vector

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
        context = ClosureContext(vector.device, options["replay_random"])
        wants_maximum = isinstance(closure, Objective) and closure.maximize
        spec = ProblemSpec(
            vector,
            closure,
            context,
            region=region,
            ranks=self.ranks,
            scales=scales,
            maximize=options["maximize"] or (self.follows_objective and wants_maximum),
            max_eval=max_eval,
            max_step=options["max_step"],
            recover_from=self.recover_from,
            stepwise=stepwise,
            frozen=[
                p for p, size in zip(self._parameters(), self.global_state["layout"], strict=True) if not size
            ],
        )
        return self.problem_type(spec)

    def _run(
        self,
        closure: Closure,
        max_iter: float,
        max_eval: float | None,
        callbacks: Sequence[Callback],
        whole: bool,
    ) -> tuple[Problem, Result]:
        def describe() -> RunInfo:
            named = self._named_parameters(closure if isinstance(closure, Objective) else None)
            return RunInfo(type(self).__name__, self.settings(), named, closure, whole)

        with self.ranks.together():
            problem = self.problem(closure, max_eval, stepwise=not whole)
            if self.ranks.size > 1:
                settings = {**self.settings(), "max_iter": max_iter, "max_eval": max_eval}
                if follow_first_rank(
                    self.ranks, {**settings, "method": self._stored_name()}, self.global_state
                ):
                    self._placed = None
                problem = self.problem(closure, max_eval, stepwise=not whole)
            with CallbackList(callbacks, describe) as callback_list:
                try:
                    result = self._drive(problem, callback_list, max_iter)
                except GradientByHand as found:
                    self._enlist([*problem.vector.parameters, *found.parameters])
                    problem = self.problem(closure, max_eval, stepwise=not whole)
                    result = self._drive(problem, callback_list, max_iter)
                self.result = callback_list.result = result
        return problem, result

    def _drive(self, problem: Problem, callback_list: CallbackList, max_iter: float) -> Result:
        options = self.options
        criterion = from_tolerances(self.stop, options["tolerance_grad"], options["tolerance_change"])
        with problem.spec.context.of_optimizer():
            with self.ranks.lockstep():
                result = Driver(self, problem, criterion, callback_list, max_iter).run()
            if problem.spec.stepwise or problem.objective is None:
                return result
            result = _with_diagnosis(result, problem.objective, self.ranks)
            problem.objective.finished(result)
            return result

    def _enlist(self, parameters: list[Tensor]) -> None:
        """Optimise these, whether or not they require a gradient."""
        chosen = {parameter for parameter in parameters if not parameter.requires_grad}
        self.global_state["by_hand"] = [index for index, p in enumerate(self._parameters()) if p in chosen]

    def _named_parameters(self, objective: Objective | None) -> dict[str, Tensor]:
        names: dict[Tensor, str] = {p: name for name, p in objective.named_parameters()} if objective else {}
        for group in self.param_groups:
            names.update(zip(group["params"], group.get("param_names", ()), strict=False))
        return {names.get(p, str(index)): p for index, p in enumerate(self._parameters())}

    def warn_once(self, topic: str, message: str, category: type[Warning]) -> None:
        if topic not in self.warned:
            self.warned.add(topic)
            warnings.warn(message, category, stacklevel=depth_of_caller())


def _with_diagnosis(result: Result, objective: Objective, ranks: Ranks) -> Result:
    interrupted = result.status in (Status.STOPPED, Status.NON_FINITE)
    reason = None if interrupted else objective.why_unbounded()
    reason = ranks.gather(reason)[0]
    return result if reason is None else replace(result, status=Status.UNBOUNDED, message=reason)
