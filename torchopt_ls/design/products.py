"""Matrix products that keep float32's digits, and that use every thread on a tall, thin block."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

# Columns in one panel of a Gram matrix. Only panels on and above the diagonal are computed.
CPU_PANEL, DEVICE_PANEL = 128, 512
# Entries under which a product is too short to share among threads.
LEAST_SHARED = 2**18


class _Switch:
    """torch has only a global switch for TF32. It stays off while any thread needs that."""

    lock = threading.Lock()
    users = 0
    undo = contextlib.ExitStack()


def product(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right`` without TF32 or bfloat16, whose three digits would hide a small gradient."""
    if left.dtype != torch.float32 or right.ndim == 1:
        return left @ right
    with full_precision(left.device):
        return left @ right


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Within it, products of float32 matrices keep all their digits."""
    with _Switch.lock:
        if _is_coarse(device):
            _Switch.undo.enter_context(_switched_off())
        _Switch.users += 1
    try:
        yield
    finally:
        with _Switch.lock:
            _Switch.users -= 1
            if not _Switch.users:
                _Switch.undo.close()


def _is_coarse(device: torch.device) -> bool:
    backend = getattr(torch.backends.mkldnn if device.type == "cpu" else torch.backends.cuda, "matmul", None)
    if hasattr(backend, "fp32_precision"):
        return getattr(backend, "fp32_precision", None) in ("tf32", "bf16")
    return torch.get_float32_matmul_precision() != "highest"  # before torch 2.9


@contextlib.contextmanager
def _switched_off() -> Iterator[None]:
    """torch has an older switch and newer ones, and refuses to work while they disagree."""
    matmuls = getattr(torch.backends.cuda, "matmul", None), getattr(torch.backends.mkldnn, "matmul", None)
    newer: list[Any] = [each for each in matmuls if hasattr(each, "fp32_precision")]
    chosen = [each.fp32_precision for each in newer]
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:  # only the newer ones were set
        older = "highest"
    try:
        if older != "highest":
            torch.set_float32_matmul_precision("highest")
        for each in newer:
            each.fp32_precision = "ieee"
        yield
    finally:
        if older != "highest":
            torch.set_float32_matmul_precision(older)
        for each, precision in zip(newer, chosen, strict=True):
            each.fp32_precision = "none"  # the choice may have been inherited from a wider setting
            if each.fp32_precision != precision:
                each.fp32_precision = precision


def rows_times(matrix: Tensor, coef: Tensor) -> Tensor:
    """``matrix coef'``. Sums over several outputs are fastest on a CPU if each output is contiguous.

    On an accelerator they are fastest if each row is.
    """
    if coef.ndim > 1 and not matrix.is_cpu:
        return product(matrix, coef.T)
    if (sliced := _sliced(matrix, coef, coef.shape[:-1].numel())) is None:
        return matrix.mv(coef) if coef.ndim == 1 else product(coef, matrix.T).T
    parts, left_over = sliced
    eta = product(coef.expand(len(parts), *coef.shape[:-1] or (1,), -1), parts.mT)
    eta = eta.view(-1) if coef.ndim == 1 else eta.transpose(0, 1).flatten(1)
    if left_over:
        eta = torch.cat([eta, product(coef, matrix[-left_over:].T)], dim=-1)
    return eta if coef.ndim == 1 else eta.T


def weighted_rows(matrix: Tensor, values: Tensor) -> Tensor:
    """``values' matrix``."""
    if (sliced := _sliced(matrix, values, values.shape[1:].numel())) is None:
        return matrix.T.mv(values) if values.ndim == 1 else product(values.T, matrix)
    parts, left_over = sliced
    sums = product(values[: len(values) - left_over].reshape(*parts.shape[:2], -1).mT, parts).sum(dim=0)
    if left_over:
        sums += product(values[-left_over:].reshape(left_over, -1).T, matrix[-left_over:])
    return sums[0] if values.ndim == 1 else sums


def _sliced(matrix: Tensor, other: Tensor, outputs: int) -> tuple[Tensor, int] | None:
    """BLAS shares a thin product badly among a CPU's threads, so each gets slices of the rows.

    Returns those, and how many rows they leave over.
    """
    if matrix.numel() < LEAST_SHARED or not matrix.is_cpu or other.requires_grad:
        return None
    count = max(torch.get_num_threads(), 8 if matrix.numel() > 4 * LEAST_SHARED else 2)
    if 16 * outputs * count > len(matrix):  # the slices' results would be costly to add up
        return None
    left_over = len(matrix) % count
    return matrix[: len(matrix) - left_over].unflatten(0, (count, -1)), left_over


def add_upper_gram(total: Tensor, left: Tensor, right: Tensor) -> None:
    """Add the upper triangle of ``left' right``, which is symmetric, to ``total``."""
    panel = CPU_PANEL if total.is_cpu else DEVICE_PANEL
    if left.shape[1] <= panel:
        total += weighted_rows(right, left)
        return
    for start in range(0, left.shape[1], panel):
        total[start : start + panel, start:] += product(left[:, start : start + panel].T, right[:, start:])


def mirrored(upper: Tensor) -> Tensor:
    """Fill in, in place, the panels that ``add_upper_gram`` left out."""
    panel = CPU_PANEL if upper.is_cpu else DEVICE_PANEL
    for start in range(panel, len(upper), panel):
        upper[start:, start - panel : start] = upper[start - panel : start, start:].T
    return upper
