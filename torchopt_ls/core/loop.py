"""What the calls of ``step`` show about the user's loop: does it have one loss, or one for each batch?"""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from .points import Point

# A loss that is replaced after at most this many steps may be a batch's.
LONGEST_BATCH = 3
# The new loss rebounds if it takes back this share of the last step's gain. A loss that only falls
# between steps, as when another optimiser shares the closure, does not come from batches.
REBOUND = 0.25
LONGEST_WITHOUT_REBOUND = 30
# The first steps are undone if the step rule takes over within this many.
EARLY_STEPS = 8
# What steps gain on their own batches may be this many times the progress that lasts. Past the first
# factor a search gives way to the step rule. Past the second, a method without the rule warns.
TOLERATED, OVERFIT = 2.0, 5.0
FEWEST_BATCHES = 20


@dataclass
class Loop:
    """Call ``enter`` and ``leave`` in each step. Only this class and ``StepDriver`` write these fields."""

    steps: int = 0
    on_batches: bool = False
    by_rule: bool = False  # whether the step rule has taken the place of the search
    changed: bool = False  # whether the last step had another loss than the one before it
    age: int = 0  # the steps that have had the present loss
    since_rebound: int = 0
    loss: float = math.nan  # at the end of the last step
    x_norm: float = math.nan  # of the parameters there
    first_loss: float = math.nan
    new_loss: float = math.nan  # the present loss, when it was first met
    best_loss: float = math.nan  # the lowest `new_loss`
    gained: float = 0.0  # the sum of the falls in each loss while it lasted
    changes: int = 0
    rises: int = 0  # the changes at which `new_loss` rose
    edits: int = 0  # the steps before which the user changed the parameters
    start: Tensor | None = None  # the first parameters, while the steps from them may be undone
    first_multiplier: float = 1.0  # the schedule's, in the first step
    end: Tensor | None = None  # the last step's parameters, if the next step is to test the loss there

    def enter(self, loss: float, noise: float, changed: bool, scheduled: bool) -> None:
        """Begin a step at this loss. Under a schedule any change is taken for a new batch."""
        if not self.steps:
            self.first_loss = self.new_loss = self.best_loss = loss
        self.steps += 1
        self.since_rebound += 1
        if changed:
            gain = self.new_loss - self.loss
            rebounds = loss - self.loss > max(REBOUND * gain, noise)
            if self.age <= LONGEST_BATCH and (rebounds or scheduled):
                self.on_batches, self.since_rebound = True, 0
            self._count_change(loss, gain)
        self.changed = changed
        self.age += 1
        if self.age > LONGEST_BATCH or self.since_rebound > LONGEST_WITHOUT_REBOUND:
            self.on_batches = False
        if self.age > LONGEST_BATCH or self.steps > EARLY_STEPS:
            self.start = None

    def leave(self, point: Point) -> None:
        self.loss, self.x_norm = point.loss, point.x_norm

    @property
    def gains_last(self) -> bool:
        """Whether what the steps gain on their own batches holds for later ones, as far as is known yet."""
        return self.steps < EARLY_STEPS or self.gained <= TOLERATED * (self.first_loss - self.best_loss)

    @property
    def overfits(self) -> bool:
        """Whether many random batches have shown that little of the gains lasts."""
        # A loss that changes in one direction is a sequence of problems, such as a path of penalties.
        random = self.changes / 5 < self.rises < self.changes * 4 / 5
        wasteful = self.gained > OVERFIT * (self.first_loss - self.best_loss)
        return self.changes >= FEWEST_BATCHES and random and wasteful

    def _count_change(self, loss: float, gain: float) -> None:
        self.changes += 1
        self.rises += loss > self.new_loss
        self.best_loss = min(self.best_loss, loss)
        self.gained += gain
        self.new_loss, self.age = loss, 0
