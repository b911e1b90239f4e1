"""The binomial data pass in one read of ``X``, by compiled loops.

The loops release the GIL and run on plain threads: Numba's own parallelism compiles slowly and
would start a second OpenMP runtime beside torch's.
"""

from __future__ import annotations

import functools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...design.matrix import DenseDesign, Design
from ...design.sparse import SparseDesign
from ..rows import Binomial
from . import loops


def data_pass(
    design: Design, rows: Binomial, coef: Tensor, intercept: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    loop, matrix = _loop_for(design)
    successes = _vector(rows.successes)
    trials = successes[:0] if rows.weights is None else _vector(rows.weights)
    model = _vector(coef.double()), float(intercept), successes, trials
    threads = min(torch.get_num_threads(), design.rows)
    edges = [design.rows * part // threads for part in range(threads + 1)]

    def work(part: int) -> np.ndarray:
        sums = np.zeros(design.columns + 2)
        sums[-2:] = loop(matrix, model, edges[part], edges[part + 1], sums[:-2])
        return sums

    others = _pool(os.getpid(), threads).map(work, range(1, threads))
    total = torch.from_numpy(sum(others, work(0)))
    return total[-2], total[:-2], total[-1]


@functools.lru_cache(maxsize=1)
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """Kept, since starting a thread takes as long as a short pass. A forked process gets its own."""
    return ThreadPoolExecutor(max(threads - 1, 1))


def _loop_for(design: Design) -> tuple[Any, Any]:
    if isinstance(design, SparseDesign):
        return loops.sparse_rows, (design.starts.numpy(), design.indices.numpy(), design.values.numpy())
    assert isinstance(design, DenseDesign) and design.shift is None
    if design.matrix.stride(1) == 1:
        return loops.dense_rows, design.matrix.numpy()
    return loops.dense_columns, design.matrix.numpy().T


def _vector(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.detach().numpy())
