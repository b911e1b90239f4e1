"""The few collective operations that keep several processes in step."""

from __future__ import annotations

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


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
            tensor = tensor.clone(memory_format=torch.contiguous_format)
            dist.all_reduce(tensor, group=self.group)
        return tensor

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

    def any(self, flag: bool, device: torch.device) -> bool:
        if self.size == 1:
            return flag
        return bool(self.sum(torch.tensor([float(flag)], device=device)).item())

    def gather(self, value: Any) -> list[Any]:
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value, group=self.group)
        return values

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
