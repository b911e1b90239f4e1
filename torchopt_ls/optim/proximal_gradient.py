"""Proximal gradient descent for an l1 penalty."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import torch

from ..core import checks, groups
from ..core.evaluation.closure import Closure
from ..core.evaluation.regions import L1Penalty, Region
from ..core.objective import Objective
from ..core.options import Options
from ..core.vector import FlatVector
from ..search.armijo import Backtracking
from .parts.accelerated import AcceleratedMethod

if TYPE_CHECKING:
    from torch.optim.optimizer import ParamsT
    from typing_extensions import Unpack


class ProximalGradient(AcceleratedMethod):
    """Minimise ``f(x) + l1 |x|_1`` by ``x <- soft_threshold(y - t g(y), t l1)``.

    The closure returns the smooth ``f`` alone; the result's loss includes the penalty. ``t`` is
    found by backtracking, zeros are exact, and convergence is judged on the smallest subgradient.

    Args:
        params: the parameters, or groups of them. Groups may differ in ``l1``.
        l1: the weight of the penalty. An objective brings its own.
        accelerate: look ahead to ``y = x + k / (k + 3) (x - x_prev)``, with restarts (FISTA).
            ``False`` takes ``y = x`` (ISTA).
        lr: the longest ``t`` to try.
        **options: the keywords that ``Optimizer`` describes: ``max_iter``, ``max_eval``,
            ``tolerance_grad``, ``tolerance_change``, ``stop``, ``maximize``, ``callbacks``,
            ``process_group``, ``replay_random``, ``max_step``, ``recover_from`` and ``weight_decay``.

    References:
        Beck and Teboulle, A fast iterative shrinkage-thresholding algorithm for linear inverse problems
        (2009).

    Examples:
        >>> import torch, torchopt_ls as tls
        >>> x, target = torch.zeros(2, requires_grad=True), torch.tensor([3.0, 0.5])
        >>> result = tls.ProximalGradient([x], l1=1.0).solve(lambda: (x - target).square().sum() / 2)
        >>> [round(value, 4) for value in x.tolist()]
        [2.0, 0.0]
    """

    group_options = ("lr", "momentum", "l1")

    def __init__(
        self,
        params: ParamsT,
        l1: float = 0.0,
        accelerate: bool = True,
        lr: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(params, {"l1": l1}, Backtracking(c1=0.5), lr, None if accelerate else 0.0, **options)

    def check_group(self, group: dict[str, Any]) -> None:
        super().check_group(group)
        group["l1"] = checks.number("l1", group["l1"] or 0.0)
        if group["l1"] and any(parameter.is_complex() for parameter in group["params"]):
            raise ValueError("l1 is not supported for complex parameters")

    def region(self, vector: FlatVector, closure: Closure) -> Region:
        given = groups.for_each_parameter(self.param_groups, vector, "l1")
        brought = closure.as_minimised().l1_weights() if isinstance(closure, Objective) else {}
        if brought and any(given):
            raise ValueError("l1 is set on both the objective and ProximalGradient: give it once")
        if not brought:
            return L1Penalty(vector.spread(given)) if any(given) else Region()
        return L1Penalty(
            vector.flatten([torch.zeros_like(p) + brought.get(p, 0.0) for p in vector.parameters])
        )
