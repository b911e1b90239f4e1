"""Stopping criteria that a user can give as ``stop=``."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch

from . import checks
from .evaluation.problem import Problem
from .points import Point, Step


class Criterion(ABC):
    """The base class of the tests for ``stop=``. ``a | b`` needs either of two, and ``a & b`` needs both.

    Examples:
        >>> import torchopt_ls as tls
        >>> isinstance(tls.GradientNorm(1e-6) & tls.RelativeChange(1e-4), tls.Criterion)
        True
    """

    @abstractmethod
    def test(self, problem: Problem, point: Point, step: Step | None) -> tuple[bool, str]:
        """Whether it holds at ``point``, reached by ``step``, and the value beside its threshold."""

    def __or__(self, other: Criterion) -> AnyOf:
        return AnyOf(self, other)

    def __and__(self, other: Criterion) -> AllOf:
        return AllOf(self, other)


def compare(what: str, value: float, threshold: float) -> tuple[bool, str]:
    met = value <= threshold
    return met, f"{what} {value:.3g} {'<=' if met else '>'} {threshold:.3g}"


def _check(tolerance: float, norm: float) -> None:
    if tolerance != math.inf:
        checks.number("tolerance", tolerance)
    if norm not in (1, 2, math.inf):
        raise ValueError(f"norm must be 1, 2 or math.inf, got {norm!r}")


@dataclass(frozen=True)
class GradientNorm(Criterion):
    """``|g| <= tolerance``, for the projected gradient or smallest subgradient ``g``.

    Args:
        tolerance: in the units of the gradient.
        norm: 1, 2 or ``math.inf``.

    Examples:
        >>> import torchopt_ls as tls
        >>> problem = tls.functions.Rosenbrock()
        >>> stop = tls.GradientNorm(1e-5)
        >>> tls.BFGS(problem.parameters(), stop=stop).solve(problem).status.name
        'CONVERGED'
    """

    tolerance: float
    norm: float = 2

    def __post_init__(self) -> None:
        _check(self.tolerance, self.norm)

    def test(self, problem: Problem, point: Point, step: Step | None) -> tuple[bool, str]:
        value = point.grad_norm
        if self.norm != math.inf and point.has_gradient:
            steepest = problem.spec.region.steepest(point.x, point.gradient)
            value = torch.linalg.vector_norm(steepest, self.norm).item()
        return compare("gradient norm", value, self.tolerance)


@dataclass(frozen=True)
class AbsoluteChange(Criterion):
    """``|dx| <= tolerance``, where ``dx`` is the change over one iteration.

    Args:
        tolerance: in the units of ``x``.
        on: whether ``x`` is the ``"parameters"`` or the ``"loss"``.
        norm: 1, 2 or ``math.inf``.

    Examples:
        >>> import torchopt_ls as tls
        >>> problem = tls.functions.Rosenbrock()
        >>> stop = tls.AbsoluteChange(1e-8, on="loss")
        >>> tls.BFGS(problem.parameters(), stop=stop).solve(problem).status.name
        'CONVERGED'
    """

    tolerance: float
    on: str = "parameters"
    norm: float = 2
    label = "change"

    def __post_init__(self) -> None:
        _check(self.tolerance, self.norm)
        checks.choice("on", self.on, ("parameters", "loss"))

    def test(self, problem: Problem, point: Point, step: Step | None) -> tuple[bool, str]:
        if step is None:
            return False, "no step taken"
        if self.on == "loss":
            change, size = abs(step.decrease), abs(step.end.loss)
        else:
            both = torch.stack([step.s, step.end.x])
            change, size = torch.linalg.vector_norm(both, self.norm, dim=1).tolist()
        unit = self.unit(size)
        value = change / unit if unit > 0 else (math.inf if change else 0.0)
        return compare(f"{self.label} in the {self.on}", value, self.tolerance)

    def unit(self, size: float) -> float:
        return 1.0


class RelativeChange(AbsoluteChange):
    """``|dx| / |x| <= tolerance``, for the newer iterate ``x``.

    Args:
        tolerance: the largest ratio that counts as converged.
        on: whether ``x`` is the ``"parameters"`` or the ``"loss"``.
        norm: 1, 2 or ``math.inf``.

    Examples:
        >>> import torchopt_ls as tls
        >>> problem = tls.functions.Rosenbrock()
        >>> stop = tls.RelativeChange(1e-5, norm=1)
        >>> tls.BFGS(problem.parameters(), stop=stop).solve(problem).status.name
        'CONVERGED'
    """

    label = "relative change"

    def unit(self, size: float) -> float:
        return size


class ModifiedRelativeChange(AbsoluteChange):
    """``|dx| / (|x| + tolerance) <= tolerance``, for the newer iterate ``x``. It can be met at 0 too.

    Args:
        tolerance: the largest ratio that counts as converged.
        on: whether ``x`` is the ``"parameters"`` or the ``"loss"``.
        norm: 1, 2 or ``math.inf``.

    Examples:
        >>> import torchopt_ls as tls
        >>> problem = tls.functions.Rosenbrock()
        >>> stop = tls.ModifiedRelativeChange(1e-5)
        >>> tls.BFGS(problem.parameters(), stop=stop).solve(problem).status.name
        'CONVERGED'
    """

    label = "modified relative change"

    def unit(self, size: float) -> float:
        return size + self.tolerance


class Combination(Criterion):
    def __init__(self, *criteria: Criterion) -> None:
        if not criteria or not all(isinstance(criterion, Criterion) for criterion in criteria):
            raise TypeError(f"stop takes criteria such as GradientNorm(1e-6), got {criteria!r}")
        self.criteria = criteria

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self.criteria))})"


class AnyOf(Combination):
    """Holds when at least one of ``criteria`` does.

    Args:
        *criteria: the tests to combine.

    Examples:
        >>> import torchopt_ls as tls
        >>> problem = tls.functions.Rosenbrock()
        >>> stop = tls.AnyOf(tls.GradientNorm(1e-5), tls.RelativeChange(1e-9))
        >>> tls.BFGS(problem.parameters(), stop=stop).solve(problem).status.name
        'CONVERGED'
    """

    def test(self, problem: Problem, point: Point, step: Step | None) -> tuple[bool, str]:
        outcomes = [criterion.test(problem, point, step) for criterion in self.criteria]
        met = [text for holds, text in outcomes if holds]
        return bool(met), " and ".join(met or [text for _, text in outcomes])


class AllOf(Combination):
    """Holds when all of ``criteria`` do, at the same iterate.

    Args:
        *criteria: the tests to combine.

    Examples:
        >>> import torchopt_ls as tls
        >>> problem = tls.functions.Rosenbrock()
        >>> stop = tls.AllOf(tls.GradientNorm(1e-5), tls.RelativeChange(1e-3))
        >>> tls.BFGS(problem.parameters(), stop=stop).solve(problem).status.name
        'CONVERGED'
    """

    def test(self, problem: Problem, point: Point, step: Step | None) -> tuple[bool, str]:
        outcomes = [criterion.test(problem, point, step) for criterion in self.criteria]
        return all(holds for holds, _ in outcomes), " and ".join(text for _, text in outcomes)


def from_tolerances(
    stop: Criterion | None, tolerance_grad: float | None, tolerance_change: float | None
) -> Criterion | None:
    """The user's tests as one, with the meaning that ``torch.optim.LBFGS`` gives its tolerances."""
    criteria = [] if stop is None else [stop]
    if tolerance_grad is not None:
        criteria.append(GradientNorm(max(tolerance_grad, 0.0), math.inf))
    # With 0, a loss that rounds flat would end a run that is still moving.
    if tolerance_change is not None and tolerance_change > 0:
        criteria.append(AbsoluteChange(tolerance_change, "parameters", math.inf))
        criteria.append(AbsoluteChange(tolerance_change, "loss"))
    elif tolerance_change is not None and not criteria:
        criteria.append(GradientNorm(0.0, math.inf))
    return AnyOf(*criteria) if len(criteria) > 1 else next(iter(criteria), None)
