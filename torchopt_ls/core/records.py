"""What a run reports: its status, its result, and one record for each iterate."""

from __future__ import annotations

import enum
import inspect
import textwrap
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

from ..search.line import Trial


class Status(enum.Enum):
    """Why a run ended. ``CONVERGED`` and ``PRECISION_LIMIT`` count as converged.

    Attributes:
        CONVERGED: the stopping test was met.
        PRECISION_LIMIT: the answer is as good as the dtype allows.
        MAX_ITER: the iterations ran out.
        MAX_EVAL: the closure calls ran out.
        LINE_SEARCH_FAILED: no step lowers the loss, at a point not shown to be a minimum.
        NON_FINITE: the loss or gradient is NaN or infinite at the start, or at every trial.
        UNBOUNDED: there is no finite optimum.
        STOPPED: a callback ended the run.

    Examples:
        >>> import torchopt_ls as tls
        >>> tls.fit(tls.LeastSquares([1, 2, 3], [2, 3, 5])).status is tls.Status.CONVERGED
        True
    """

    CONVERGED = "converged"
    PRECISION_LIMIT = "precision_limit"
    MAX_ITER = "max_iter"
    MAX_EVAL = "max_eval"
    LINE_SEARCH_FAILED = "line_search_failed"
    NON_FINITE = "non_finite"
    UNBOUNDED = "unbounded"
    STOPPED = "stopped"

    @property
    def converged(self) -> bool:
        return self in (Status.CONVERGED, Status.PRECISION_LIMIT)


class ConvergenceWarning(UserWarning):
    """A run ended without converging. The text is the result's message.

    Examples:
        >>> import warnings, torchopt_ls as tls
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", tls.ConvergenceWarning)
        ...     tls.fit(tls.functions.Rosenbrock(), max_iter=2).status.name
        'MAX_ITER'
    """


@dataclass(frozen=True)
class Stop:
    """A reason to end the run. A ``tentative`` one is examined before it is believed."""

    status: Status
    message: str
    tentative: bool = False


ON_BATCHES = "One step on a batch, which cannot show convergence. Watch the loss that step() returns."


class Halt(Exception):
    """Ends the run from inside a method, at the last accepted point."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(message)
        self.stop = Stop(status, message)


@dataclass(frozen=True)
class SearchRecord:
    """One line search, in plain floats, for a loss that is being minimised.

    Attributes:
        origin: ``phi(0)`` and ``phi'(0)``, as ``value`` and ``slope``.
        trials: each trial's ``step``, ``value`` and ``slope``, in order.
        c1: the constant of the Armijo condition.
        accepted: the step taken, or ``None`` if the search failed.
    """

    origin: Trial
    trials: tuple[Trial, ...]
    c1: float
    accepted: float | None


@dataclass(frozen=True)
class Iteration:
    """One accepted iterate, as callbacks get it. It holds no tensors.

    Attributes:
        iteration: counts from 1, and goes on across steps and checkpoints.
        loss: the loss at the iterate.
        grad_norm: the largest absolute entry of the (projected) gradient.
        step_size: the multiple of the search direction that was taken.
        step_norm: the Euclidean length of the step.
        evaluations: closure calls so far.
        seconds: time spent optimising so far.
        decrease: how much the loss improved in this iteration.
        trials: closure calls in this iteration.
        angle: degrees between the step and steepest descent.
        extras: what the method adds, such as ``curvature`` or ``trust_radius``.
        search: the line search that found the step, if there was one.

    Examples:
        >>> import torchopt_ls as tls
        >>> records = []
        >>> result = tls.fit(tls.functions.Rosenbrock(), callbacks=[records.append])
        >>> records[0].iteration, records[-1].loss == result.loss
        (1, True)
    """

    iteration: int
    loss: float
    grad_norm: float
    step_size: float
    step_norm: float
    evaluations: int
    seconds: float
    decrease: float = float("nan")
    trials: int = 1
    angle: float = float("nan")
    extras: dict[str, float] = field(default_factory=dict)
    search: SearchRecord | None = field(default=None, repr=False)

    def _defer_extras(self, compute: Callable[[], dict[str, float]]) -> None:
        """Leave ``extras`` to be computed when it is first read."""
        del vars(self)["extras"]
        vars(self)["_compute_extras"] = compute

    def _without_deferred(self) -> Iteration:
        """A record that can be kept, at no cost if ``extras`` has not been read."""
        return self if "extras" in vars(self) else replace(self, extras={})

    def __getstate__(self) -> dict[str, Any]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name != "extras" or "_compute_extras" not in vars(self):
                raise AttributeError(f"'Iteration' object has no attribute {name!r}")
            vars(self)["extras"] = vars(self).pop("_compute_extras")()
            return self.extras


@dataclass(frozen=True)
class Result:
    """How one call of ``step``, ``solve`` or ``fit`` ended. It prints as a short report.

    Attributes:
        status: why it ended.
        message: the measured value beside its threshold and, on failure, what to try.
        loss: the loss at the final parameters.
        grad_norm: the largest absolute entry of the (projected) gradient there.
        iterations: accepted iterates in this call.
        evaluations: closure calls in this call.
        failed_search: the line search that ended the run, if one did.

    Examples:
        >>> import torchopt_ls as tls
        >>> result = tls.fit(tls.LeastSquares([0, 0, 1], [1, 3, 5]))
        >>> result.converged, round(result.loss, 6)
        (True, 1.0)
    """

    status: Status
    message: str
    loss: float
    grad_norm: float
    iterations: int
    evaluations: int
    failed_search: SearchRecord | None = field(default=None, repr=False, compare=False)

    @property
    def converged(self) -> bool:
        """Whether the status is ``CONVERGED`` or ``PRECISION_LIMIT``."""
        return self.status.converged

    def __str__(self) -> str:
        headline = f"{self.status.name}: {self.message}"
        return (
            f"{textwrap.fill(headline, 96, subsequent_indent='  ', break_on_hyphens=False)}\n"
            f"  loss           {self.loss:.10g}\n"
            f"  gradient norm  {self.grad_norm:.3g}\n"
            f"  iterations     {self.iterations}\n"
            f"  evaluations    {self.evaluations}\n"
        )


def warn_unless_converged(result: Result) -> Result:
    """Warn at the line that called this function's caller."""
    if not result.converged:
        warnings.warn(f"{result.status.name}: {result.message}", ConvergenceWarning, stacklevel=3)
    return result


def depth_of_caller() -> int:
    """The ``stacklevel`` at which a warning points to the first line outside this package and torch."""
    frame, depth = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in ("torchopt_ls", "torch"):
        frame, depth = frame.f_back, depth + 1
    return depth
