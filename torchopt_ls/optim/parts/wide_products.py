"""Products of a few very long rows with a vector, which is most of L-BFGS's own work.

torch's matrix-vector product runs on one thread on many processors, and is then bound by that
thread's share of the memory bandwidth. A batched product over slices of the columns uses them all.
"""

from __future__ import annotations

import torch
from torch import Tensor

# Entries below which the rows are in cache, and one plain call is quicker.
LEAST_ENTRIES = 2**19


class WideMatrix:
    def __init__(self, rows: Tensor) -> None:
        self.rows, self.columns = rows, rows.T
        threads = torch.get_num_threads()
        sliced = rows.device.type == "cpu" and threads > 1 and rows.numel() >= LEAST_ENTRIES
        self.width = rows.shape[1] // threads if sliced else 0
        self.cut = self.width * threads  # the few columns past this are left over
        if self.width:
            self.slices = rows[:, : self.cut].unflatten(1, (threads, self.width)).transpose(0, 1)

    def times(self, vector: Tensor, out: Tensor) -> None:
        """``out = W v``."""
        if not self.width:
            torch.mv(self.rows, vector, out=out)
            return
        parts = torch.bmm(vector[: self.cut].view(-1, 1, self.width), self.slices.mT)
        torch.addmv(parts.sum(dim=(0, 1)), self.rows[:, self.cut :], vector[self.cut :], out=out)

    def combine(self, vector: Tensor, factor: float, coefficients: Tensor) -> Tensor:
        """``W'c - factor v``."""
        if not self.width:
            return torch.addmv(vector, self.columns, coefficients, beta=-factor)
        result = vector * -factor
        batch = coefficients.expand(len(self.slices), 1, -1)
        result[: self.cut].view(-1, 1, self.width).baddbmm_(batch, self.slices)
        result[self.cut :].addmv_(self.columns[self.cut :], coefficients)
        return result
