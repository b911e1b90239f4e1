"""Newton's method in NumPy for a small logistic regression on a CPU.

At this size the cost of a fit is the number of torch calls, each several times a NumPy call.
This solver takes only the plain case. At any sign of collinearity or separation it gives up,
having changed nothing, and the general solver, which it is tested against, takes over.
"""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

import numpy as np
import torch
from torch import nn

from ..core.callbacks import CallbackList
from ..core.criteria import compare
from ..core.records import Iteration, Result, Status
from ..objectives.logistic import LogisticRegression
from .newton_phase import LAST_CHANGE, LAST_DECREASE

# Multiplications in a Hessian up to which call overhead outweighs arithmetic.
LARGEST_WORK = 2e6
# A well-posed fit ends well within these; under separation the steps would go on.
MAX_ITERATIONS, MAX_TRIALS = 20, 8
# The least share of a column's variance that the others must leave, and of its mean that it must vary by.
LEAST_PIVOT, LEAST_SPREAD = 1e-7, 1e-5


@dataclass
class Iterate:
    theta: np.ndarray  # for the standardised columns, with the intercept last
    loss: float
    gradient: np.ndarray
    curvature: np.ndarray  # each row's
    seconds: float
    size: float = 0.0
    trials: int = 1


class SmallLogistic:
    def __init__(self, model: LogisticRegression) -> None:
        self.model, self.began = model, time.perf_counter()
        X, rows = model.get_buffer("X").numpy(), model.row_loss()
        self.successes = rows.successes.numpy().astype(np.float64)
        self.trials = np.ones(len(X)) if rows.weights is None else rows.weights.numpy().astype(np.float64)
        self.failures, self.total = self.trials - self.successes, self.trials.sum()
        self.Z = np.ones((X.shape[1] + 1, len(X)))  # transposed, so that rows broadcast along the fast axis
        columns = self.Z[:-1]
        columns[:] = X.T
        self.center = columns @ self.trials / self.total
        columns -= self.center[:, None]
        self.scale = np.sqrt(np.square(columns) @ self.trials / self.total)
        columns /= self.scale[:, None]
        self.ridge = np.append(model.l2 / self.scale**2, 0.0)

    def evaluate(self, theta: np.ndarray) -> Iterate:
        """As ``Binomial.value_and_slope``."""
        eta = theta @ self.Z
        size, pull = np.abs(eta), self.ridge * theta
        odds, against = np.exp(-size), np.where(eta >= 0, self.failures, self.successes)
        tail = self.trials * odds / (1 + odds)
        loss = self.trials @ np.log1p(odds) + against @ size + pull @ theta / 2
        gradient = self.Z @ np.where(eta >= 0, against - tail, tail - against) + pull
        return Iterate(theta, float(loss), gradient, tail / (1 + odds), time.perf_counter() - self.began)

    def hessian(self, iterate: Iterate) -> np.ndarray:
        matrix = (self.Z * iterate.curvature) @ self.Z.T
        matrix.flat[:: len(matrix) + 1] += self.ridge
        return matrix

    def solve(self, max_iter: int) -> tuple[list[Iterate], str] | None:
        """The start and each iterate, and the test that the last one met."""
        theta = np.zeros(len(self.Z))
        theta[-1] = np.log(self.successes.sum() / self.failures.sum())
        path = [self.evaluate(theta)]
        hessian = self.hessian(path[0])
        pivots = np.linalg.cholesky(hessian).diagonal() ** 2 / hessian.diagonal()
        if not (pivots.min() > LEAST_PIVOT and (self.scale > LEAST_SPREAD * np.abs(self.center)).all()):
            return None
        while len(path) <= min(max_iter, MAX_ITERATIONS):
            direction = np.linalg.solve(hessian, -path[-1].gradient)
            decrease = -float(direction @ path[-1].gradient)
            if (accepted := self._backtrack(path[-1], direction, decrease)) is None:
                return None
            path.append(accepted)
            if decrease <= LAST_DECREASE * path[0].loss and np.abs(direction @ self.Z).max() <= LAST_CHANGE:
                return path, compare("Relative Newton decrement", decrease / path[0].loss, LAST_DECREASE)[1]
            hessian = self.hessian(accepted)
        return None

    def _backtrack(self, start: Iterate, direction: np.ndarray, decrease: float) -> Iterate | None:
        for halvings in range(MAX_TRIALS):
            size = 0.5**halvings
            trial = self.evaluate(start.theta + size * direction)
            if trial.loss <= start.loss * (1 + 1e-14) - 1e-4 * size * decrease:
                trial.size, trial.trials = size, halvings + 1
                return trial
        return None

    def in_user_units(self, theta: np.ndarray) -> np.ndarray:
        coef = theta[:-1] / self.scale
        return np.append(coef, theta[-1] - coef @ self.center)

    def publish(self, iterate: Iterate) -> float:
        """Write an iterate into the model. Returns its gradient norm."""
        gradient = iterate.gradient * np.append(self.scale, 1.0) + iterate.gradient[-1] * np.append(
            self.center, 0.0
        )
        both = torch.from_numpy(np.stack([self.in_user_units(iterate.theta), gradient])).to(
            self.model.coef.dtype
        )
        self.model.assign(both[0, :-1], both[0, -1])
        self.model.coef.grad, self.model.intercept.grad = both[1, :-1], both[1, -1]
        return float(np.abs(gradient).max())

    def record(self, path: list[Iterate]) -> Iteration:
        """For the last iterate of ``path``, which is published."""
        before, after = path[-2:]
        step = after.theta - before.theta
        lengths = float(np.linalg.norm(step) * np.linalg.norm(before.gradient))
        cosine = min(1.0, -float(step @ before.gradient) / lengths) if lengths else 1.0
        figures = (
            after.size,
            float(np.linalg.norm(self.in_user_units(step))),
            _evaluations(path),
            after.seconds,
        )
        more = before.loss - after.loss, after.trials, math.degrees(math.acos(cosine))
        extras = {"curvature": float(step @ (after.gradient - before.gradient))}
        return Iteration(len(path) - 1, after.loss, self.publish(after), *figures, *more, extras)


def fit_small(model: nn.Module, callback_list: CallbackList, max_iter: int) -> Result | None:
    """``None`` if the model is not one for this solver."""
    if not isinstance(model, LogisticRegression) or model.sparse or model.l1 or not model.has_intercept:
        return None
    rows, width = model.y.shape[0], model.columns + 1
    if model.y.device.type != "cpu" or rows < width or rows * width**2 > LARGEST_WORK:
        return None
    try:
        with np.errstate(all="ignore"):
            solver = SmallLogistic(model)
            solved = solver.solve(max_iter)
    except np.linalg.LinAlgError:
        solved = None
    if solved is None:
        return None
    path, status, message = solved[0], Status.CONVERGED, f"{solved[1]}."
    # Callbacks see the iterates only now, since a run that gave up would have misled them.
    for count in range(2, len(path) + 1) if callback_list.callbacks else ():
        if callback_list.notify(solver.record(path[:count])):
            path, status, message = path[:count], Status.STOPPED, "A callback stopped the run."
            break
    return Result(status, message, path[-1].loss, solver.publish(path[-1]), len(path) - 1, _evaluations(path))


def _evaluations(path: list[Iterate]) -> int:
    return sum(iterate.trials for iterate in path)
