"""What the calls of ``step`` show about the user's loop: does it have one loss, or one for each batch?

A loss may also change by design, as in a penalty method, ADMM or EM. Such a loop needs the line search.
Random batches differ from it in three ways:

1. Most of what a step gains on its own batch is lost on the next.
2. The jump in the gradient, from one loss to the next, tends to point against the jump before it.
3. The curvature changes with the loss.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from .points import Point
from .vector import length

# A loss that is replaced after at most the first of these numbers of steps may be a batch's.
# After the second, the loop has settled on one loss.
LONGEST_BATCH, SETTLED = 3, 30
# The changes of loss that are seen before the step rule may take over, and before a warning.
FEWEST_CHANGES, CHANGES_FOR_WARNING = 8, 20
# Steps overfit if their gains on their own batches are this many times the progress that lasts.
OVERFIT = 5.0
# The mean cosine between successive jumps is near -0.5 for independent batches, and 1 for a smooth change.
RANDOM, SMOOTH = 0.0, 0.5
FEWEST_COSINES, COSINE_WEIGHT = 3, 0.1
# The first steps are undone if the step rule takes over within this many changes.
EARLY_CHANGES = 16


@dataclass
class Loop:
    """Call ``enter`` and ``leave`` in each step. Only this class and ``StepDriver`` write these fields."""

    steps: int = 0
    changes: int = 0
    changed: bool = False  # whether the last step had another loss than the one before it
    age: int = 0  # the steps that have had the present loss
    last_age: int = 0  # and that had the one before
    edits: int = 0  # the steps before which the user changed the parameters
    by_rule: bool = False  # whether the step rule has taken the place of the search

    loss: float = math.nan  # at the end of the last step
    x_norm: float = math.nan  # of the parameters there
    first_loss: float = math.nan
    new_loss: float = math.nan  # the present loss, when it was first met
    best_loss: float = math.nan  # the lowest `new_loss`
    gained: float = 0.0  # the sum of the falls in each loss while it lasted
    agreement: float = 0.0  # the mean cosine between successive jumps in the gradient
    cosines: int = 0
    other_curvature: bool = False  # whether two of the losses were found to curve differently

    # These are in the user's units. The first three are kept only while the loss keeps changing.
    gradient: Tensor | None = None  # at the end of the last step
    jump: Tensor | None = None  # the last one, of length 1
    entry: list[Tensor] | None = None  # the parameters and the gradient at the start of the last step
    end: Tensor | None = None  # the last step's parameters, if the next step is to test the loss there
    start: Tensor | None = None  # the first parameters, while the steps from them may be undone
    first_multiplier: float = 1.0  # the schedule's, in the first step

    def enter(self, point: Point, changed: bool) -> None:
        if not self.steps:
            self.first_loss = self.new_loss = self.best_loss = point.loss
        self.steps += 1
        self.changed = changed
        if changed:
            self._count_change(point.loss)
            self._compare_jumps(point)
        self.age += 1
        if self.age > LONGEST_BATCH or self.changes > EARLY_CHANGES:
            self.start = None

    def leave(self, point: Point) -> None:
        self.loss, self.x_norm = point.loss, point.x_norm
        if self.unsettled and point.has_gradient:
            self.gradient = point.gradient
        else:
            self.gradient = self.jump = self.entry = None

    @property
    def unsettled(self) -> bool:
        return self.changes > 0 and self.age <= SETTLED

    @property
    def may_be_batches(self) -> bool:
        """Whether the loss changes at every few steps, and not smoothly."""
        smooth = self.cosines >= FEWEST_COSINES and self.agreement > SMOOTH
        return self.changes > 0 and max(self.age, self.last_age) <= LONGEST_BATCH and not smooth

    @property
    def curvature_is_due(self) -> bool:
        """The test costs a call. It starts early, since all batches curve alike once a network is dead."""
        return (
            self.changed and not self.other_curvature and self.changes > 1 and self.changes.bit_count() == 1
        )

    def needs_rule(self, tolerated_gain: float) -> bool:
        return self.may_be_batches and self._wastes(tolerated_gain, FEWEST_CHANGES)

    @property
    def overfits(self) -> bool:
        return self._wastes(OVERFIT, CHANGES_FOR_WARNING)

    def _wastes(self, factor: float, fewest_changes: int) -> bool:
        wasteful = self.gained > factor * (self.first_loss - self.best_loss)
        random = self.agreement < RANDOM and self.other_curvature
        return self.changed and self.changes >= fewest_changes and wasteful and random

    def _count_change(self, loss: float) -> None:
        self.changes += 1
        self.gained += max(self.new_loss - self.loss, 0.0)
        self.best_loss = min(self.best_loss, loss)
        self.new_loss, self.last_age, self.age = loss, self.age, 0

    def _compare_jumps(self, point: Point) -> None:
        if self.gradient is None or not point.has_gradient:
            return
        jump = point.gradient - self.gradient
        jump /= jump.abs().max()
        jump /= length(jump)
        cosine = math.nan if self.jump is None else jump.dot(self.jump).item()
        self.jump = jump
        if math.isfinite(cosine):
            self.cosines += 1
            self.agreement += max(COSINE_WEIGHT, 1 / self.cosines) * (cosine - self.agreement)
