"""Everything that a fit does with the rows. With several ranks, all of them make each call."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..core.ranks import Ranks
from ..core.vector import float64_device, from_host, to_host
from ..design.host import Array
from ..design.matrix import Design, Part, StoredDesign
from ..design.products import product
from ..design.qr import orthogonalise
from ..design.sample import draw_rows
from . import kernels
from .hessians import coupled_hessian
from .kernels import plain
from .kernels.compiled import compiled_pass
from .rows import Huber, RowLoss
from .separation import separating_columns
from .survey import Survey


@dataclass(frozen=True)
class View:
    """The data on which the loss is evaluated: all of it, or a cheaper copy.

    Attributes:
        dtype: of the arithmetic. A narrower one than the data's needs a copy.
        share: of the rows, drawn at random and weighted to stand for the rest.
        columns: those that are kept, if not all are. The others' coefficients must be 0.
    """

    dtype: torch.dtype
    share: float = 1.0
    columns: Array | None = None

    def kept(self, width: int) -> float:
        return 1.0 if self.columns is None else len(self.columns) / width


class Data:
    """Takes and returns tables on the host, summed over the ranks. It knows nothing of penalties."""

    def __init__(
        self,
        design: Design,
        rows: RowLoss,
        ranks: Ranks,
        spare_bytes: float,
        passes: int,
        shift: Tensor | None = None,
        copies: list[Design] | None = None,
    ) -> None:
        """``copies`` is where a narrower copy of all the data outlives this fit, if it is to."""
        self.ranks, self.spare_bytes, self.copies = ranks, spare_bytes, copies
        self.stored, self.all_rows = design, rows
        self.whole = design if shift is None else design.shifted(shift)  # the columns that are fitted
        self.look_at(View(design.dtype))

    def look_at(self, view: View) -> None:
        design, rows, index = self.whole, self.all_rows, None
        self.view, self.design = view, design  # frees any earlier copy
        self.held: tuple[Array, Tensor] | None = None  # as in `_held_eta`
        if view.share < 1:
            importance = rows.importance()
            index, factors = self._draw(view.share, importance)
            rows = rows.select(index).reweighted(factors)
        if index is not None or view.columns is not None or view.dtype.itemsize < design.dtype.itemsize:
            assert isinstance(design, StoredDesign)
            narrow = min(view.dtype, design.dtype, key=lambda dtype: dtype.itemsize)
            kept = self.copies if index is None and view.columns is None and design.shift is None else None
            design = kept[0] if kept else design.copy(Part(index, _places(view.columns), dtype=narrow))
            if kept is not None:
                kept[:] = [design]
        design = design.in_float64() if view.dtype == torch.float64 else design
        self.design = design.for_many_passes(self.spare_bytes / 2)
        self.rows = rows.to(design.dtype, design.device)
        self.on_host, self.eps = design.device.type == "cpu", torch.finfo(design.dtype).eps
        self.compiled = compiled_pass(self.design, self.rows) is not None

    def evaluate(self, theta: Array) -> tuple[float, Array]:
        """The loss and its gradient: one pass, one all-reduce and one read from the device."""
        coef, intercept = self._upload(theta)
        if self.held is not None:
            sums = plain.data_pass(self.design, self.rows, coef, intercept, self._held_eta(theta))
        elif self.compiled or theta[..., :-1].any():
            sums = kernels.data_pass(self.design, self.rows, coef, intercept)
        else:  # as at the start of most fits
            level = intercept.expand(self.design.rows, *intercept.shape)
            sums = plain.data_pass(self.design, self.rows, coef, intercept, level)
        gradient = np.zeros(theta.shape)
        value, gradient[..., self._kept()], gradient[..., -1] = self._totals(*sums)
        return float(value), gradient

    def weigh_rows(self, theta: Array, signed: bool = False) -> tuple[Array, Array]:
        """Note each row's curvature, for ``gram`` and ``hessian``.

        Returns its sum with each column and with 1, for each output; and its sum between the outputs.
        """
        (coef, intercept), pieces, totals = self._upload(theta), [], None
        for span, block in self.design.blocks(intercept.numel()):
            rows, eta = self.rows.select(span), block.affine(coef, intercept)
            bends = rows.curvature(eta)
            if theta.ndim == 1:
                pieces.append(bends if signed or rows.convex else bends.abs())
                between = pieces[-1].sum()
            else:
                pieces.append(bends.sum(dim=1))
                coupling = rows.coupling(eta)
                between = product(coupling.T, coupling).neg_().diagonal_scatter(bends.sum(dim=0))
            sums = block.transposed_times(pieces[-1] if theta.ndim == 1 else bends)
            totals = (sums, between) if totals is None else (totals[0] + sums, totals[1] + between)
        self.sizes: Tensor | None = pieces[0] if len(pieces) == 1 else torch.cat(pieces)
        table, (weighted, classes) = np.zeros(theta.shape), self._totals(*totals or ())
        table[..., self._kept()] = weighted
        table[..., -1] = classes.diagonal() if classes.ndim else classes
        return table, classes

    def weigh_evenly(self) -> None:
        """Give each row its own weight instead."""
        self.sizes = self.rows.weights

    def gram(self, columns: Array, center: Array, share: float, dtype: torch.dtype, ones: bool) -> Array:
        """Of those columns, centred, with the weights last noted, from about that share of the rows."""
        index, weights = self._draw(share, self.sizes) if share < 1 else (None, None)
        if self.sizes is not None:
            weights = self.sizes if weights is None else weights * self.sizes[index]
        design = self.design.in_float64() if dtype == torch.float64 else self.design
        return self._totals(design.gram(weights, self._part(index, columns, center, dtype, ones)))[0]

    def hessian(self, theta: Array, entries: Array, center: Array, share: float, dtype: torch.dtype) -> Array:
        """With several outputs: in those entries of the table, for the centred columns."""
        design, width = self.design.in_float64() if dtype == torch.float64 else self.design, theta.shape[-1]
        assert isinstance(design, StoredDesign)
        columns, places = np.unique(np.append(entries % width, width - 1), return_inverse=True)
        index, rows = None, self.rows
        if share < 1:
            index, factors = self._draw(share, self.sizes)
            rows = rows.select(index).reweighted(factors)
        table = theta[:, columns]
        table[:, -1] += table[:, :-1] @ center[columns[:-1]]
        coef, rows = torch.from_numpy(table.T).to(dtype).to(design.device), rows.to(dtype, design.device)
        parts = design.dense_blocks(self._part(index, columns[:-1], center, dtype), 4 * len(entries))
        padded = ((torch.nn.functional.pad(block, (0, 1), value=1.0), span) for span, block in parts)
        blocks = ((block, rows.select(span), product(coef.T, block.T).T) for block, span in padded)
        places = entries // width * len(columns) + places[:-1]
        return self._totals(coupled_hessian(blocks, places, len(columns)))[0]

    def largest_change(self, step: Array) -> float:
        """Of a linear predictor, in any row that has weight."""
        (coef, intercept), changes = self._upload(step), []
        for span, block in self.design.blocks(intercept.numel()):
            change, weights = block.affine(coef, intercept).abs_(), self.rows.select(span).weights
            changes.append((change if weights is None else change.movedim(0, -1) * (weights > 0)).max())
        return self.ranks.stack(torch.stack(changes).max()).max().item()

    def orthogonalise(self, center: Array | None, l2: float) -> tuple[dict[int, list[int]], Survey | None]:
        """Find the dependent columns. If the others must be recombined, go on with those, and survey them."""
        assert isinstance(self.stored, StoredDesign)
        means = None if center is None else torch.from_numpy(center).to(float64_device(self.stored.device))
        dependent, recombined = orthogonalise(self.stored, self.all_rows.weights, means, l2, self.ranks)
        if recombined is None:
            return dependent, None
        self.whole = recombined
        self.look_at(View(torch.float64))
        return dependent, Survey(recombined, self.rows, center is not None, self.ranks, True)

    def least_mistake(self) -> float:
        return min(self.ranks.gather(self.all_rows.least_mistake()))

    def separating_columns(self, intercept: bool) -> list[int]:
        return separating_columns(self.stored, self.all_rows, intercept, self.ranks)

    def retune(
        self, theta: Array, next_delta: Callable[[Huber, Tensor], float | None]
    ) -> tuple[float, float]:
        """Re-estimate Huber's threshold from the residuals. Returns the old one and the new."""
        assert isinstance(self.rows, Huber) and isinstance(self.all_rows, Huber)
        before = self.rows.delta
        delta = next_delta(self.rows, self._held_eta(theta)) or before
        self.rows, self.all_rows = replace(self.rows, delta=delta), replace(self.all_rows, delta=delta)
        return before, delta

    def _held_eta(self, theta: Array) -> Tensor:
        """The linear predictors. From now on the latest are kept, for the next threshold to use."""
        if self.held is None or self.held[0] is not theta:
            coef, intercept = self._upload(theta)
            self.held = theta, torch.cat([block.affine(coef, intercept) for _, block in self.design.blocks()])
        return self.held[1]

    def _kept(self) -> slice | Array:
        return slice(self.design.columns) if self.view.columns is None else self.view.columns

    def _upload(self, theta: Array, exact: bool = False) -> tuple[Tensor, Tensor]:
        if self.view.columns is not None:
            theta = theta.take(np.append(self.view.columns, -1), axis=-1)
        theta = theta if exact or self.design.dtype == torch.float64 else theta.astype(np.float32)
        if self.on_host:
            return torch.from_numpy(theta[..., :-1]), torch.from_numpy(theta[..., -1])
        table = torch.from_numpy(theta).to(self.design.device)
        return table[..., :-1], table[..., -1]

    def _totals(self, *tensors: Tensor) -> list[Array]:
        """Summed over the ranks and read from the device, all at once."""
        if self.on_host and self.ranks.size == 1:
            return [np.asarray(tensor.numpy(), np.float64) for tensor in tensors]
        flat = [tensor.reshape(-1) for tensor in tensors]
        joined = to_host(self.ranks.sum(flat[0] if len(flat) == 1 else torch.cat(flat)))
        pieces = np.split(joined, np.cumsum([len(part) for part in flat])[:-1])
        return [piece.reshape(tensor.shape) for piece, tensor in zip(pieces, tensors, strict=True)]

    def _draw(self, share: float, importance: Tensor | None) -> tuple[Tensor, Tensor]:
        sizes = None if importance is None else importance.numpy(force=True)
        index, factors = draw_rows(self.design.rows, share, sizes)
        like = torch.empty(0, dtype=self.design.dtype, device=self.design.device)
        return torch.from_numpy(index).to(like.device), from_host(factors, like)

    def _part(
        self, rows: Tensor | None, columns: Array, center: Array, dtype: torch.dtype, ones: bool = False
    ) -> Part:
        places = columns if self.view.columns is None else np.searchsorted(self.view.columns, columns)
        chosen = None if len(places) == self.design.columns else places
        return Part(
            rows, _places(chosen), torch.from_numpy(center[columns]) if center.any() else None, dtype, ones
        )


def _places(index: Array | None) -> Tensor | None:
    return None if index is None else torch.from_numpy(index)
