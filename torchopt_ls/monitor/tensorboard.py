"""The callback that writes a run to TensorBoard."""

from __future__ import annotations

import contextlib
import importlib.util
import math
import os
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from ..core import checks
from ..core.callbacks import RunInfo
from ..core.ranks import is_first_rank
from ..core.records import Iteration, Result, Status
from . import plots, tags

# A training loop may fail at every step. Drawing is slow, and a few pictures tell the story.
MAX_FAILURE_PICTURES = 5


class TensorBoardLogger:
    """A callback that logs each accepted iterate, the settings and the final report.

    Events are on disk when ``step``, ``solve`` or ``fit`` returns or raises. Only rank 0 writes.
    A write that fails gives one warning, and the run goes on. With the ``plot`` extra, a failed
    line search is drawn. As a context manager, it calls ``close`` at the end.

    Args:
        log_dir_or_writer: a folder; or a ``SummaryWriter`` or Lightning's ``TensorBoardLogger``,
            which is left open.
        every: log every n-th iterate, and the last one of ``solve`` or ``fit``.
        histograms: also log histograms of the parameters and their gradients.
        searches: also draw the line search of each logged iterate. It needs the ``plot`` extra.
    """

    def __init__(
        self, log_dir_or_writer: Any, every: int = 1, histograms: bool = False, searches: bool = False
    ) -> None:
        self.every, self.histograms, self.searches = checks.count("every", every), histograms, searches
        self.log_dir: str | None = None
        self._writer: Any = None
        if isinstance(log_dir_or_writer, str | os.PathLike):
            self.log_dir = os.fspath(log_dir_or_writer)
        else:
            self._writer = getattr(log_dir_or_writer, "experiment", log_dir_or_writer)
            if not hasattr(self._writer, "add_scalar"):
                raise TypeError(
                    f"log_dir_or_writer must be a folder or a SummaryWriter, got {log_dir_or_writer!r}"
                )
        if searches:
            plots.new_axes()  # fails now, and not at each iterate, if matplotlib is missing
        self._info: RunInfo | None = None
        self._last: Iteration | None = None
        self._unreported: Result | None = None
        self._warned = False
        self._failures = 0

    def begin(self, info: RunInfo) -> None:
        """Called by the optimiser before a run."""
        first, self._info = self._info is None, info
        if is_first_rank() and (first or info.whole):
            with self._guarded():
                self._text("settings", tags.settings_text(info))

    def __call__(self, record: Iteration) -> None:
        self._last = record
        if is_first_rank() and record.iteration % self.every == 0:
            self._write(record)

    def end(self, result: Result | None) -> None:
        """Called by the optimiser after a run, with ``None`` if it raised."""
        if not is_first_rank():
            return
        # Most steps of a training loop just run out of iterations: `close` reports the last.
        previous, self._unreported = self._unreported, result
        known = (Status.MAX_ITER, previous.status if previous else None)
        if self._info is not None and self._info.whole:
            self._report()
        elif result is not None and result.status not in known:
            with self._guarded():
                self._text("report", str(result))
        if result is not None:
            self._draw_failure(result)
        with self._guarded():
            self.writer.flush()

    def close(self) -> None:
        """Report a training loop's last step, and close the writer if this logger opened it."""
        if self._unreported is not None:
            self._report()
        if self._writer is not None:
            with self._guarded():
                self._writer.flush() if self.log_dir is None else self._writer.close()
        if self.log_dir is not None:
            self._writer = None

    @property
    def writer(self) -> Any:
        """The ``SummaryWriter``, opened on first use."""
        if self._writer is None:
            from torch.utils.tensorboard import SummaryWriter

            self._writer = SummaryWriter(self.log_dir, max_queue=1000)
        return self._writer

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

    def _write(self, record: Iteration) -> None:
        with self._guarded():
            for figures, position in tags.scalars(record):
                self._scalars(figures, position)
            if self.histograms and self._info is not None:
                for name, parameter in self._info.parameters.items():
                    self._histogram(f"parameters/{name}", parameter)
                    self._histogram(f"gradients/{name}", parameter.grad)
            if self.searches and record.search is not None:
                self._picture("line_search/accepted", plots.plot_line_search(record))

    def _report(self) -> None:
        result, self._unreported, info = self._unreported, None, self._info
        if self._last is not None and self._last.iteration % self.every:
            self._write(self._last)
        if result is None or info is None:
            return
        with self._guarded():
            self._text("report", str(result))
            self._hyperparameters(info, result)
            table = (
                info.objective.report() if result.converged and hasattr(info.objective, "report") else None
            )
            if table is not None:
                self._text("table_of_coefficients", table)

    def _hyperparameters(self, info: RunInfo, result: Result) -> None:
        from torch.utils.tensorboard.summary import hparams

        # `add_hparams` would open a second run beside this one.
        finals = tags.final_scalars(result, self._last)
        for summary in hparams(tags.hyperparameters(info, result), finals):
            self.writer.file_writer.add_summary(summary)
        self._scalars(finals, self._step)

    def _scalars(self, figures: dict[str, float], position: int) -> None:
        finite = {tag: value for tag, value in figures.items() if math.isfinite(value)}
        if self.log_dir is None:  # a user's writer may do more in `add_scalar`
            for tag, value in finite.items():
                self.writer.add_scalar(tag, value, position)
            return
        from tensorboard.compat.proto.summary_pb2 import Summary

        # One event for all the figures costs a fraction of one for each.
        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in finite.items()]
        self.writer.file_writer.add_summary(Summary(value=values), position)

    def _draw_failure(self, result: Result) -> None:
        if result.failed_search is None or self._failures >= MAX_FAILURE_PICTURES:
            return
        self._failures += 1
        with self._guarded():
            if importlib.util.find_spec("matplotlib") is not None:
                self._picture("line_search/failed", plots.plot_line_search(result))

    def _text(self, tag: str, text: str) -> None:
        self.writer.add_text(tag, tags.as_typed(text), self._step)

    def _histogram(self, tag: str, values: torch.Tensor | None) -> None:
        if values is not None and values.numel():
            values = values.detach().to_dense()
            self.writer.add_histogram(tag, values.abs() if values.is_complex() else values, self._step)

    def _picture(self, tag: str, figure: Any) -> None:
        figure.canvas.draw()
        pixels = np.array(figure.canvas.buffer_rgba())[..., :3]
        self.writer.add_image(tag, pixels, self._step, dataformats="HWC")

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # whatever the log's trouble is, the fit is worth more
            if not self._warned:
                self._warned = True
                warnings.warn(f"TensorBoard logging failed, and the run goes on: {error!r}", stacklevel=3)
