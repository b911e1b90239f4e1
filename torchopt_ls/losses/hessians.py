"""The Hessian of a loss with several outputs for each row."""

from __future__ import annotations

import itertools
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from ..design.products import add_upper_gram, mirrored, product
from .rows import RowLoss


def coupled_hessian(
    blocks: Iterable[tuple[Tensor, RowLoss, Tensor]], entries: np.ndarray, width: int
) -> Tensor:
    """The Hessian in some entries of an (outputs, ``width``) table of coefficients.

    Args:
        blocks: rows of the data, with ``width`` columns; their loss; and their linear predictors.
        entries: ascending places in the flattened table.
        width: the columns of the table.
    """
    outputs, columns = np.divmod(entries, width)
    total = None
    for matrix, rows, eta in blocks:
        if total is None:
            total, own = matrix.new_zeros((len(entries),) * 2), matrix.new_zeros((len(entries), width))
            by_output, by_column = (torch.from_numpy(part).to(matrix.device) for part in (outputs, columns))
        spread = matrix.T.contiguous().index_select(0, by_column)
        own += product(rows.curvature(eta).T.index_select(0, by_output).mul_(spread), matrix)
        spread *= rows.coupling(eta).T.index_select(0, by_output)
        add_upper_gram(total, spread.T, spread.T)
    assert total is not None
    mirrored(total).neg_()
    # Each output's own block has a formula of its own, in which nothing cancels.
    for first, last in itertools.pairwise([0, *np.flatnonzero(np.diff(outputs)) + 1, len(entries)]):
        total[first:last, first:last] = own[first:last].index_select(1, by_column[first:last])
    return total
