"""The part of an optimiser that keeps its parameter groups and its state, and stores them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar, cast

import torch
from torch import Tensor

from . import checkpoint, checks, groups
from .agreement import follow_first_rank
from .ranks import Ranks
from .state import RunState
from .vector import FlatVector, check_parameter

if TYPE_CHECKING:
    from torch.optim.optimizer import ParamsT


class StatefulOptimizer(torch.optim.Optimizer):
    """torch's optimiser, with one entry of state for the vector of all parameters."""

    group_options: ClassVar[tuple[str, ...]] = ("lr",)  # those that groups may differ in, beside the decay
    later_options: ClassVar[dict[str, Any]] = {"max_step": None}  # those that a pickle may lack
    float64_state: ClassVar[tuple[str, ...]] = ()  # memory that keeps its dtype when loaded
    _global_state: RunState | None = None
    _placed: tuple[torch.device, torch.dtype] | None = None  # where the state is

    def __init__(self, params: ParamsT, defaults: dict[str, Any]) -> None:
        self.common_options = [name for name in defaults if name not in (*self.group_options, "weight_decay")]
        torch.optim.Optimizer.__init__(self, params, defaults)  # not `super`, which may be torch's LBFGS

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

    def enlist(self, parameters: list[Tensor]) -> None:
        """Optimise these, whether or not they require a gradient."""
        chosen = {parameter for parameter in parameters if not parameter.requires_grad}
        self.global_state["by_hand"] = [index for index, p in enumerate(self._parameters()) if p in chosen]

    def check_size(self, vector: FlatVector) -> None:
        """Refuse a problem that is too large for the method."""

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. What the method had learnt about the shorter vector is dropped."""
        super().add_param_group(param_group)
        try:
            self.check_group(self.param_groups[-1])
            groups.require_agreement(self.param_groups, self.common_options)
            if trainable := self.trainable():
                self.check_size(FlatVector(trainable))
            groups.warn_of_unknown_settings(self.param_groups, self.defaults, type(self).__name__)
        except Exception:
            self.param_groups.pop()
            raise

    def check_group(self, group: dict[str, Any]) -> None:
        """Validate a new group's settings, and make them plain values."""
        group["lr"] = checks.number("lr", group["lr"])
        group["weight_decay"] = checks.number("weight_decay", group["weight_decay"] or 0.0)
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
        return checkpoint.pickled_fields(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for settings in (self.defaults, *self.param_groups):
            settings["weight_decay"] = settings.get("weight_decay") or 0.0
            for name, default in self.later_options.items():
                settings.setdefault(name, default)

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
        checkpoint.split_history(state)
        layout = [p.numel() if p in active else 0 for p in self._parameters()]
        if layout != state["layout"]:
            state.update({"layout": layout, "seen": {}, "memory": {}, "units": None})
            state.pop("clamps", None)
            state.pop("edits", None)
            state.pop("unchecked_from", None)
            state["loop"] = {"had_rule": state.get("loop", {}).get("by_rule", False)}
        if self._placed != (vector.device, vector.dtype):
            state.update(checkpoint.convert(state, vector.device, vector.dtype, self.float64_state))
            self._placed = vector.device, vector.dtype
        vector.units = state.get("units")
        return vector

    def follow_first_rank(self, ranks: Ranks, settings: dict[str, Any]) -> None:
        """Require the same ``settings`` on all ranks, and take the first one's state."""
        if follow_first_rank(ranks, {**settings, "method": self._stored_name()}, self.global_state):
            self._placed = None
