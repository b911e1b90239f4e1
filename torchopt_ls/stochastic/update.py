"""One update of the parameters, which can be lengthened, shortened or undone."""

from __future__ import annotations

import torch
from torch import Tensor


class Update:
    """Copies the parameters. They are then to be updated at ``rate``, by a change in proportion to it."""

    def __init__(self, parameters: list[Tensor], rate: float) -> None:
        self.parameters = parameters
        self.origins = [parameter.clone() for parameter in parameters]
        self.rate = rate

    def rescale(self, rate: float) -> None:
        """Put the parameters where an update at ``rate`` would have. After 0 there is no way back."""
        if rate == self.rate:
            return
        for parameter, origin in zip(self.parameters, self.origins, strict=True):
            if rate:
                parameter.sub_(origin).mul_(rate / self.rate).add_(origin)
            else:
                parameter.copy_(origin)
        self.rate = rate

    def rate_for(self, share: float) -> float:
        """The rate at which the largest change is ``share`` of the largest parameter, or of 1 at least."""
        changes, sizes = [], []
        for parameter, origin in zip(self.parameters, self.origins, strict=True):
            changes.append(largest_entry([parameter.sub_(origin)]))  # in place, to need no second copy
            parameter.add_(origin)
            sizes.append(origin)
        change, size = largest_entry(changes).item(), largest_entry(sizes).item()
        return self.rate * share * max(size, 1.0) / change if change > 0 else 0.0


def largest_entry(tensors: list[Tensor]) -> Tensor:
    """The largest absolute value in any of the tensors, or NaN if one holds that."""
    extremes: list[Tensor] = []
    for tensor in tensors:
        values = tensor.coalesce().values() if tensor.is_sparse else tensor
        if values.is_complex():
            values = torch.view_as_real(values.resolve_conj())
        if values.numel():
            extremes += values.aminmax()
    if not extremes:
        return torch.zeros((), device=tensors[0].device)
    if len({tensor.device for tensor in tensors}) > 1:
        extremes = [extreme.to(tensors[0].device) for extreme in extremes]
    return torch.stack(extremes).abs().max()
