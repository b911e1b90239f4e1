"""A torch optimiser whose learning rate is found by looking along its updates."""

from __future__ import annotations

import math
import time
import warnings
import weakref
from collections.abc import Iterable
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..core import checkpoint, checks, groups
from ..core.callbacks import Callback, CallbackList, RunInfo, TrainingStep, as_callbacks
from ..core.evaluation.closure import MISSING_CLOSURE, Closure
from ..core.objective import Objective
from ..core.records import ON_BATCHES, ConvergenceWarning, Iteration, Result, Status, depth_of_caller
from ..core.vector import check_parameter
from ..core.wrappers import untraced, without_defaults
from . import inner
from .batch_loss import BatchLoss
from .first_search import first_search
from .replicas import Replicas
from .rule import StepRule
from .start import FIRST_MOVE
from .update import Update

if TYPE_CHECKING:
    from torch.optim.optimizer import ParamsT

# An `lr` this small was probably meant as a learning rate. It is skorch's default.
SUSPECT_LR = 0.01
SKIPPED = "step() was skipped: the loss or its gradient is NaN or infinite on this batch."


class StochasticLineSearch(torch.optim.Optimizer):
    """Train on mini-batches with no learning rate.

    A torch optimiser makes every update. On one step in 8 to 16 the closure is called twice more, on the
    same batch and with the same random draws, further along the update. The slope and curvature that
    this shows are averaged over many batches, and the rate is kept at a share of their ratio.

    Args:
        params: the parameters, or groups of them.
        lr: multiplies the rate that was found. Leave it at 1, and let a scheduler decay it. In groups it
            gives their ratios.
        optimizer_class: a torch optimiser that steps from ``.grad``, by a change in proportion to its ``lr``.
        callbacks: functions that are called with an ``Iteration`` after each step. Its ``loss`` and
            ``grad_norm`` are those at entry.
        process_group: a ``torch.distributed`` group. The loss and gradient are averaged over its ranks,
            and all keep the same rate. Left out: that of the model's ``DistributedDataParallel``, if any.
        **settings: the arguments of ``optimizer_class``, such as ``weight_decay`` or ``momentum``.

    Attributes:
        result: the ``Result`` of the latest ``step``.
        callbacks: the list of callbacks, which may be changed between steps.

    Examples:
        >>> import torch, torchopt_ls as tls
        >>> model = torch.nn.Linear(3, 1)
        >>> optimizer = tls.StochasticLineSearch(model.parameters(), weight_decay=0.0)
        >>> for X in torch.randn(300, 16, 3):
        ...     loss = optimizer.step(lambda: (model(X) - X.sum(dim=1, keepdim=True)).square().mean())
        >>> loss.item() < 1e-3
        True
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        optimizer_class: type[torch.optim.Optimizer] = torch.optim.AdamW,
        *,
        callbacks: Callback | Iterable[Callback] = (),
        process_group: Any = None,
        **settings: Any,
    ) -> None:
        self.callbacks = as_callbacks(callbacks)
        self.replicas = Replicas(process_group)
        self.rule = StepRule()
        self.result: Result | None = None
        self.evaluations = 0
        self.seconds = 0.0
        self._used_gradients: list[weakref.ref[Tensor]] = []
        self.inner = inner.build(optimizer_class, params, checks.number("lr", lr), settings)
        # The two optimisers share their groups and state, so that schedulers and frameworks reach both.
        built_state = self.inner.state
        super().__init__(self.inner.param_groups, self.inner.defaults)
        self.state.update(built_state)
        if 0 < (largest := max(group["lr"] for group in self.param_groups)) <= SUSPECT_LR:
            message = (
                f"lr={largest:g} multiplies the rate that StochasticLineSearch finds. It should be near 1."
            )
            warnings.warn(message, UserWarning, stacklevel=depth_of_caller())

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. They are trained at the present rate, times their group's ``lr``."""
        self._linked().add_param_group(param_group)
        try:
            group = self.param_groups[-1]
            group["lr"] = checks.number("lr", group["lr"])
            for parameter in group["params"]:
                check_parameter(parameter)
            groups.require_agreement(self.param_groups, {"maximize"} & group.keys())
            groups.warn_of_unknown_settings(self.param_groups, self.defaults, type(self.inner).__name__)
        except Exception:
            self.param_groups.pop()
            raise

    def step(self, closure: Closure | None = None) -> Any:
        """Make one update. Returns the loss at entry, as torch does.

        Args:
            closure: returns the batch's loss, with or without calling ``backward()``.
        """
        return untraced(StochasticLineSearch._step)(self, closure)

    step.__signature__ = without_defaults(step)  # type: ignore[attr-defined]

    def _step(self, closure: Closure | None) -> Any:
        if not callable(closure):
            raise ValueError(MISSING_CLOSURE.format(name=type(self).__name__))
        if isinstance(closure, Objective) and closure.maximize and self._sign > 0:
            raise ValueError(f"{type(closure).__name__} is to be maximised: pass maximize=True")
        clock = time.perf_counter()
        batch = BatchLoss(closure, self._parameters(), self.replicas)
        with (
            self.replicas.ranks.together(),
            CallbackList(self.callbacks, lambda: self._describe(closure)) as callbacks,
        ):
            self._clear_used_gradients()
            try:
                with batch.context.of_optimizer():
                    batch.enter(trial_expected=self.rule.steps + 1 >= self.rule.next_trial)
                    finite = math.isfinite(batch.loss) and math.isfinite(batch.grad_norm)
                    rate = self._advance(batch) if finite else 0.0
            finally:
                self._used_gradients = [weakref.ref(p.grad) for p in batch.parameters if p.grad is not None]
            self.seconds += time.perf_counter() - clock
            if finite:
                self.evaluations += batch.calls
                status, message = self._notify(callbacks, batch, rate)
            else:
                status, message = Status.NON_FINITE, SKIPPED
                _warn(SKIPPED)
            self.result = Result(status, message, batch.loss, batch.grad_norm, int(finite), batch.calls)
            callbacks.result = self.result
            loss = batch.loss if finite else math.nan
            callbacks.after_step(TrainingStep(self.rule.steps, loss, rate, batch.calls, self._sign < 0, True))
        return batch.returned

    def _advance(self, batch: BatchLoss) -> float:
        """Update the parameters, with a trial if one is due. Returns the rate, after ``lr`` has scaled it."""
        # Work on a copy, so that an exception leaves the old rule.
        rule = replace(self.rule, momentum=inner.momentum(self.param_groups))
        rule.observe(self._sign * batch.loss)
        multiplier = inner.multiplier(self.param_groups)
        if rule.due and multiplier and batch.grad_norm:
            rate = self._update_with_trial(batch, rule, multiplier)
        else:
            rate = rule.rate
            inner.step_at(self._linked(), rate)
        self.rule = rule
        return rate * multiplier

    def _update_with_trial(self, batch: BatchLoss, rule: StepRule, multiplier: float) -> float:
        """The trial leaves ``multiplier`` out, so that a schedule does not change what it measures."""
        loss = self._sign * batch.loss
        # The first update gives only a direction. Even that of SGD must not be lost in rounding.
        rate = rule.rate or 1e-3 / min(100 * batch.grad_norm, 1.0)
        update = Update([parameter for parameter in batch.parameters if parameter.grad is not None], rate)

        def phi(rate: float) -> float:
            update.rescale(rate)
            return self._sign * batch.again()

        try:
            inner.step_at(self._linked(), rate / multiplier)
            with batch.trials():
                if rule.rate:
                    rate = rule.search(phi, loss)
                else:
                    eps = torch.finfo(batch.tensor.dtype).eps
                    rate = first_search(rule, phi, loss, update.rate_for(FIRST_MOVE), eps, _warn)
            update.rescale(rate * multiplier)
        except BaseException:
            update.rescale(0.0)
            raise
        return rate

    def _notify(self, callbacks: CallbackList, batch: BatchLoss, rate: float) -> tuple[Status, str]:
        wants_stop = False
        if self.callbacks:
            record = Iteration(
                iteration=self.rule.steps,
                loss=batch.loss,
                grad_norm=batch.grad_norm,
                step_size=rate,
                step_norm=math.nan,
                evaluations=self.evaluations,
                seconds=self.seconds,
                trials=batch.calls,
            )
            wants_stop = callbacks.notify(record)
        if self.replicas.ranks.any(wants_stop):
            return Status.STOPPED, "A callback asked to stop. Your loop must end itself."
        return Status.MAX_ITER, ON_BATCHES

    def zero_grad(self, set_to_none: bool = True) -> None:
        self._used_gradients = []
        super().zero_grad(set_to_none)

    def _clear_used_gradients(self) -> None:
        """Drop the gradients of the last step. Any others are being accumulated for this one."""
        used = {id(gradient()) for gradient in self._used_gradients}
        for parameter in self._parameters():
            if id(parameter.grad) in used:
                parameter.grad = None

    def state_dict(self) -> dict[str, Any]:
        """A copy of the inner optimiser's state and the step rule's, with a format version."""
        packed = {**super().state_dict(), "rule": asdict(self.rule), "evaluations": self.evaluations}
        return checkpoint.export(packed, self._stored_name, self.param_groups)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from ``state_dict()``. One of another ``optimizer_class`` or shape is refused."""
        checkpoint.validate(state_dict, self._stored_name, self.param_groups)
        rule, evaluations = StepRule(**state_dict["rule"]), state_dict["evaluations"]
        super().load_state_dict(checkpoint.map_tensors(state_dict, lambda _, tensor: tensor.clone()))
        self.rule, self.evaluations = rule, evaluations

    def __getstate__(self) -> dict[str, Any]:
        return checkpoint.pickled_fields(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._used_gradients = []
        self.inner.__setstate__({"state": self.state, "param_groups": self.param_groups})

    @property
    def _sign(self) -> float:
        return -1.0 if self.param_groups[0].get("maximize") else 1.0

    @property
    def _stored_name(self) -> str:
        return f"StochasticLineSearch over {type(self.inner).__name__}"

    def _parameters(self) -> list[Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]

    def _linked(self) -> torch.optim.Optimizer:
        """The inner optimiser, with this one's groups and state, which a framework may have replaced."""
        self.inner.param_groups, self.inner.state = self.param_groups, self.state
        return self.inner

    def _describe(self, closure: Closure) -> RunInfo:
        settings = {
            name: self.param_groups[0][name] for name in self.defaults if name in self.param_groups[0]
        }
        settings["optimizer_class"] = type(self.inner).__name__
        named = groups.named(self.param_groups, closure)
        return RunInfo(type(self).__name__, settings, named, closure, whole=False, converges=False)


def _warn(message: str) -> None:
    warnings.warn(message, ConvergenceWarning, stacklevel=depth_of_caller())
