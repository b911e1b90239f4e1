"""The collective operations that keep several processes in step.

Each begins with a roll call, a small exchange of one fixed shape. A rank that has raised answers
the next roll call with its error, whatever the others were about to do, and so they raise too.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from .lockstep import local, lockstep

# Answers to a roll call.
PRESENT, FLAGGED, RECOVERABLE, FAILED = range(4)


class RankError(RuntimeError):
    """Another rank raised. If ``recoverable``, it was at a trial point, and is in its ``recover_from``."""

    recoverable = False


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def is_first_rank() -> bool:
    return world_size() == 1 or dist.get_rank() == 0


class Ranks:
    """A process group, or with ``None`` this process alone."""

    def __init__(self, group: Any = None) -> None:
        if group is not None and not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise TypeError(
                "process_group must be a torch.distributed group that holds this rank, such as "
                f"torch.distributed.group.WORLD, got {group!r}"
            )
        self.group = group
        self.size = 1 if group is None else dist.get_world_size(group)
        self.rank = 0 if group is None else dist.get_rank(group)

    def sum(self, tensor: Tensor) -> Tensor:
        if self.size > 1:
            self.roll_call()
            total = tensor.to(self._device(tensor.device), copy=True, memory_format=torch.contiguous_format)
            dist.all_reduce(total, group=self.group)
            return total.to(tensor.device)
        return tensor

    def sum_array(self, array: np.ndarray) -> np.ndarray:
        return array if self.size == 1 else self.sum(torch.from_numpy(array)).numpy()

    def sum_all(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        """Sum several tensors in one all-reduce."""
        if self.size == 1:
            return tensors
        total = self.sum(torch.cat([tensor.reshape(-1) for tensor in tensors]))
        pieces = total.split([tensor.numel() for tensor in tensors])
        return tuple(p.view(t.shape).to(t.dtype) for p, t in zip(pieces, tensors, strict=True))

    def mean(self, tensor: Tensor) -> Tensor:
        return self.sum(tensor) / self.size if self.size > 1 else tensor

    def stack(self, tensor: Tensor) -> Tensor:
        """Every rank's tensor, along a new first dimension."""
        slots = tensor.new_zeros((self.size, *tensor.shape))
        slots[self.rank] = tensor
        return self.sum(slots)

    def any(self, flag: bool) -> bool:
        return flag if self.size == 1 else FLAGGED in self.roll_call(FLAGGED if flag else PRESENT)

    def first(self, tensor: Tensor) -> Tensor:
        """The first rank's ``tensor``."""
        if self.size == 1:
            return tensor
        self.roll_call()
        shared = tensor.detach().to(
            self._device(tensor.device), copy=True, memory_format=torch.contiguous_format
        )
        dist.broadcast(shared, group=self.group, group_src=0)
        return shared.to(tensor.device)

    def first_values(self, *values: float) -> Sequence[float]:
        """The first rank's ``values``, for numbers that were not read from a tensor."""
        if self.size == 1:
            return values
        with local():
            return self.first(torch.tensor(values, dtype=torch.float64, device="cpu")).tolist()

    def first_object(self, value: Any) -> Any:
        """The first rank's ``value``, which must pickle."""
        values = [value]
        if self.size > 1:
            self.roll_call()
            with local():
                dist.broadcast_object_list(values, group=self.group, group_src=0)
        return values[0]

    def gather(self, value: Any) -> list[Any]:
        if self.size > 1:
            self.roll_call()
        return self._gather(value)

    def lockstep(self) -> contextlib.AbstractContextManager[None]:
        """Within this, every value read from a tensor is the first rank's."""
        return contextlib.nullcontext() if self.size == 1 else lockstep(self.first)

    def together(self) -> contextlib.AbstractContextManager[None]:
        """If any rank raises within this, all do."""
        return contextlib.nullcontext() if self.size == 1 else self._together()

    def roll_call(self, answer: int = PRESENT, error: BaseException | None = None) -> list[int]:
        """Every rank's answer. Raises ``RankError`` if another's is worse than this one's own."""
        with local():
            own = torch.tensor([answer], device=self._device(torch.device("cpu")))
            slots = [torch.empty_like(own) for _ in range(self.size)]
            dist.all_gather(slots, own, self.group)
            answers = torch.cat(slots).tolist()
        if max(answers) < RECOVERABLE:
            return answers
        texts, culprit = self._gather(f"{type(error).__name__}: {error}"), answers.index(max(answers))
        if answer < max(answers):
            failure = RankError(f"Rank {culprit} raised {texts[culprit]}")
            failure.recoverable = max(answers) == RECOVERABLE
            raise failure from error
        return answers

    def announce(self, error: BaseException, recoverable: bool = False) -> None:
        """Tell the other ranks of this one's exception, unless they know."""
        if self.size > 1 and not isinstance(error, RankError) and not vars(error).get("announced"):
            vars(error)["announced"] = True
            self.roll_call(RECOVERABLE if recoverable else FAILED, error)

    def before_backward(self, parameters: Sequence[Tensor]) -> contextlib.AbstractContextManager[None]:
        """Around a closure: one roll call, as its first gradient arrives or else at its end.

        DistributedDataParallel reduces within the backward pass, where it would wait for a rank
        whose forward pass has raised.
        """
        return contextlib.nullcontext() if self.size == 1 else self._before_backward(parameters)

    @contextlib.contextmanager
    def _before_backward(self, parameters: Sequence[Tensor]) -> Iterator[None]:
        done: list[Any] = []

        def once(*_: Any) -> None:
            if not done:
                done.append(True)
                self.roll_call()

        hooks = [parameter.register_hook(once) for parameter in parameters if parameter.requires_grad]
        try:
            yield
        finally:
            for hook in hooks:
                hook.remove()
        once()

    @contextlib.contextmanager
    def _together(self) -> Iterator[None]:
        try:
            yield
        except (Exception, KeyboardInterrupt) as error:
            with contextlib.suppress(RuntimeError):  # the group itself may be what failed
                self.announce(error)
            raise
        self.roll_call()

    def _gather(self, value: Any) -> list[Any]:
        values = [value] * self.size
        if self.size > 1:
            with local():
                dist.all_gather_object(values, value, group=self.group)
        return values

    def _device(self, wanted: torch.device) -> torch.device:
        """NCCL moves only tensors on the current GPU."""
        # `get_backend` says "undefined" if none was named. This gives a list, such as "cpu:gloo,cuda:nccl".
        if wanted.type == "cpu" and "cpu:" not in dist.get_backend_config(self.group):
            return torch.device("cuda", torch.cuda.current_device())
        return wanted

    def __deepcopy__(self, memo: dict[int, Any]) -> Ranks:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        if self.group is None:
            return Ranks, ()
        if self.group is not dist.group.WORLD:
            raise TypeError("a process_group other than WORLD cannot be pickled: save state_dict()")
        return _world, ()


def _world() -> Ranks:
    return Ranks(dist.group.WORLD if world_size() > 1 else None)
