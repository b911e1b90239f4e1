"""Steepest descent: with fixed steps, with backtracking and with interpolation."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, TypedDict

from torch import Tensor

from ..core import groups
from ..core.evaluation.problem import Problem
from ..core.options import Options
from ..core.points import Point, Step
from ..core.vector import FlatVector, read_scalars
from ..search.armijo import Backtracking, Interpolating
from ..search.line import LineSearch
from .direction import GROWTH
from .parts.batches import BatchMethod

if TYPE_CHECKING:
    from torch.optim.optimizer import ParamsT
    from typing_extensions import Unpack

# The first trial is `lr` unless the gradient is this many times larger or smaller than a unit
# move. Past that, the scale of the loss would cost a trial for each factor of two.
PLAUSIBLE_GRADIENT = 1e4
# The short Barzilai-Borwein step is used where it is under this share of the long one. It damps
# the stiff directions, so that a long step can follow.
SHORT_SHARE = 0.2


class DescentMemory(TypedDict, total=False):
    step: float  # the next first trial


class SteepestDescent(BatchMethod):
    """``x <- x - a g``. With ``adaptive``, the first trial for ``a`` comes from the last step."""

    memory: DescentMemory

    def rescalable(self) -> bool:
        return self.options["adaptive"]

    def downhill(self, problem: Problem, point: Point) -> Tensor:
        downhill = -point.gradient
        return downhill if self.search() is None else self.by_group(problem, downhill)

    def steepest_trial(self, problem: Problem, point: Point) -> float:
        if self.search() is None or not self.options["adaptive"]:
            return self.lr
        if "step" in self.memory:
            return self.memory["step"]
        plausible = (
            1 / PLAUSIBLE_GRADIENT < point.grad_norm / problem.scales.unit_move(point) < PLAUSIBLE_GRADIENT
        )
        return (
            self.first_trial()
            if plausible and not self.global_state["n_iter"]
            else super().steepest_trial(problem, point)
        )

    def update(self, problem: Problem, step: Step) -> None:
        if self.search() is None or not self.options["adaptive"]:
            return
        if step.curvature <= -problem.scales.eps * step.start_slope:
            self.memory["step"] = GROWTH * step.size
            return
        long = step.size * -step.start_slope / step.curvature  # s's / s'y
        y = step.y / step.start.grad_norm
        (squares,) = read_scalars(y.dot(self.by_group(problem, y)))
        short = step.curvature / step.start.grad_norm / step.start.grad_norm / (squares or 1.0)  # s'y / y'y
        self.memory["step"] = short if 0 < short < SHORT_SHARE * long else long


class GradientDescent(SteepestDescent):
    """Gradient descent: ``x <- x - a g``.

    With fixed steps ``a = lr``, a torch scheduler can decay it, and ``step()`` without a
    closure uses the gradient in ``.grad``.

    Args:
        params: the parameters, or groups of them. Groups may differ in ``lr``.
        lr: the fixed step (1e-3 if left out) or, with a search, the first trial of the run.
        line_search: a search, or ``None`` for fixed steps. Left out: fixed steps if ``lr`` is
            given, else ``Backtracking``.
        **options: the keywords that ``Optimizer`` describes: ``max_iter``, ``max_eval``,
            ``tolerance_grad``, ``tolerance_change``, ``stop``, ``maximize``, ``callbacks``,
            ``process_group``, ``replay_random``, ``max_step``, ``recover_from`` and ``weight_decay``.

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition (2006), chapter 3.

    Examples:
        >>> import torchopt_ls as tls
        >>> problem = tls.functions.Quadratic([1.0, 10.0], b=[2.0, 10.0])
        >>> result = tls.GradientDescent(problem.parameters(), lr=0.1).solve(problem)
        >>> [round(value, 6) for value in problem.x.tolist()]
        [2.0, 1.0]
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | None = None,
        line_search: LineSearch | Literal["auto"] | None = "auto",
        **options: Unpack[Options],
    ) -> None:
        params = groups.listed(params)
        search = Backtracking() if line_search == "auto" else line_search
        fixed = line_search is None or (line_search == "auto" and groups.is_given("lr", lr, params))
        if lr is None:
            lr = 1e-3 if fixed else 1.0
        super().__init__(params, {"lr": lr, "adaptive": not fixed}, search, **options)

    def search(self) -> LineSearch | None:
        return (self.line_search or Backtracking()) if self.options["adaptive"] else None

    def step_without_closure(self, vector: FlatVector) -> None:
        if self.search() is not None:
            return super().step_without_closure(vector)
        rates = groups.for_each_entry(self.param_groups, vector, "lr")
        self.apply_step(vector, -rates * self.stored_gradient(vector))


class ArmijoGD(SteepestDescent):
    """Gradient descent that shrinks ``a`` until ``f(x - a g) <= f(x) - c1 a |g|^2``.

    Args:
        params: the parameters, or groups of them.
        lr: the first trial. With ``adaptive``, a gradient far from unit size is first normalised.
        shrink: the factor applied to a refused step.
        c1: a step must achieve this share of the decrease that the slope predicts. With 0, any
            decrease will do.
        adaptive: after the first iteration, start from the Barzilai-Borwein step ``s's / s'y``
            (or ``s'y / y'y``, where that is much shorter), which rises as well as falls.
            ``False`` always starts from ``lr``.
        **options: the keywords that ``Optimizer`` describes: ``max_iter``, ``max_eval``,
            ``tolerance_grad``, ``tolerance_change``, ``stop``, ``maximize``, ``callbacks``,
            ``process_group``, ``replay_random``, ``max_step``, ``recover_from`` and ``weight_decay``.

    References:
        Armijo, Minimization of functions having Lipschitz continuous first partial derivatives (1966).
        Barzilai and Borwein, Two-point step size gradient methods (1988).

    Examples:
        >>> import torchopt_ls as tls
        >>> problem = tls.functions.Quadratic([1.0, 10.0], b=[2.0, 10.0])
        >>> result = tls.ArmijoGD(problem.parameters()).solve(problem)
        >>> [round(value, 6) for value in problem.x.tolist()]
        [2.0, 1.0]
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        shrink: float = 0.5,
        c1: float = 1e-4,
        adaptive: bool = True,
        **options: Unpack[Options],
    ) -> None:
        defaults = {"lr": lr, "shrink": float(shrink), "c1": float(c1), "adaptive": bool(adaptive)}
        super().__init__(params, defaults, Backtracking(shrink, c1), **options)

    def search(self) -> LineSearch:
        return Backtracking(self.options["shrink"], self.options["c1"])


class InterpolatingLineSearch(SteepestDescent):
    """Gradient descent that reaches the Armijo condition by quadratic and cubic interpolation.

    Args:
        params: the parameters, or groups of them.
        lr: the first trial.
        c1: a step must achieve this share of the decrease that the slope predicts. With 0, any
            decrease will do.
        adaptive: as for ``ArmijoGD``.
        **options: the keywords that ``Optimizer`` describes: ``max_iter``, ``max_eval``,
            ``tolerance_grad``, ``tolerance_change``, ``stop``, ``maximize``, ``callbacks``,
            ``process_group``, ``replay_random``, ``max_step``, ``recover_from`` and ``weight_decay``.

    References:
        Nocedal and Wright, Numerical Optimization, 2nd edition (2006), section 3.5.

    Examples:
        >>> import torchopt_ls as tls
        >>> problem = tls.functions.Quadratic([1.0, 10.0], b=[2.0, 10.0])
        >>> result = tls.InterpolatingLineSearch(problem.parameters()).solve(problem)
        >>> [round(value, 6) for value in problem.x.tolist()]
        [2.0, 1.0]
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        c1: float = 1e-4,
        adaptive: bool = True,
        **options: Unpack[Options],
    ) -> None:
        defaults = {"lr": lr, "c1": float(c1), "adaptive": bool(adaptive)}
        super().__init__(params, defaults, Interpolating(c1), **options)

    def search(self) -> LineSearch:
        return Interpolating(self.options["c1"])
