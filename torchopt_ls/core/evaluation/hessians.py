"""Second derivatives of a closure: analytic, by autograd, or by differences of gradients."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..lockstep import local
from ..points import Point
from ..spectrum import Operator, generic_vector
from ..vector import length, read_scalars
from . import derivatives
from .problem import Problem
from .spec import ProblemSpec


@dataclass
class Hessian:
    """The Hessian at one point. It is valid until the closure is next called."""

    multiply: Operator
    columns: Callable[[], Tensor]  # its products with the unit vectors
    exact: bool = True  # if not, it comes from differences, and the columns are not quite symmetric

    def dense(self) -> Tensor:
        return symmetric(self.columns())


class KeepGraph(TorchFunctionMode):
    """Notes each loss that the closure calls ``backward`` on, and keeps its graph."""

    def __init__(self, losses: list[Tensor]) -> None:
        super().__init__()
        self.losses = losses

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is not torch.Tensor.backward and func is not torch.autograd.backward:
            return func(*args, **kwargs)
        self.losses.extend([args[0]] if isinstance(args[0], Tensor) else args[0])
        return func(*args, **{**kwargs, "retain_graph": True})


class SecondOrderProblem(Problem):
    """A problem that can also give the Hessian at the latest point."""

    def __init__(self, spec: ProblemSpec) -> None:
        super().__init__(spec)
        self.use_graph = getattr(spec.closure, "keeps_graph", True)
        self.graph_checked = False
        self.losses: list[Tensor] = []

    def run_closure(self) -> Any:
        self.losses.clear()
        if not self.use_graph:
            return super().run_closure()
        with derivatives.uncompiled(), KeepGraph(self.losses):
            return super().run_closure()

    def backward(self, loss: Tensor, retain_graph: bool = False) -> Tensor:
        self.losses[:] = [loss]
        return super().backward(loss, retain_graph=self.use_graph)

    def hessian(self, point: Point, purpose: str = "step") -> Hessian:
        """Each ``purpose`` must ask for the same products whenever it comes back to the same point."""
        own = self._analytic(point) or self._from_graph(point)
        if own is None:
            return self._from_differences(point, purpose)

        def averaged(compute: Callable[..., Tensor], *vectors: Tensor) -> Tensor:
            with local():
                part = compute(*map(self.ranks.first, vectors)).to(self.vector.dtype)
            return self.ranks.mean(-part if self.spec.maximize else part)

        multiply, columns, decay = (
            partial(averaged, own.multiply),
            partial(averaged, own.columns),
            self.spec.decay,
        )
        if decay is None:
            return Hessian(multiply, columns)
        return Hessian(
            lambda vector: multiply(vector) + decay.gradient(vector),
            lambda: columns() + decay.curvatures().diag(),
        )

    def _analytic(self, point: Point) -> Hessian | None:
        if self.objective is None or not self.analytic:
            return None
        if point is not self.latest:
            self.settle(point.x, point)
        with local():
            multiply = self.objective.hessian_operator()
        if multiply is None:
            return None
        dense, scaled = self.objective.hessian, self.vector.times_units
        return Hessian(lambda vector: scaled(multiply(scaled(vector))), lambda: scaled(scaled(dense()).T).T)

    def _from_graph(self, point: Point) -> Hessian | None:
        if self.use_graph and point is not self.latest:
            self.evaluate(point.x)
        gradient = self._gradient_with_graph(point) if self.use_graph else None
        if gradient is None:
            return None
        parameters, flatten = self.vector.parameters, self.vector.flatten_gradient
        hessian = Hessian(
            lambda vector: derivatives.product(gradient, parameters, vector, flatten),
            lambda: derivatives.jacobian(gradient, parameters, flatten),
        )
        if self.graph_checked:
            return hessian
        self.graph_checked = True
        self.use_graph = self._graph_is_whole(point, hessian)
        return self._from_graph(point)

    def _gradient_with_graph(self, point: Point) -> Tensor | None:
        """The gradient as a function of the parameters, if it is the one that the closure gave."""
        try:
            with torch.enable_grad():
                parts = torch.autograd.grad(
                    self.losses, self.vector.parameters, create_graph=True, allow_unused=True
                )
                gradient = self.vector.flatten_gradient(parts)
        except (RuntimeError, ValueError):
            gradient = torch.zeros_like(point.x)
        if self.ranks.any(not gradient.requires_grad):
            return None
        given = self.closure_gradient(point)
        if self.graph_checked or _agree(self.ranks.mean(gradient.detach()), given, self.scales.eps**0.25):
            return gradient
        self.use_graph = False  # the closure edits .grad after the backward pass
        return None

    def _graph_is_whole(self, point: Point, hessian: Hessian) -> bool:
        probe = generic_vector(point.x) * self._difference_sizes(point)
        try:
            image = hessian.multiply(probe)
        except RuntimeError:  # an operator with no second derivative
            image = torch.full_like(probe, torch.nan)
        image = self.ranks.mean(-image if self.spec.maximize else image)
        if not image.isfinite().all():
            return False
        if not self.ranks.any(derivatives.has_custom_function(self.losses)):
            return True
        if self.spec.decay is not None:
            image = image + self.spec.decay.gradient(probe)
        return _agree(image, self._from_differences(point, "check").multiply(probe), 0.01)

    def _from_differences(self, point: Point, purpose: str) -> Hessian:
        sizes, numbers = self._difference_sizes(point), (f"{purpose} {n}" for n in itertools.count())

        def multiply(vector: Tensor) -> Tensor:
            reach = (vector / sizes).abs().max().item()
            if not reach > 0:
                return torch.zeros_like(vector)
            for width in (self.scales.eps**0.5 / reach, -(self.scales.eps**0.5) / reach):
                with self.resumable(next(numbers)) if self.spec.max_eval else contextlib.nullcontext():
                    nearby = self.measure(point.x + width * vector, lambda there: there.gradient)
                if nearby is not None:
                    return (nearby - point.gradient) / width
            return torch.full_like(vector, torch.nan)

        def columns() -> Tensor:
            index = torch.arange(len(sizes), device=sizes.device)
            return torch.stack([multiply((index == i).to(sizes.dtype)) for i in range(len(sizes))], dim=1)

        return Hessian(multiply, columns, exact=False)

    def _difference_sizes(self, point: Point) -> Tensor:
        """Each entry's own size, but not so small that its difference is rounding."""
        return point.x.abs() + 0.01 * (self.scales.history.reach or 1.0) / len(point.x) ** 0.5


def symmetric(matrix: Tensor) -> Tensor:
    return (matrix + matrix.T) / 2


def _agree(first: Tensor, second: Tensor, tolerance: float) -> bool:
    gap, size = read_scalars(length(first - second), length(second))
    return gap <= tolerance * size
