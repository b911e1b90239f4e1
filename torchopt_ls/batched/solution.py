"""What ``minimize`` and ``least_squares`` return."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ..core.groups import entry_name
from ..core.records import Result, Status
from ..core.stopping.faults import nan_gradient
from .covariance import root_of
from .function import Function, solving
from .methods.base import CODES, safe_norm
from .pool import Endings

MESSAGES = {
    Status.CONVERGED: "The test of convergence was met.",
    Status.PRECISION_LIMIT: "No step improves on this point beyond rounding.",
    Status.MAX_ITER: "The iterations ran out. Raise max_iter, or try another start.",
    Status.LINE_SEARCH_FAILED: (
        "No step lowers the loss, though this point is not shown to be a minimum. The loss has a kink, "
        "a jump or an edge of its domain here, or a valley too narrow for the precision."
    ),
    Status.NON_FINITE: "The loss or its gradient is not finite at the start. Check the data and the start.",
    Status.UNBOUNDED: "The loss falls as the unknowns grow, and has no minimum. Add bounds or a penalty.",
}


def is_converged(status: Tensor) -> Tensor:
    return (status == CODES[Status.CONVERGED]) | (status == CODES[Status.PRECISION_LIMIT])


def counts_by_status(status: Tensor) -> dict[Status, int]:
    counts = status.flatten().cpu().bincount(minlength=len(CODES)).tolist()
    return {kind: counts[code] for kind, code in CODES.items() if counts[code]}


def listed(counts: dict[Status, int]) -> str:
    return ", ".join(f"{count:,} {status.name}" for status, count in counts.items())


def result_of(endings: Endings, function: Function, index: Any) -> Result:
    """Of the one problem at that index of the batch."""

    def read(values: Tensor) -> Any:
        return values.view(function.batch.shape)[index].item()

    status, loss = list(Status)[read(endings.status)], read(endings.loss)
    message = MESSAGES[status]
    if status is Status.NON_FINITE and endings.flaw is not None and math.isfinite(loss):
        message = nan_gradient(entry_name("x", function.batch.unknown_shape, read(endings.flaw)))
    counts = read(endings.iterations), read(endings.evaluations)
    return Result(status, message, loss, read(endings.grad_norm), *counts)


class Solution:
    """The answers to one problem or a batch. It prints as the counts by status.

    ``solution[i]`` is one problem's ``Result``. With no batch dimensions, that is ``solution[()]``.

    Attributes:
        x: the last accepted points, with the batch's dimensions first.
        loss: at each of them. It and the others are tensors of the batch's shape, with no gradient.
        converged: whether the status is ``CONVERGED`` or ``PRECISION_LIMIT``.
        status: integer codes. ``list(Status)[code]`` is the ``Status``.
        iterations: the accepted steps.

    Examples:
        >>> import torch, torchopt_ls as tls
        >>> targets = torch.arange(3.0)
        >>> solution = tls.minimize(lambda x, a: (x - a) ** 2, torch.zeros(1), (targets,), batch_dims=1)
        >>> solution.converged.tolist(), solution[2].converged
        ([True, True, True], True)
    """

    def __init__(self, function: Function, endings: Endings, x: Tensor, result: Result | None = None) -> None:
        shape = function.batch.shape
        self.x = x.view((*shape, *function.batch.unknown_shape))
        self.loss = endings.loss.view(shape).clone()
        self.status = endings.status.view(shape)
        self.converged = is_converged(self.status)
        self.iterations = endings.iterations.view(shape)
        self._function = function
        self._endings = endings
        self._result = result

    def covariance(self, scale: bool | None = None) -> Tensor:
        """A matrix for each problem, over its flattened unknowns. It calls the function again.

        For ``minimize`` it is the inverse Hessian. For ``least_squares`` it is the inverse of ``J'WJ``, times
        the problem's residual variance, or under a robust ``loss`` Huber's estimate in its place. It is NaN
        for a problem that failed, and in the row and column of an unknown that is on a bound or that the
        problem does not determine. If the function or its data has changed, it raises ``RuntimeError``.

        Args:
            scale: ``False`` leaves out the residual variance, for weights that are inverse variances.
        """
        with solving(self.x.device), torch.no_grad():
            roots = self._roots(scale)
            return (roots @ roots.mT).view(*self.status.shape, *roots.shape[1:])

    def standard_errors(self, scale: bool | None = None) -> Tensor:
        """The square roots of the diagonal of ``covariance(scale)``, in the shape of ``x``."""
        with solving(self.x.device), torch.no_grad():
            return safe_norm(self._roots(scale)).view(self.x.shape)

    def _roots(self, scale: bool | None) -> Tensor:
        if scale not in (None, True, False) or (scale and not self._function.squares):
            raise ValueError(f"scale must be None or False, or for least_squares True, got {scale!r}")
        return root_of(self._function, self._endings, self.converged.flatten(), scale in (None, True))

    def __getitem__(self, index: Any) -> Result:
        if self.status[index].ndim:
            raise IndexError(
                f"the index must choose one problem of a batch of shape {tuple(self.status.shape)}"
            )
        if self._result is not None:
            return self._result
        return result_of(self._endings, self._function, index)

    def __repr__(self) -> str:
        count = self.status.numel()
        noun = "problem" if count == 1 else "problems"
        return f"Solution of {count:,} {noun}: {listed(counts_by_status(self.status))}"
