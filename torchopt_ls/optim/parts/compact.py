"""The limited-memory inverse Hessian, in the compact form of Byrd, Nocedal and Schnabel.

With the pairs as rows of ``S`` and ``Y``, ``R`` the part of ``S Y'`` where ``s`` is no newer
than ``y``, and ``D`` its diagonal::

    H g = gamma g + S'q - gamma Y'p,   p = R^-1 S g,   q = R^-T (D p + gamma (Y Y'p - Y g))

``R^-1`` is kept rather than ``R``. It is triangular in order of age, so dropping the oldest
pair clears one row and adding one solves for one column, wherever they sit in the ring.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core.points import Step
from ...core.vector import float64_device, length
from .quasi_newton import QuasiNewtonMemory
from .wide_products import WideMatrix

FLOAT64_STATE = ("r_inverse", "y_products", "curvatures", "gamma", "products")
# The ring grows by this factor, so a short run does not hold a long history's memory.
RING_GROWTH = 4
# Columns in one block of a masked product, to bound its temporary.
BLOCK = 2**14
# Pairs past which NumPy would start threads of its own, beside torch's.
LARGEST_FOR_NUMPY = 256
# The error of a cosine between two stored `y`, which float32 gives as a difference of products.
GRAM_ERROR = 1e-5
FLOAT32_MAX = torch.finfo(torch.float32).max


class LBFGSMemory(QuasiNewtonMemory, total=False):
    pairs: Tensor  # the ring s0, y0, s1, y1, ...
    count: int  # pairs in use
    newest: int  # the slot of the last
    products: Tensor  # of the ring with the current gradient
    products_at: Any  # the fingerprint of the point that has this gradient
    r_inverse: Tensor
    y_products: Tensor  # Y Y'
    curvatures: Tensor  # D
    gamma: Tensor
    most_pairs: int  # a limit while many bounds are active
    unexplained: float  # on batches, the running mean of `History.unexplained`
    stiffness: float  # and of |y| / |s|
    first_stiffness: float  # that, when the pairs began to count


class PairHistory:
    """Up to ``size`` pairs, stored in an optimiser's memory. An iteration makes two passes over them."""

    def __init__(self, memory: LBFGSMemory, size: int) -> None:
        self.memory, self.size = memory, size
        self.count = memory.get("count", 0)
        self.ring = memory.get("pairs")
        self.slots: dict[int, tuple[Tensor, Tensor, Tensor]] = {}
        if self.count:
            self._make_views()

    def is_for(self, memory: LBFGSMemory, size: int) -> bool:
        return memory is self.memory and memory.get("pairs") is self.ring and size == self.size

    def look_at(self, gradient: Tensor) -> None:
        """Make ``gradient`` the current one."""
        self.matrix.times(gradient, self.ring_out)
        self._fetch()
        self.products[:] = self.ring_values

    @np.errstate(all="ignore")  # an overflow gives a NaN direction, and so a reset
    def add(self, step: Step) -> None:
        """Store a pair. The current gradient moves from the step's start to its end."""
        slot = self._next_slot(step.end.x)
        if slot not in self.slots:
            pair = self.rows[2 * slot : 2 * slot + 2]
            self.slots[slot] = pair, pair[0], pair[1]
        pair, s, y = self.slots[slot]
        torch.sub(step.end.x, step.start.x, out=s)
        torch.sub(step.end.gradient, step.start.gradient, out=y)
        torch.mv(pair, y, out=self.pair_out)
        self.matrix.times(step.end.gradient, self.ring_out)
        self._fetch()
        # The products with y are differences of those with the gradients, which saves a pass.
        with_y = self.ring_values - self.products
        self.products[:] = self.ring_values
        with_y[2 * slot : 2 * slot + 2] = self.pair_values
        ys, yy = with_y[2 * slot], with_y[2 * slot + 1]
        self.r_inverse[slot] = 0
        column = self.times(self.r_inverse, with_y[0::2])
        column[slot] = -1
        self.r_inverse[:, slot] = column / -ys
        self.y_products[slot] = self.y_products[:, slot] = with_y[1::2]
        self.curvatures[slot], self.gamma[0] = ys, ys / yy

    @np.errstate(all="ignore")
    def descent(self, gradient: Tensor) -> Tensor:
        """``-H g`` for the current gradient."""
        gamma, times = self.gamma[0], self.times
        p = times(self.r_inverse, self.with_s)
        inner = gamma * (self.with_y - times(self.y_products, p)) - self.curvatures * p
        self.for_s[:], self.for_y[:] = times(self.r_inverse.T, inner), gamma * p
        if self.host_out is not self.out:
            self.out.copy_(self.host_out.to(self.out.device))
        return self._combine(gradient, self.ring_out)

    def unexplained(self, gradient: Tensor) -> float:
        """The share of ``|gradient|^2`` that lies outside the span of the stored ``y``."""
        y_products = self._in_use()[1]
        sizes = y_products.diagonal().sqrt()
        unit = gradient / gradient.abs().max()
        cosines = self.rows[1::2].mv(unit / length(unit)).to(sizes.device).double() / sizes
        gram = y_products / sizes / sizes[:, None]
        gram.diagonal().add_(GRAM_ERROR)
        share = 1 - cosines.dot(torch.linalg.solve_ex(gram, cosines).result).item()
        return min(max(share, 0.0), 1.0) if math.isfinite(share) else 1.0

    def constrained_descent(self, gradient: Tensor, fixed: Tensor, move: Tensor) -> Tensor:
        """The minimiser of the quadratic model among steps that equal ``move`` where ``fixed``.

        With ``H = gamma I + W'M W`` and ``G`` the Gram matrix of the fixed columns of ``W``, the
        coefficients of ``W`` solve ``(I + M G / gamma) c = M W v``, for ``v`` as below.
        """
        gamma, rows = self.gamma_tensor, self.rows
        v = torch.where(fixed, move / -gamma, gradient)
        gram = gamma.new_zeros((len(rows), len(rows)))
        columns = fixed.nonzero()[:, 0]
        for start in range(0, len(columns), BLOCK):
            block = rows.index_select(1, columns[start : start + BLOCK]).to(gram.device).double()
            gram.addmm_(block, block.T)
        r_inverse, y_products, curvatures = self._in_use()
        middle = torch.zeros_like(gram)
        middle[0::2, 0::2] = r_inverse.T @ (torch.diag(curvatures) + gamma * y_products) @ r_inverse
        middle[1::2, 0::2], middle[0::2, 1::2] = -gamma * r_inverse, -gamma * r_inverse.T
        # Pairs differ in size by many orders, which pivoting does not forgive.
        unit = torch.stack([curvatures * gamma, curvatures / gamma], dim=1).view(-1).sqrt()
        system = middle @ gram / gamma * unit[:, None] / unit
        system.diagonal().add_(1)
        solved = torch.linalg.solve_ex(system, middle.mv(rows.mv(v).to(gram.device).double()) * unit).result
        return torch.where(fixed, move, self._combine(v, (solved / -unit).to(v.dtype).to(v.device)))

    def _fetch(self) -> None:
        if self.host_out is not self.out:
            self.host_out.copy_(self.out.cpu())

    def _combine(self, vector: Tensor, coefficients: Tensor) -> Tensor:
        """``W'c - gamma v``."""
        gamma = self.gamma[0]
        if isinstance(gamma, float) and 0 < gamma < FLOAT32_MAX:  # one call, where gamma is on the host
            return self.matrix.combine(vector, float(gamma), coefficients)
        return (vector * self.gamma_tensor).addmv_(self.rows.T, coefficients, beta=-1)

    def _in_use(self) -> tuple[Tensor, Tensor, Tensor]:
        memory, used = self.memory, slice(self.count)
        return memory["r_inverse"][used, used], memory["y_products"][used, used], memory["curvatures"][used]

    def _make_views(self) -> None:
        """On a CPU the small algebra goes through NumPy views, whose calls cost far less than torch's.

        On other devices the same lines run on the tensors, and nothing is read back. A device
        without float64 leaves the small matrices on the host, and sends it the products.
        """
        memory, used = self.memory, 2 * self.count
        self.ring = memory["pairs"]
        self.rows = memory["pairs"][:used]
        self.matrix, self.gamma_tensor = WideMatrix(self.rows), memory["gamma"][0]
        self.out = self.rows.new_zeros(used + 2)
        self.ring_out, self.pair_out = self.out[:used], self.out[used:]
        self.host_out = self.out.to(memory["gamma"].device)
        small: Any = (
            *self._in_use(),
            memory["gamma"],
            memory["products"][:used],
            self.host_out[:used],
            self.host_out[used:],
        )
        self.times: Any = torch.mv
        if self.host_out.device.type == "cpu" and self.count <= LARGEST_FOR_NUMPY:
            self.times = np.dot
            small = [_shared_array(tensor) for tensor in small]
        self.r_inverse, self.y_products, self.curvatures, self.gamma, self.products = small[:5]
        self.ring_values, self.pair_values = small[5:]
        self.with_s, self.with_y = self.products[0::2], self.products[1::2]
        self.for_s, self.for_y = self.ring_values[0::2], self.ring_values[1::2]

    def _next_slot(self, like: Tensor) -> int:
        memory = self.memory
        if self.count == 0:
            empty = torch.zeros(0, dtype=torch.float64, device=float64_device(like.device))
            memory.update(
                {
                    "pairs": like.new_zeros((0, len(like))),
                    "curvatures": empty,
                    "products": empty,
                    "newest": -1,
                }
            )
            memory.update(
                {"r_inverse": empty.view(0, 0), "y_products": empty.view(0, 0), "gamma": empty.new_ones(1)}
            )
        if self.count < self.size and memory["newest"] == self.count - 1:
            if self.count == len(memory["curvatures"]):
                self._grow()
            memory["count"] = self.count = self.count + 1
            self._make_views()
        memory["newest"] = slot = (memory["newest"] + 1) % self.count
        return slot

    def _grow(self) -> None:
        memory, count, capacity = self.memory, self.count, self.size
        while capacity // RING_GROWTH > count:
            capacity //= RING_GROWTH
        pairs = memory["pairs"].new_empty((2 * capacity, memory["pairs"].shape[1]))
        pairs[: 2 * count] = memory["pairs"]
        # The old ring is freed before the rest of the new one is touched.
        self.slots.clear()
        memory["pairs"] = self.ring = self.rows = pairs
        self.matrix = WideMatrix(pairs)
        pairs[2 * count :] = 0
        pad, more = torch.nn.functional.pad, capacity - count
        memory["r_inverse"] = pad(memory["r_inverse"], (0, more, 0, more))
        memory["y_products"] = pad(memory["y_products"], (0, more, 0, more))
        memory["curvatures"] = pad(memory["curvatures"], (0, more))
        memory["products"] = pad(memory["products"], (0, 2 * more))


def _shared_array(tensor: Tensor) -> np.ndarray:
    """The same memory, with no transfer. Older releases share it read-only through DLPack."""
    array = np.from_dlpack(tensor)
    return array if array.flags.writeable else tensor.numpy()
