"""The function being minimised: the closure, evaluated at flat vectors within a budget."""

from __future__ import annotations

import contextlib
import math
import weakref
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..lockstep import local
from ..objective import Objective
from ..points import Point, Step
from ..ranks import RankError
from ..records import Halt, SearchRecord, Status
from ..vector import FlatVector, length, read_scalars
from .clamps import Clamps
from .closure import NO_GRADIENT, StaleLossError, as_loss, no_gradient, note_trial
from .journal import Journal
from .regions import Region
from .spec import ProblemSpec

FLOAT32_EPS = torch.finfo(torch.float32).eps
# A level loss that is this many times the largest so far is a wall.
WALL = 100.0

T = TypeVar("T")


class GradientByHand(Exception):
    """The closure set ``.grad`` on tensors without ``requires_grad``, so they belong in the vector too."""

    def __init__(self, parameters: list[Tensor]) -> None:
        self.parameters = parameters


class Problem:
    """Evaluates all three forms of closure, and counts the calls."""

    gradient_optional = False

    def __init__(self, spec: ProblemSpec) -> None:
        self.spec = spec
        self.vector, self.ranks, self.scales = spec.vector, spec.ranks, spec.scales
        self.region = spec.region if spec.vector.units is None else spec.region.in_units(spec.vector.units)
        self.objective = spec.closure.as_minimised() if isinstance(spec.closure, Objective) else None
        self.analytic = self.objective is not None and _same(self.objective, self.vector)
        self.evaluations = self.iterations = 0
        self.first_returned: Any = None
        self.latest: Point | None = None  # where the parameters are, if that is known
        self.anchor: Tensor | None = None  # the last accepted point; every other point is a trial
        self.failed_search: SearchRecord | None = None
        self.clamps: Clamps | None = None  # set once the closure is known to clamp
        self.flaw: str | None = None  # the parameter whose slope was not finite, if the loss then was
        self.cut_short = False  # whether max_eval has ended a search
        self._last_loss: Callable[[], Tensor | None] = lambda: None
        self._journal: Journal | None = None
        self._loss_dtype = self.vector.dtype
        self._deferred: Tensor | None = None  # a loss whose backward pass has not run
        self._has_grad = [True] * len(self.vector.parameters)
        self._no_gradient = torch.empty(0, device=self.vector.device)

    @property
    def exhausted(self) -> bool:
        return self.spec.max_eval is not None and self.calls_left < 1

    @property
    def loss_eps(self) -> float:
        """The precision of the dtype in which the closure returned its loss."""
        return torch.finfo(self._loss_dtype).eps

    @property
    def calls_left(self) -> float:
        if self.spec.max_eval is None:
            return math.inf
        return self.spec.max_eval - self.evaluations + (0 if self._journal is None else self._journal.unread)

    @contextlib.contextmanager
    def resumable(self, name: str, *, once: bool = False) -> Iterator[None]:
        """For work that depends on the current point alone, and may need more calls than one step has.

        The next step replays the calls already made, and goes on. A replayed point has no gradient.
        With ``once`` the caller keeps the outcome, so the calls are dropped when the work is done.
        """
        outer = self._journal
        self._journal = Journal(self.spec.unfinished.journals.setdefault(name, []))
        try:
            yield
        finally:
            self._journal = outer
        if once:
            del self.spec.unfinished.journals[name]

    def measure(self, x: Tensor, reading: Callable[[Point], T]) -> T | None:
        """``reading`` of the point ``x``, or ``None`` if it is not finite. A journal keeps only this."""
        journal = self._journal
        if journal is not None and journal.unread:
            return journal.read()
        point = self._evaluate(x, None, True)
        value = reading(point) if point.finite else None
        if journal is not None:
            journal.write(value)
        return value

    def with_gradient(self, point: Point) -> Point:
        """``point``, evaluated again if it was replayed."""
        return point if point.has_gradient else self._evaluate(point.x, None, True)

    def start(self, x: Tensor) -> Point:
        self.anchor = None
        stale = [parameter.grad for parameter in self.spec.frozen]
        point = self.evaluate(x)
        new = [
            p
            for p, old in zip(self.spec.frozen, stale, strict=True)
            if p.grad is not old and p.grad is not None
        ]
        if by_hand := [parameter for parameter in new if parameter.numel()]:
            raise GradientByHand(by_hand)
        self.anchor = point.x
        # A loss computed in float32 limits float64 parameters too.
        loss_eps = self.loss_eps
        eps = max(self.vector.eps, min(loss_eps, FLOAT32_EPS))
        self.scales.enter(
            point, eps, max(eps, loss_eps), lambda: point if self.exhausted else self.evaluate(point.x)
        )
        if self.scales.fresh:
            unfinished = self.spec.unfinished
            unfinished.forget(next_trial=unfinished.next_trial)  # a good guess for a new batch too
        return point

    def evaluate(self, x: Tensor, direction: Tensor | None = None, *, gradient: bool = True) -> Point:
        """Call the closure at ``x``. With ``gradient=False`` a backward pass may be put off."""
        journal = self._journal
        if journal is None:
            return self._evaluate(x, direction, gradient)
        if journal.unread:
            return Point(self.allowed(x), gradient=self._no_gradient, **journal.read())
        point = self._evaluate(x, direction, True)
        journal.write(point.scalars())
        return point

    def allowed(self, x: Tensor) -> Tensor:
        """The nearest point that the bounds and ``max_step`` allow."""
        return self.within_max_step(self.region.project(x))

    def _evaluate(self, x: Tensor, direction: Tensor | None, gradient: bool) -> Point:
        self.require_budget()
        is_trial = self.anchor is not None and x is not self.anchor
        inside = self.allowed(x) if is_trial else self.region.project(x)
        inside = self.ranks.first(inside)
        x = self._move(inside, write=inside is not x or self.evaluations > 0)  # a run starts where they are
        self.evaluations += 1
        try:
            loss, slopes = self._call_on_every_rank(
                gradient or self.ranks.size > 1 or self.clamps is not None
            )
        except Exception as error:
            if StaleLossError.explains(error):
                raise StaleLossError from error
            if not (is_trial and self._recovers(error)):
                raise
            return Point(x, math.nan, math.nan, torch.full_like(x, math.nan), finite=False)
        if self.clamps is not None:
            x = self.clamps.learn(x, self.anchor)
        if self.spec.decay is not None:
            loss = torch.add(loss, self.spec.decay.loss(x), alpha=self._sign)
            slopes = None if slopes is None else self._with_decay(x, slopes)
        if self.clamps is not None and slopes is not None:
            slopes = self.clamps.project(x, slopes, self.spec.maximize)
        self.latest = point = Point(x, math.nan, math.nan, self._no_gradient)
        penalty = self.region.penalty(x)
        scalars = [loss, x.dot(x)] if penalty is None else [loss, x.dot(x), penalty]
        value, squares, *rest = self._measure(point, slopes, direction, scalars)
        point.x_norm, point.penalty = math.sqrt(squares), rest[0] if rest else 0.0
        point.loss = (-value if self.spec.maximize else value) + point.penalty
        if not math.isfinite(point.loss):
            self.flaw = None
        elif not point.finite:
            self._mend(point, direction)
        # Many closures return a huge constant outside their domain, in place of infinity.
        walled = is_trial and point.grad_norm == 0 and point.loss > WALL * self.scales.history.peak > 0
        point.finite = point.finite and math.isfinite(point.loss) and not math.isnan(point.x_norm)
        point.finite = point.finite and not walled
        return point

    def mended_gradient(self, point: Point) -> Tensor:
        """For a finite loss whose gradient is not. An infinite slope against a bound becomes finite."""
        gradient = point.gradient
        held = gradient.isinf() & (self.region.steepest(point.x, gradient) == 0)
        steep = gradient.nan_to_num(0.0, 0.0, 0.0).abs().max().clamp(min=1)
        return torch.where(held, steep * gradient.sign(), gradient)

    def _mend(self, point: Point, direction: Tensor | None) -> None:
        point.finite = True
        self._measure(point, self._sign * self.mended_gradient(point), direction, [])
        if not point.finite:
            self.flaw = self.spec.name_of(int(point.gradient.isfinite().int().argmin()))

    def note_tie(self, start: Point, trial: Point) -> None:
        """``trial`` has exactly the loss of ``start``, so rounding hides the change that slopes give."""
        if self._journal is not None:  # work that may be replayed must find the scales as it left them
            return
        hidden = abs(Step.between(start, trial).trapezium)
        if self.scales.noise(start) < hidden <= self.scales.worst_noise(start):
            self.scales.note_noise(start, hidden)

    def add_gradient(self, point: Point, direction: Tensor | None = None) -> None:
        """Run the backward pass that ``evaluate`` put off for the latest point."""
        if self._deferred is not None and point is self.latest:
            loss, self._deferred = self._deferred, None
            try:
                was_finite = point.finite
                self._measure(point, self._with_decay(point.x, self.backward(loss)), direction, [])
                if was_finite and not point.finite:
                    self._mend(point, direction)
            except Exception as error:
                if not self._recovers(error):
                    raise
                point.finite = False

    def step_limit(self, direction: Tensor) -> Tensor | None:
        """The multiple of ``direction`` at which a parameter has moved by ``max_step``."""
        limit = self.spec.max_step
        return None if limit is None else limit / self.vector.times_units(direction).abs().max()

    def within_max_step(self, x: Tensor) -> Tensor:
        """The nearest point that ``max_step`` allows."""
        if self.spec.max_step is None or self.anchor is None:
            return x
        room = self.vector.over_units(torch.full_like(x, self.spec.max_step))
        x = torch.clamp(x, self.anchor - room, self.anchor + room)
        rounded_past = (x - self.anchor).abs() > room
        return torch.where(rounded_past, x.nextafter(self.anchor), x)

    def require_budget(self) -> None:
        if self.exhausted:
            raise self.out_of_calls()

    def out_of_calls(self, detail: str = "") -> Halt:
        return Halt(
            Status.MAX_EVAL,
            f"All max_eval={self.spec.max_eval} closure calls are used.{detail} Raise max_eval.",
        )

    def call(self, gradient: bool) -> tuple[Tensor, Tensor | None]:
        """The closure's loss at the current parameters, and its gradient unless put off."""
        if self.objective is not None and self.analytic:
            shortcut = self.objective.loss_and_gradient()
            if shortcut is not None:
                self.note_returned(shortcut[0])
                return shortcut[0], self.vector.times_units(shortcut[1].to(self.vector.dtype))
        returned = self.run_closure()
        self.note_returned(returned)
        loss = as_loss(returned, self.vector.device)
        if loss.grad_fn is not None:
            if loss is self._last_loss():
                raise StaleLossError
            self._last_loss = weakref.ref(loss)
        for parameter in self.vector.parameters:
            if parameter.grad is not None:
                return loss, self.gather_gradient()
        if not loss.requires_grad:
            return loss, self._without_gradient(loss)
        if gradient:
            return loss, self.backward(loss)
        self._deferred = loss
        return loss, None

    def run_closure(self) -> Any:
        closure = self.spec.closure if self.objective is None else self.objective.smooth_loss
        return self.spec.context.call(closure)

    def clear_gradients(self) -> None:
        for parameter in self.vector.parameters:
            parameter.grad = None

    def backward(self, loss: Tensor, retain_graph: bool = False) -> Tensor:
        # DistributedDataParallel waits for the gradients of all its parameters, ours or not.
        inputs = None if self.ranks.size > 1 else [p for p in self.vector.parameters if p.requires_grad]
        torch.autograd.backward(loss, inputs=inputs, retain_graph=retain_graph)
        return self.gather_gradient()

    def gather_gradient(self) -> Tensor:
        gradients = [parameter.grad for parameter in self.vector.parameters]
        self._has_grad = [gradient is not None for gradient in gradients]
        return self.vector.flatten_gradient(gradients)

    def note_returned(self, returned: Any) -> None:
        if self.first_returned is None:
            self.first_returned = returned.detach() if isinstance(returned, Tensor) else returned

    def settle(self, x: Tensor, point: Point | None) -> None:
        """Leave the parameters at ``x``, and ``.grad`` at that point's gradient or ``None``."""
        in_place = point is not None and point is self.latest
        if not in_place:
            self._move(x)
        if point is None or not point.has_gradient:
            return
        parameters = self.vector.parameters
        if in_place and self.ranks.size == 1 and any(p.grad is not None for p in parameters):
            return
        pieces = self.vector.unflatten(self.vector.over_units(self.closure_gradient(point)))
        for parameter, piece, used in zip(parameters, pieces, self._has_grad, strict=True):
            parameter.grad = torch.empty_like(parameter).copy_(piece) if used else None

    def closure_gradient(self, point: Point) -> Tensor:
        """The gradient of what the closure returns: in its sense, and without the weight decay."""
        decay = self.spec.decay
        gradient = point.gradient if decay is None else point.gradient - decay.gradient(point.x)
        return -gradient if self.spec.maximize else gradient

    def rescale(self, point: Point, factors: Tensor) -> Point:
        """Multiply the vector's units by ``factors``. Returns ``point`` in the new units."""
        self.vector.units = units = self.vector.times_units(factors)
        self.region, self.latest = self.spec.region.in_units(units), None
        point = _converted(point, point.x / factors, point.gradient * factors, self.region)
        self.scales.rescale(point, factors)
        self.anchor = point.x
        return point

    def reported(self, point: Point) -> Point:
        """``point`` in the user's units."""
        units = self.vector.units
        if units is None or not point.has_gradient:
            return point
        return _converted(point, point.x * units, point.gradient / units, self.spec.region)

    def reported_step(self, step: Step) -> Step:
        """``step`` in the user's units."""
        if self.vector.units is None:
            return step
        start, end = self.reported(step.start), self.reported(step.end)
        return replace(step, start=start, end=end, length=length(end.x - start.x).item())

    @property
    def _sign(self) -> int:
        return -1 if self.spec.maximize else 1

    def _with_decay(self, x: Tensor, slopes: Tensor) -> Tensor:
        decay = self.spec.decay
        return slopes if decay is None else torch.add(slopes, decay.gradient(x), alpha=self._sign)

    def _recovers(self, error: Exception) -> bool:
        """Whether an exception at a trial point counts as a loss that is not finite."""
        if isinstance(error, Halt):
            return False
        if isinstance(error, RankError):
            return error.recoverable
        if isinstance(error, self.spec.recover_from):
            self.ranks.announce(error, recoverable=True)
            return True
        note_trial(error)
        return False

    def _move(self, x: Tensor, write: bool = True) -> Tensor:
        self.latest = self._deferred = None
        if write:
            self.vector.write(x)
        self.clear_gradients()
        return self.vector.read() if self.vector.mixed else x

    def _measure(
        self, point: Point, gradient: Tensor | None, direction: Tensor | None, scalars: list[Tensor]
    ) -> list[float]:
        """Give the point its gradient, and read ``scalars`` in the same transfer."""
        if gradient is None:
            return read_scalars(*scalars)
        point.gradient = gradient = -gradient if self.spec.maximize else gradient
        steepest = self.region.steepest(point.x, gradient)
        if steepest is not gradient:
            steepest = steepest + 0 * gradient  # a bound must not hide a NaN
        if direction is not None:
            scalars = [*scalars, self.region.slope(point.x, gradient, direction)]
        *values, lowest, highest = read_scalars(*scalars, *steepest.aminmax())
        point.grad_norm = max(abs(lowest), abs(highest))
        if direction is not None:
            point.slope = values.pop()
        point.finite = point.finite and (self.gradient_optional or math.isfinite(point.grad_norm))
        return values

    def _call_on_every_rank(self, gradient: bool) -> tuple[Tensor, Tensor | None]:
        """The loss as a scalar and its gradient, averaged over the ranks."""
        ranks = self.ranks
        if self.ranks.size == 1:
            loss, slopes = self.call(gradient)
        else:
            with local(), ranks.before_backward(self.vector.parameters):
                loss, slopes = self.call(gradient)
        self._loss_dtype = loss.dtype
        if loss.ndim or loss.device != self.vector.device:
            loss = loss.reshape(()).to(self.vector.device)
        if ranks.size == 1:
            return loss, slopes
        if slopes is None:
            return ranks.mean(loss), None
        loss, slopes = ranks.sum_all(loss.to(slopes.dtype), slopes)
        return loss / ranks.size, slopes / ranks.size

    def _without_gradient(self, loss: Tensor) -> Tensor | None:
        if self.gradient_optional:
            return None
        is_wall = self.anchor is not None and loss.abs() > WALL * self.scales.history.peak
        if is_wall or not torch.isfinite(loss):  # a closure may return a constant outside its domain
            return self.gather_gradient()
        raise no_gradient(NO_GRADIENT)


def _converted(point: Point, x: Tensor, gradient: Tensor, region: Region) -> Point:
    squares, largest = read_scalars(x.dot(x), region.steepest(x, gradient).abs().max())
    return replace(point, x=x, gradient=gradient, x_norm=math.sqrt(squares), grad_norm=largest)


def _same(objective: Objective, vector: FlatVector) -> bool:
    return list(map(id, objective.parameters())) == list(map(id, vector.parameters))
