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
from typing import Any

from torch import Tensor

from .points import Point
from .vector import length

# A loss that lasts more than the first of these numbers of steps is no batch's. After the second, the loop
# has settled on one loss.
LONGEST_BATCH, SETTLED = 3, 30
# The changes of loss that are seen before the step rule may take over, and before a warning.
FEWEST_CHANGES, CHANGES_FOR_WARNING = 8, 20
# The first steps are undone if the step rule takes over within this many changes.
EARLY_CHANGES = 16
# Steps overfit if their gains on their own batches are this many times the progress that lasts.
OVERFIT = 5.0
# The mean cosine between successive jumps is near -0.5 for independent batches, and 1 for a smooth change.
RANDOM, SMOOTH = 0.0, 0.5
FEWEST_COSINES = 3
# The changes have died away once they are under these shares of the largest one, and of the loss.
OF_LARGEST, OF_LOSS = 1e-2, 1e-4
# The weight of a change in the running means.
WEIGHT = 0.1


@dataclass
class Evidence:
    """What the changes have shown, since the loop last stayed with one loss for long."""

    first_loss: float
    new_loss: float  # the present loss, when it was first met
    best_loss: float  # the lowest `new_loss`
    changes: int = 0
    gained: float = 0.0  # the sum of the falls in each loss while it lasted
    last_change: float = 0.0  # of the loss at one point
    mean_change: float = 0.0
    largest_change: float = 0.0
    agreement: float = 0.0  # the mean cosine between successive jumps in the gradient
    cosines: int = 0
    other_curvature: bool = False  # whether two of the losses were found to curve differently

    def add_change(self, before: float, after: float) -> None:
        self.changes += 1
        self.gained += max(self.new_loss - before, 0.0)
        self.new_loss, self.best_loss = after, min(self.best_loss, after)
        self.last_change = abs(after - before)
        self.mean_change += max(WEIGHT, 1 / self.changes) * (self.last_change - self.mean_change)
        self.largest_change = max(self.largest_change, self.last_change)

    def add_cosine(self, cosine: float) -> None:
        self.cosines += 1
        self.agreement += max(WEIGHT, 1 / self.cosines) * (cosine - self.agreement)

    @property
    def by_design(self) -> bool:
        """Whether the changes are smooth, or have died away as an outer iteration's do."""
        smooth = self.cosines >= FEWEST_COSINES and self.agreement > SMOOTH
        return smooth or self.mean_change < self.faint

    @property
    def faint(self) -> float:
        return min(OF_LARGEST * self.largest_change, OF_LOSS * abs(self.new_loss))

    @property
    def curvature_is_due(self) -> bool:
        """The test costs a call. It starts early, since all batches curve alike once a network is dead."""
        return not self.other_curvature and self.changes > 1 and self.changes.bit_count() == 1

    def shows_waste(self, factor: float, fewest_changes: int) -> bool:
        """Whether the batches are random, and the gains on them are ``factor`` times the progress."""
        random = self.agreement < RANDOM and self.other_curvature and self.last_change > self.faint
        wasteful = self.gained > factor * (self.first_loss - self.best_loss)
        return self.changes >= fewest_changes and random and wasteful


@dataclass
class Loop:
    """Call ``enter`` and ``leave`` in each step. Only this class and ``StepDriver`` write these fields."""

    evidence: Evidence
    steps: int = 0
    changed: bool = False  # whether the last step had another loss than the one before it
    age: int = 0  # the steps that have had the present loss
    last_age: int = 0  # and that had the one before
    edits: int = 0  # the steps before which the user changed the parameters
    last_edit: int = 0
    by_rule: bool = False  # whether the step rule has taken the place of the search
    had_rule: bool = False  # whether it ever has
    loss: float = math.nan  # at the end of the last step
    x_norm: float = math.nan  # of the parameters there

    # These are in the user's units. The first three are kept only while the loss keeps changing.
    gradient: Tensor | None = None  # at the end of the last step
    jump: Tensor | None = None  # the last one, of length 1
    entry: list[Tensor] | None = None  # the parameters and the gradient at the start of the last step
    end: Tensor | None = None  # the last step's parameters, if the next step is to test the loss there
    start: Tensor | None = None  # the parameters where the evidence begins, while a return is possible
    first_multiplier: float = 1.0  # the schedule's, in the step from there

    @classmethod
    def resume(cls, stored: dict[str, Any], loss: float) -> Loop:
        evidence = Evidence(**stored["evidence"]) if "evidence" in stored else Evidence(loss, loss, loss)
        return cls(**{**stored, "evidence": evidence})

    def stored(self) -> dict[str, Any]:
        return {**vars(self), "evidence": vars(self.evidence)}

    def enter(self, point: Point, changed: bool) -> bool:
        """Returns whether the evidence begins with this step."""
        begins = not self.steps or (changed and self.age > max(LONGEST_BATCH, 2 * self.last_age))
        self.steps += 1
        self.changed = changed
        if begins:
            self.evidence = Evidence(point.loss, point.loss, point.loss)
            self.jump = None
        elif changed:
            self.evidence.add_change(self.loss, point.loss)
            self._compare_jumps(point)
        if changed:
            self.last_age, self.age = self.age, 0
        self.age += 1
        if self.age > LONGEST_BATCH or self.evidence.changes > EARLY_CHANGES:
            self.start = None
        return begins

    def note_edit(self) -> bool:
        """Returns whether it stands alone, as when weights are loaded, and is not part of the loop."""
        alone = not self.edits or self.steps - self.last_edit > SETTLED
        if self.steps - self.last_edit > 1:  # the undoing of the first steps must not lose it
            self.start = None
        self.edits, self.last_edit = self.edits + 1, self.steps
        return alone

    def leave(self, point: Point) -> None:
        self.loss, self.x_norm = point.loss, point.x_norm
        if self.unsettled and point.has_gradient:
            self.gradient = point.gradient
        else:
            self.gradient = self.jump = self.entry = None

    @property
    def unsettled(self) -> bool:
        return self.evidence.changes > 0 and self.age <= SETTLED

    @property
    def may_be_batches(self) -> bool:
        """Whether the loss changes at every few steps, and not by design."""
        brief = self.age <= LONGEST_BATCH and (self.had_rule or 0 < self.last_age <= LONGEST_BATCH)
        return brief and not self.evidence.by_design

    def needs_rule(self, tolerated_gain: float) -> bool:
        """Several steps on each loss are meant to solve it, so they keep the search."""
        shown = self.last_age == 1 and self.evidence.shows_waste(tolerated_gain, FEWEST_CHANGES)
        # Batches that follow a spell on one loss, or new parameters, need no new evidence.
        resumed = self.had_rule and not self.evidence.changes
        return (self.changed or self.steps == 1) and self.may_be_batches and (shown or resumed)

    @property
    def overfits(self) -> bool:
        return self.changed and self.evidence.shows_waste(OVERFIT, CHANGES_FOR_WARNING)

    def _compare_jumps(self, point: Point) -> None:
        if self.gradient is None or not point.has_gradient:
            return
        jump = point.gradient - self.gradient
        jump /= jump.abs().max()
        jump /= length(jump)
        if self.jump is not None and math.isfinite(cosine := jump.dot(self.jump).item()):
            self.evidence.add_cosine(cosine)
        self.jump = jump
