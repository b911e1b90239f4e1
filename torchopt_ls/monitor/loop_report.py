"""The report of a whole loop of ``step`` calls, from the losses at their entries."""

from __future__ import annotations

import itertools
import math
import statistics
import textwrap
from dataclasses import dataclass, field

from ..core.callbacks import TrainingStep

# Neighbouring blocks of losses are merged when there are this many, so memory stays bounded.
MOST_BLOCKS = 20
# The start is judged on the first of these counts of batches, and the present level on the second.
FIRST_BATCHES, RECENT_BATCHES = 10, 21
# A change is clear if it exceeds this many standard errors, and this share of the loss.
ERRORS, SHARE = 2.0, 0.02
# A loop is frozen after this many steps without a move, if they are a tenth of it.
FEWEST_IDLE = 5


@dataclass
class LossBlock:
    """The losses of some consecutive batches."""

    last_step: int
    count: int
    mean: float
    squares: float = 0.0  # the sum of the squared deviations

    def __add__(self, later: LossBlock) -> LossBlock:
        count, change = self.count + later.count, later.mean - self.mean
        between = change * change * self.count * later.count / count
        mean = self.mean + change * later.count / count
        return LossBlock(later.last_step, count, mean, self.squares + later.squares + between)


@dataclass
class LoopReport:
    """Only a batch's first step counts, since the later ones have already fitted it."""

    first: TrainingStep | None = None
    last: TrainingStep | None = None
    steps: int = 0
    calls: int = 0
    idle: int = 0  # the steps since the parameters last moved
    skipped: int = 0  # for a loss that was not finite
    batches: int = 0
    early: list[float] = field(default_factory=list)  # the first batches' losses
    recent: list[float] = field(default_factory=list)
    blocks: list[LossBlock] = field(default_factory=list)

    def add(self, step: TrainingStep) -> None:
        self.steps += 1
        self.calls += step.calls
        self.idle = 0 if step.rate else self.idle + 1
        if not math.isfinite(step.loss):
            self.skipped += 1
            return
        self.first, self.last = self.first or step, step
        if step.new_batch or not self.batches:
            self._add_batch(step)

    @property
    def on_batches(self) -> bool:
        """Whether the loss has kept changing, up to the end."""
        if self.last is None or self.batches < 3:
            return False
        return self.last.number - self.blocks[-1].last_step <= 3 * self.steps / self.batches

    @property
    def level(self) -> float:
        """The median of the recent losses. A mean would show the return from a spike as a long fall."""
        return statistics.median_low(self.recent)

    @property
    def end(self) -> LossBlock:
        """About the last tenth of the batches."""
        return self.blocks[-2] + self.blocks[-1] if len(self.blocks) > 3 else self.blocks[-1]

    def text(self, zero_gradients: int, tensors: int) -> str:
        """The report. In the last step, ``zero_gradients`` of the ``tensors`` had no slope at all."""
        sentences = [self._trend()] if self.last is not None else []
        if self.on_batches and self.idle >= max(FEWEST_IDLE, self.steps / 10):
            sentences.insert(0, f"Frozen: the parameters did not move in the last {self.idle} steps.")
            sentences.append("Check lr and its schedule, and any warning from step().")
        if self.on_batches and zero_gradients:
            sentences.append(
                f"In the last step, {zero_gradients} of {tensors} parameter tensors had a gradient of zero, "
                "as happens when a network's units are dead."
            )
        if self.skipped:
            sentences.append(f"The loss was NaN or infinite in {self.skipped} steps.")
        return (
            f"{textwrap.fill(' '.join(sentences), 96)}\n"
            f"  steps          {self.steps}\n"
            f"  closure calls  {self.calls}\n"
        )

    def _add_batch(self, step: TrainingStep) -> None:
        self.batches += 1
        self.recent = [*self.recent[1 - RECENT_BATCHES :], step.loss]
        if self.batches <= FIRST_BATCHES:
            self.early.append(step.loss)

        blocks, new = self.blocks, LossBlock(step.number, 1, step.loss)
        if blocks and blocks[-1].count < blocks[0].count:
            blocks[-1] += new
            return
        if len(blocks) == MOST_BLOCKS:
            blocks[:] = [earlier + later for earlier, later in zip(blocks[::2], blocks[1::2], strict=True)]
        blocks.append(new)

    def _trend(self) -> str:
        assert self.first is not None and self.last is not None
        sign = -1 if self.last.maximize else 1
        if self.on_batches:
            # The first steps may throw the loss up, and its return from there is no progress.
            means = [total / count for count, total in enumerate(itertools.accumulate(self.early), start=1)]
            start, end = min(means, key=lambda mean: sign * mean), self.end
            error = math.sqrt(end.squares / end.count * (1 / len(self.early) + 1 / end.count))
            final, margin = end.mean, max(ERRORS * error, SHARE * abs(start))
        else:
            start, final, margin = self.first.loss, self.last.loss, 0.0

        span = f"from {start:.4g} to {final:.4g}"
        # A run that diverges has a huge margin, and must not hide behind it.
        if abs(final - start) <= margin and sign * (final - start) <= abs(start):
            trend = f"The loss at entry did not {'rise' if self.last.maximize else 'fall'}: it went {span}."
        else:
            trend = f"The loss at entry {'fell' if final < start else 'rose'} {span}."

        best = min(self.blocks[:-1] or self.blocks, key=lambda block: sign * block.mean)
        relapsed = sign * (final - best.mean) > max(2 * margin, abs(start - best.mean) / 4)
        if self.on_batches and best.count >= FIRST_BATCHES and relapsed:
            trend += f" It was better around step {best.last_step}, at {best.mean:.4g}."
        return trend
