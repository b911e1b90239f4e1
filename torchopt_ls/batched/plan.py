"""Which method solves a batch, and how many problems it takes at a time."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..core import checks
from ..optim.bfgs import BFGS
from ..optim.lbfgs import LBFGS
from ..optim.levenberg_marquardt import LevenbergMarquardt
from ..optim.newton import DampedNewton
from .function import Function
from .methods import levenberg_marquardt, newton, quasi_newton
from .methods.base import StackedMethod

# By their names in lower case, without hyphens or underscores.
NAMES: dict[str, Any] = {
    "bfgs": BFGS,
    "lbfgs": LBFGS,
    "lbfgsb": LBFGS,
    "newton": DampedNewton,
    "dampednewton": DampedNewton,
    "lm": LevenbergMarquardt,
    "levenbergmarquardt": LevenbergMarquardt,
}
BATCHED: dict[Any, type[StackedMethod[Any]]] = {
    BFGS: quasi_newton.StackedBFGS,
    LBFGS: quasi_newton.StackedLBFGS,
    DampedNewton: newton.Newton,
    LevenbergMarquardt: levenberg_marquardt.StackedLevenbergMarquardt,
}
# The most unknowns for which BFGS is the default, and for which Newton's method checks an ending.
MOST_FOR_BFGS, MOST_FOR_CHECK = 100, 400
# The share of the unknowns below which a step is negligible. Differences of solutions need more digits.
ACCURACY, DIFFERENTIABLE_ACCURACY = 1e-9, 1e-13
# The default bytes of work, on a CPU and on an accelerator.
CPU_BUDGET, DEVICE_BUDGET = 2**27, 2**30
# A function's backward passes hold about this many times what its forward pass saves.
GRAPHS = 4


def optimiser_for(method: Any, squares: bool, unknowns: int) -> Any:
    """The optimiser's class that ``method`` names. A class or another callable stands for itself."""
    if method is None:
        return LevenbergMarquardt if squares else BFGS if unknowns <= MOST_FOR_BFGS else LBFGS
    if isinstance(method, str):
        name = method.lower().replace("-", "").replace("_", "")
        method = NAMES.get(name, method)
    if not callable(method):
        raise ValueError(
            f'method must be "bfgs", "lbfgs", "newton", "lm" or an optimiser\'s class, got {method!r}'
        )
    return method


def stages_for(
    optimiser: Any, function: Function, max_iter: int | None, tolerance: float | None, differentiable: bool
) -> list[StackedMethod[Any]]:
    """The method, and then the one that checks its endings."""
    if optimiser not in BATCHED or (optimiser is LevenbergMarquardt and not function.squares):
        raise ValueError(
            f"method {getattr(optimiser, '__name__', optimiser)} cannot solve this batch. "
            'Use "bfgs", "lbfgs" or '
            '"newton", or for least_squares "lm".'
        )
    unknowns, first = function.batch.unknowns, BATCHED[optimiser]
    kinds: list[type[StackedMethod[Any]]] = [first] if first is newton.Newton else [first, newton.Newton]
    if optimiser is LevenbergMarquardt:
        kinds = [first, newton.NewtonInTurn]
    if first is quasi_newton.StackedLBFGS and unknowns > MOST_FOR_CHECK:
        kinds = [quasi_newton.RestartedLBFGS]
    accuracy = max(DIFFERENTIABLE_ACCURACY if differentiable else ACCURACY, 32 * function.eps)
    limit = 1000 + 10 * unknowns if max_iter is None else max_iter
    stages = [kind(function.eps, limit, tolerance, accuracy) for kind in kinds]
    if len(stages) > 1 and isinstance(stages[0], quasi_newton.StackedQuasiNewton):
        stages[0] = replace(stages[0], accuracy=accuracy ** (2 / 3))  # one Newton step adds the other digits
    return stages


def problems_at_once(function: Function, numbers: int) -> int:
    """``numbers`` is what the work holds for each problem, beside the function's own graph."""
    start = function.batch.start
    own = numbers * start.element_size()
    if own > checks.MAX_BYTES:
        raise ValueError(
            f"x0 has {function.batch.unknowns:,} unknowns for each problem, for which this method would need "
            f'{own / 2**30:.3g} GiB. Use method="lbfgs", or check batch_dims.'
        )
    if function.chunk_size is not None:
        return function.chunk_size
    budget = CPU_BUDGET if start.is_cpu else DEVICE_BUDGET
    return max(budget // (own + GRAPHS * function.graph_bytes + 8 * function.outputs), 1)
