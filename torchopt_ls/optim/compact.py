"""The limited-memory inverse Hessian, in the compact form of Byrd, Nocedal and Schnabel.

With the pairs as rows of ``S`` and ``Y``, ``R`` the part of ``S Y'`` where ``s`` is no newer
than ``y``, and ``D`` its diagonal::

    H g = gamma g + S'q - gamma Y'p,   p = R^-1 S g,   q = R^-T (D p + gamma (Y Y'p - Y g))

``R^-1`` is kept rather than ``R``. It is triangular in order of age, so dropping the oldest
pair clears one row and adding one solves for one column, wherever they sit in the ring.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..core.points import Step

FLOAT64_STATE = ("r_inverse", "y_products", "curvatures", "gamma", "gradient_products")
# The ring grows by this factor, so a short run does not hold a long history's memory.
RING_GROWTH = 4
# Columns in one block of a masked product, to bound its temporary.
BLOCK = 2**14


class History:
    """A view of an optimiser's memory that holds up to ``size`` pairs."""

    def __init__(self, memory: dict[str, Any], size: int) -> None:
        self.memory, self.size = memory, size
        self.count = memory.get("count", 0)

    @property
    def rows(self) -> Tensor:
        """``s0, y0, s1, y1, ...``"""
        return _head(self.memory["pairs"], 2 * self.count)

    def products(self, vector: Tensor) -> Tensor:
        """``S v`` and ``Y v``, interleaved: one pass over the ring."""
        return self.rows.mv(vector).double()

    def add(self, step: Step) -> None:
        """Store a pair. ``memory["gradient_products"]`` moves from its start to its end."""
        memory = self.memory
        slot = self._next_slot(step.end.x)
        pair = memory["pairs"][2 * slot : 2 * slot + 2]
        torch.sub(step.end.x, step.start.x, out=pair[0])
        y = torch.sub(step.end.gradient, step.start.gradient, out=pair[1])
        # The products with y are differences of those with the gradients, which saves a pass.
        before, after = memory["gradient_products"], self.products(step.end.gradient)
        with_y = after.clone()
        with_y[: len(before)] -= before
        own = pair.mv(y).double()
        with_y[2 * slot : 2 * slot + 2] = own
        ys, yy = own.unbind()
        r_inverse, y_products, curvatures = self._small()
        r_inverse[slot] = 0
        column = r_inverse.mv(with_y[0::2])
        column[slot] = -1
        r_inverse[:, slot] = column.div_(-ys)
        y_products[slot] = y_products[:, slot] = with_y[1::2]
        curvatures[slot] = ys
        memory.update(gamma=ys / yy, gradient_products=after)

    def coefficients(self, products: Tensor) -> Tensor:
        """``c`` with ``H v = gamma v + rows' c``, from ``products(v)``."""
        r_inverse, y_products, curvatures = self._small()
        gamma = self.memory["gamma"]
        p = r_inverse.mv(products[0::2])
        inner = torch.addmv(products[1::2], y_products, p, beta=-1).mul_(gamma).addcmul_(curvatures, p)
        return torch.stack([r_inverse.T.mv(inner), p.mul_(-gamma)], dim=1).view(-1)

    def descent(self, gradient: Tensor, coefficients: Tensor) -> Tensor:
        """``-(gamma g + rows' c)``: the second pass over the ring."""
        scaled = gradient * self.memory["gamma"]
        return scaled.addmv_(self.rows.T, coefficients.to(gradient.dtype), beta=-1, alpha=-1)

    def constrained_descent(self, gradient: Tensor, fixed: Tensor, move: Tensor) -> Tensor:
        """The minimiser of the quadratic model among steps that equal ``move`` where ``fixed``.

        With ``H = gamma I + W'M W`` and ``G`` the Gram matrix of the fixed columns of ``W``, the
        coefficients solve ``(I + M G / gamma) c = M W v``, for ``v`` as below.
        """
        gamma, rows = self.memory["gamma"], self.rows
        v = torch.where(fixed, move / -gamma, gradient)
        gram = gamma.new_zeros((len(rows), len(rows)))
        for columns in fixed.nonzero().squeeze(1).split(BLOCK):
            block = rows.index_select(1, columns).double()
            gram.addmm_(block, block.T)
        middle = self._middle()
        # Pairs differ in size by many orders, which pivoting does not forgive.
        root = self._small()[2].sqrt()
        unit = torch.stack([root * gamma.sqrt(), root / gamma.sqrt()], dim=1).view(-1)
        system = middle @ gram / gamma * unit[:, None] / unit
        system.diagonal().add_(1)
        solved = torch.linalg.solve_ex(system, middle.mv(self.products(v)) * unit).result
        return torch.where(fixed, move, self.descent(v, solved / unit))

    def _middle(self) -> Tensor:
        r_inverse, y_products, curvatures = self._small()
        gamma = self.memory["gamma"]
        middle = gamma.new_zeros((2 * self.count, 2 * self.count))
        middle[0::2, 0::2] = r_inverse.T @ (torch.diag(curvatures) + gamma * y_products) @ r_inverse
        middle[1::2, 0::2] = -gamma * r_inverse
        middle[0::2, 1::2] = -gamma * r_inverse.T
        return middle

    def _small(self) -> tuple[Tensor, Tensor, Tensor]:
        memory, count = self.memory, self.count
        if count == memory["curvatures"].shape[0]:
            return memory["r_inverse"], memory["y_products"], memory["curvatures"]
        return memory["r_inverse"][:count, :count], memory["y_products"][:count, :count], memory["curvatures"][:count]

    def _next_slot(self, like: Tensor) -> int:
        memory = self.memory
        if self.count == 0:
            empty = like.new_zeros(0, dtype=torch.float64)
            memory.update(pairs=like.new_zeros((0, len(like))), curvatures=empty, gradient_products=empty)
            memory.update(r_inverse=empty.view(0, 0), y_products=empty.view(0, 0), newest=-1)
        if self.count < self.size and memory["newest"] == self.count - 1:
            if self.count == len(memory["curvatures"]):
                self._grow()
            self.count += 1
        memory.update(count=self.count, newest=(memory["newest"] + 1) % self.count)
        return memory["newest"]

    def _grow(self) -> None:
        memory, count, capacity = self.memory, self.count, self.size
        while capacity // RING_GROWTH > count:
            capacity //= RING_GROWTH
        pairs = memory["pairs"].new_empty((2 * capacity, memory["pairs"].shape[1]))
        pairs[: 2 * count] = memory["pairs"]
        memory["pairs"] = pairs  # frees the old ring before the rest of the new one is touched
        pairs[2 * count :] = 0
        for name in ("r_inverse", "y_products", "curvatures"):
            memory[name] = torch.nn.functional.pad(memory[name], (0, capacity - count) * memory[name].ndim)


def _head(tensor: Tensor, count: int) -> Tensor:
    return tensor if count == tensor.shape[0] else tensor[:count]
