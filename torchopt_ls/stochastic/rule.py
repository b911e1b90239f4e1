"""The step rule for mini-batches. It works on floats, and knows the model only as ``phi``.

Let ``phi(a)`` be one batch's loss after an update at the rate ``a``. On every few steps::

    1. Evaluate phi(2a) and phi(a). Halve a while phi(a) is far above phi(0).
    2. Fit a parabola through the three values. Add its slope and curvature to running means.
    3. Move a towards k * -slope / curvature, on a log scale.
    4. Keep a below twice its own average so far.

``-slope / curvature`` is the rate that would minimise a typical batch. That fits the batch's noise,
so the share ``k`` is well below 1, and falls with time. It is larger only where the noise is small.
The rule uses no gradient, so clipping cannot mislead it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from .start import first_rate

# The steps from one trial to the next. The interval starts at 1, and rises after every few trials.
INTERVAL, TRIALS_AT_EACH_INTERVAL = 8, 3
# After this many steps the rate changes slowly, and the interval doubles.
LONG_RUN = 600
# k starts at SHARE. After EARLY_STEPS it falls as 1 / sqrt(steps), as far as LEAST_SHARE.
SHARE, EARLY_STEPS, LEAST_SHARE = 0.4, 200, 0.1
# k may be larger while a step gains less on its own batch than these shares of the spread between
# batches and of the recent progress. At 2 the loss would no longer fall.
OF_SPREAD, OF_PROGRESS, LARGEST_SHARE = 0.3, 0.5, 1.5
# A step may never gain more than the larger of OF_SPREAD and this many times the whole run's progress.
# On a plateau the curvature is low, and would allow steps that make training diverge.
OF_WHOLE_PROGRESS = 1.5
# On very small batches, a step that fits one undoes the others. So k is also cut until a step gains only
# this many times the progress since the first batch, over sqrt(steps). The cut leaves at least a tenth.
OF_LASTING_PROGRESS, DEEPEST_CUT = 1.5, 0.1
# At first there is no progress to go by. The cut then waits, if a step gains this many spreads.
UNCUT_STEPS, CLEAR_GAIN = 10, 2.0
# The weight of a trial in the running means, and how far it moves the rate towards the target.
WEIGHT, PULL = 0.1, 0.15
# The target counts as at most this many times larger or smaller than the rate.
FARTHEST_TARGET = 4.0
# Over its own average, the rate can at most grow in proportion to the number of trials.
CEILING = 2.0
# A loss that rises by this many spreads gets a trial at once.
SURPRISE = 8.0
# No loss or trial counts for more than this many times the usual, so that one bad batch is soon forgotten.
# Such a loss may also mean new data, so its step is as careful as the first.
OUTLIER = 20.0
# A trial tells nothing if its changes are under both these shares, of the spread and of the loss.
FAINT_OF_SPREAD, FAINT_OF_LOSS = 0.02, 0.002
MAX_HALVINGS = 30


@dataclass
class StepRule:
    """Call ``observe`` on every step. Then call ``search`` if a trial is ``due``, or else use ``rate``."""

    momentum: float = 0.0  # SGD's or Muon's, with which each gradient moves the parameters many times
    rate: float = 0.0  # 0 until the first search has found one
    mean_rate: float = 0.0  # over all trials
    slope: float = 0.0  # the running mean of phi'(0)
    curvature: float = 0.0  # and of phi''(0)
    steps: int = 0
    trials: int = 0
    next_trial: int = 0  # the step at which one is due
    loss: float = 0.0  # of the last batch, limited if it was an outlier
    outlier: bool = False  # whether it was
    spread: float = 0.0  # the running mean of the change in the loss from one batch to the next
    first_loss: float = 0.0
    recent_loss: float = 0.0  # a mean over about the last tenth of the steps
    earlier_loss: float = 0.0  # and over about the last half
    highest_loss: float = -math.inf  # the highest that `recent_loss` has been

    @property
    def due(self) -> bool:
        return self.steps >= self.next_trial

    def try_next_step(self) -> None:
        self.next_trial = self.steps + 1

    def allows(self, value: float, loss: float) -> bool:
        """Whether a step may take its batch from ``loss`` to ``value``. Momentum may lead a little uphill."""
        return value <= loss + max(self.spread, FAINT_OF_LOSS * abs(loss))

    def observe(self, loss: float) -> None:
        """Count a step whose batch has this loss before the update."""
        if self.steps:
            change = loss - self.loss
            if self.rate and change > SURPRISE * self.spread:
                self.next_trial = self.steps
            limit = OUTLIER * self.spread or math.inf
            self.outlier = change > limit
            if self.outlier:
                change, loss = limit, self.loss + limit
            self.spread += max(0.02, 1 / self.steps) * (abs(change) - self.spread)
        else:
            self.first_loss = loss
        self.steps += 1
        self.loss = loss
        self.recent_loss += 16 / (self.steps + 15) * (loss - self.recent_loss)
        self.earlier_loss += 4 / (self.steps + 3) * (loss - self.earlier_loss)
        self.highest_loss = max(self.highest_loss, self.recent_loss)

    def begin(self, phi: Callable[[float], float], loss: float, guess: float, eps: float = 0.0) -> float:
        """Find the first rate, by a search from ``guess``. Returns it, or 0 if no rate lowers the loss."""
        self.rate = self.mean_rate = (1 - self.momentum) * first_rate(phi, loss, guess, eps)
        self.next_trial = self.steps + 1 if self.rate else 2 * self.steps
        return self.rate

    def search(self, phi: Callable[[float], float], loss: float) -> float:
        """Make a trial, where ``loss`` is ``phi(0)``. Returns the rate for this step, and sets the next."""
        if self.outlier:
            careful = min(first_rate(phi, loss, self.rate), self.rate)
            self.rate = max(careful, self.rate / 2)
            return careful
        self.trials += 1
        longest = 2 * INTERVAL if self.steps > LONG_RUN else INTERVAL
        self.next_trial = self.steps + min(longest, 1 + self.trials // TRIALS_AT_EACH_INTERVAL)

        tried = self.rate
        far = phi(2 * tried)
        near = phi(tried)
        for _ in range(MAX_HALVINGS):
            if self.allows(near, loss):
                break
            tried /= 2
            far, near = near, phi(tried)
        else:
            tried = 0.0

        faint = min(FAINT_OF_SPREAD * self.spread, FAINT_OF_LOSS * abs(loss))
        if tried < self.rate or not math.isfinite(far):
            # The rate is too high for this batch. It halves only once, since the batch may be an outlier.
            self.rate /= 2
            self.try_next_step()
        elif max(abs(near - loss), abs(far - loss)) < faint and 2 * self.rate <= self.mean_rate:
            # Rounding may hide the curvature, as after a run has fitted its data and the data change.
            self.rate *= 2
        else:
            self._measure(loss, near, far)
            pull = max(PULL, min(0.5, 3 / (self.trials + 2)))
            self.rate *= min(max(self._target() / self.rate, 1 / FARTHEST_TARGET), FARTHEST_TARGET) ** pull
        self.rate = min(self.rate, CEILING * self.mean_rate)
        self.mean_rate += (self.rate - self.mean_rate) / (self.trials + 1)
        return tried

    def _measure(self, loss: float, near: float, far: float) -> None:
        """Add the parabola through the losses at 0, ``rate`` and ``2 * rate`` to the running means."""
        bend = (far - near) - (near - loss)
        slope = (near - loss - bend / 2) / self.rate
        curvature = bend / self.rate / self.rate
        usual = abs(self.slope) + self.rate * abs(self.curvature)
        size = abs(slope) + self.rate * abs(curvature)
        scale = OUTLIER * usual / size if size > OUTLIER * usual > 0 else 1.0
        weight = max(WEIGHT, 2 / (self.trials + 1))
        self.slope += weight * (scale * slope - self.slope)
        self.curvature += weight * (scale * curvature - self.curvature)

    def _target(self) -> float:
        """The rate that the running means call for."""
        if self.slope >= 0:  # updates do not lower their own batches
            return 0.0 if self.slope else self.rate
        caution = math.sqrt(1 - self.momentum)
        noise = OF_SPREAD * self.spread
        by_noise = self._rate_that_gains(min(noise, OF_PROGRESS * (self.earlier_loss - self.recent_loss)))
        progress = self.highest_loss - self.recent_loss
        highest = self._rate_that_gains(max(noise, caution * OF_WHOLE_PROGRESS * progress))
        if self.curvature <= 0:  # there is no minimum to go by
            return min(max(self.rate, by_noise), highest)
        minimum = -self.slope / self.curvature
        share = caution * max(SHARE * min(1.0, math.sqrt(EARLY_STEPS / self.steps)), LEAST_SHARE)
        return min(max(by_noise, self._cut(share * minimum)), LARGEST_SHARE * minimum, highest)

    def _cut(self, rate: float) -> float:
        """``rate``, or less if its gain on one batch is large beside the progress that has lasted."""
        progress = self.first_loss - self.recent_loss
        lasting = self._rate_that_gains(OF_LASTING_PROGRESS * progress / math.sqrt(self.steps))
        clear = -self.slope * rate > CLEAR_GAIN * self.spread
        least = max(DEEPEST_CUT, UNCUT_STEPS / self.steps if clear else 0.0)
        return min(rate, max(lasting, least * rate))

    def _rate_that_gains(self, amount: float) -> float:
        """About the rate at which a step lowers its own batch's loss by ``amount``."""
        gain_per_rate = -self.slope - self.rate * self.curvature / 2
        return amount / gain_per_rate if gain_per_rate > 0 else math.inf
