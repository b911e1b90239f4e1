"""The callback that writes a run to TensorBoard."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from ..core import checks
from ..core.callbacks import RunInfo, TrainingStep
from ..core.ranks import is_first_rank
from ..core.records import Iteration, Result, Status
from . import plots, tags
from .events import EventWriter
from .loop_report import LoopReport

# A training loop may fail at every step. Drawing is slow, and a few pictures tell the story.
MAX_FAILURE_PICTURES = 5
# A loop may never close its logger, so it is also reported at this step, and at each double of it.
FIRST_REPORT = 100


class TensorBoardLogger(EventWriter):
    """A callback that logs each accepted iterate and each ``step``, the settings and the final report.

    Events are on disk when ``step``, ``solve`` or ``fit`` returns or raises. Only rank 0 writes.
    A write that fails gives one warning, and the run goes on. With the ``plot`` extra, a failed
    line search is drawn. As a context manager, it calls ``close`` at the end.

    Args:
        log_dir_or_writer: a folder; or a ``SummaryWriter`` or Lightning's ``TensorBoardLogger``,
            which is left open.
        every: log every n-th iterate and ``step``, and the last one of ``solve`` or ``fit``.
        histograms: also log histograms of the parameters and their gradients.
        searches: also draw the line search of each logged iterate. It needs the ``plot`` extra.
        optimum: the best value of the loss, if you know it. The gap to it is then logged on a log scale.

    Examples:
        >>> import torchopt_ls as tls
        >>> problem = tls.functions.Rosenbrock()
        >>> with tls.TensorBoardLogger("runs/bfgs", optimum=0.0) as logger:
        ...     result = tls.BFGS(problem.parameters(), callbacks=[logger]).solve(problem)
    """

    optimum: float | None = None
    _logs_one_fit = False
    _loop: LoopReport | None = None  # the calls of `step` since the last whole run

    def __init__(
        self,
        log_dir_or_writer: Any,
        every: int = 1,
        histograms: bool = False,
        searches: bool = False,
        *,
        optimum: float | None = None,
    ) -> None:
        if optimum is not None and not math.isfinite(optimum):
            raise ValueError(f"optimum must be a finite number, got {optimum!r}")
        self.optimum = None if optimum is None else float(optimum)
        self.every, self.histograms, self.searches = checks.count("every", every), histograms, searches
        super().__init__(log_dir_or_writer)
        if searches:
            plots.new_axes()  # fails now, and not at each iterate, if matplotlib is missing
        self._info: RunInfo | None = None
        self._last: Iteration | None = None
        self._unreported: Result | None = None
        self._failures = 0

    def begin(self, info: RunInfo) -> None:
        """Called by the optimiser before a run."""
        first, self._info = self._info is None, info
        if info.whole:
            self._loop = None
        if is_first_rank() and (first or info.whole):
            with self.guarded():
                self.text("settings", tags.settings_text(info), self._step)

    def __call__(self, record: Iteration) -> None:
        self._last = record._without_deferred()
        if is_first_rank() and record.iteration % self.every == 0:
            self._write(record)

    def log_step(self, step: TrainingStep) -> None:
        """Called by the optimiser at the end of each ``step``."""
        if not is_first_rank():
            return
        self._loop = loop = self._loop or LoopReport()
        if step.calls:
            loop.add(step)
        with self.guarded():
            if loop.first is not None and step.new_batch and loop.batches == 2:  # only now is it a batch's
                self.scalars({tags.AVERAGE_LOSS: loop.first.loss}, loop.first.number)
            if step.number % self.every == 0 and (math.isfinite(step.loss) or not step.calls):
                level = loop.level if step.new_batch and loop.batches > 1 else math.nan
                self.scalars({**tags.training_scalars(step), tags.AVERAGE_LOSS: level}, step.number)
            doublings, rest = divmod(loop.steps, FIRST_REPORT)
            if loop.on_batches and not rest and doublings.bit_count() == 1:
                self.text("report", self._loop_text(loop), self._step)
            if not step.calls:  # without a closure there is no `end`
                self.writer.flush()

    def end(self, result: Result | None) -> None:
        """Called by the optimiser after a run, with ``None`` if it raised."""
        if not is_first_rank():
            return
        # Most steps of a training loop just run out of iterations: `close` reports the last.
        previous, self._unreported = self._unreported, result
        known = (Status.MAX_ITER, previous.status if previous else None)
        if self._info is not None and self._info.whole:
            self._report()
        elif result is not None and result.status not in known and not self._on_batches:
            with self.guarded():
                self.text("report", str(result), self._step)
        if result is not None:
            self._draw_failure(result)
        with self.guarded():
            self.writer.flush()

    def close(self) -> None:
        """Report a loop of ``step`` calls, and close the writer if this logger opened it."""
        if self._unreported is not None:
            self._report()
        super().close()

    def __enter__(self) -> TensorBoardLogger:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        # A writer holds a thread and a file, so a copy opens its own in the same folder.
        log_dir = self.log_dir or self._writer.get_logdir()
        return {**vars(self), "log_dir": log_dir, "_writer": None, "_info": None, "_unreported": None}

    @property
    def _step(self) -> int:
        return self._last.iteration if self._last else 0

    @property
    def _on_batches(self) -> bool:
        return self._loop is not None and self._loop.on_batches

    def _write(self, record: Iteration) -> None:
        with self.guarded():
            if self._info is None or self._info.converges:
                for figures, position in tags.scalars(record, self.optimum):
                    self.scalars(figures, position)
            if self.histograms and self._info is not None:
                for name, parameter in self._info.parameters.items():
                    self.histogram(f"parameters/{name}", parameter, self._step)
                    self.histogram(f"gradients/{name}", parameter.grad, self._step)
            if self.searches and record.search is not None:
                self.picture("line_search/accepted", lambda: plots.plot_line_search(record), self._step)

    def _report(self) -> None:
        result, self._unreported, info = self._unreported, None, self._info
        if self._last is not None and self._last.iteration % self.every:
            self._write(self._last)
        if result is None or info is None:
            return
        with self.guarded():
            report, loop = str(result), self._loop
            if loop is not None and loop.on_batches:  # the last step's result tells only of its own batch
                report = self._loop_text(loop)
                result = replace(result, status=Status.MAX_ITER, loss=loop.end.mean)
            elif loop is not None and loop.steps > 1:
                report = f"{self._loop_text(loop)}\nThe last step:\n{report}"
            self.text("report", report, self._step)
            self._hyperparameters(info, result)
            table = (
                info.objective.report() if result.converged and hasattr(info.objective, "report") else None
            )
            if table is not None:
                self.text("table_of_coefficients", table, self._step)

    def _loop_text(self, loop: LoopReport) -> str:
        parameters = [] if self._info is None else self._info.parameters.values()
        gradients = [parameter.grad for parameter in parameters if parameter.grad is not None]
        return loop.text(sum(not gradient.any() for gradient in gradients), len(gradients))

    def _hyperparameters(self, info: RunInfo, result: Result) -> None:
        from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData
        from torch.utils.tensorboard.summary import hparams

        # `add_hparams` would open a second run beside this one.
        finals = tags.final_scalars(result, self._last)
        settings, outcome = tags.hyperparameters(info), tags.outcome(result, finals)
        # Every run declares all columns, since TensorBoard takes them from the first that it reads.
        columns = hparams(settings | outcome, finals)[0]
        # It keeps only a run's first hyperparameters, so an outcome that may change is only a metric.
        events = hparams(settings | outcome if self._logs_one_fit else settings, finals)[1:]
        # TensorBoard opens with the columns that are said to differ between runs.
        plugin = columns.value[0].metadata.plugin_data
        layout = HParamsPluginData.FromString(plugin.content)
        for column in layout.experiment.hparam_infos:
            column.differs = column.name in tags.LEADING
        plugin.content = layout.SerializeToString()
        for summary in (columns, *events):
            self.writer.file_writer.add_summary(summary)
        self.scalars(finals, self._step)

    def _draw_failure(self, result: Result) -> None:
        if result.failed_search is None or self._failures >= MAX_FAILURE_PICTURES:
            return
        self._failures += 1
        with self.guarded():
            self.picture("line_search/failed", lambda: plots.plot_line_search(result), self._step)


class OneFitLogger(TensorBoardLogger):
    """For a new folder that gets one fit and nothing after it."""

    _logs_one_fit = True
