"""Writing TensorBoard's events, in a way that never ends a run."""

from __future__ import annotations

import contextlib
import importlib.util
import itertools
import math
import os
import posixpath
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from ..core.records import depth_of_caller
from .tags import as_typed


def unused_folder(log_dir: str | os.PathLike[str], name: str) -> str:
    """``log_dir``, or if it holds a run already a numbered folder in it, so that both stay visible."""
    if not isinstance(log_dir, str | os.PathLike):
        return log_dir  # a writer
    folder = os.fspath(log_dir)
    join = posixpath.join if "://" in folder else os.path.join
    folders = itertools.chain([folder], (join(folder, f"{name}_{n}") for n in itertools.count(2)))
    return next(itertools.filterfalse(_holds_a_run, folders))


def _holds_a_run(folder: str) -> bool:
    """Asks the file system that the writer will use, which also knows URLs."""
    from tensorboard.compat import tf

    try:
        return any("events.out.tfevents." in name for name in tf.io.gfile.listdir(folder))
    except Exception:  # it does not exist yet, or the writer will report the trouble
        return False


class EventWriter:
    """Writes to a folder, or through the user's own writer, which it leaves open."""

    def __init__(self, log_dir_or_writer: Any) -> None:
        self.log_dir: str | None = None
        self._writer: Any = None
        self._warned = False
        if isinstance(log_dir_or_writer, str | os.PathLike):
            self.log_dir = os.fspath(log_dir_or_writer)
        else:
            self._writer = getattr(log_dir_or_writer, "experiment", log_dir_or_writer)
            if not hasattr(self._writer, "add_scalar"):
                raise TypeError(
                    f"log_dir_or_writer must be a folder or a SummaryWriter, got {log_dir_or_writer!r}"
                )

    @property
    def writer(self) -> Any:
        """The ``SummaryWriter``, opened on first use."""
        if self._writer is None:
            from torch.utils.tensorboard import SummaryWriter

            self._writer = SummaryWriter(self.log_dir, max_queue=1000)
        return self._writer

    def close(self) -> None:
        if self._writer is not None:
            with self.guarded():
                self._writer.flush() if self.log_dir is None else self._writer.close()
        if self.log_dir is not None:
            self._writer = None

    def scalars(self, figures: dict[str, float], step: int) -> None:
        finite = {tag: value for tag, value in figures.items() if math.isfinite(value)}
        if self.log_dir is None:  # a user's writer may do more in `add_scalar`
            for tag, value in finite.items():
                self.writer.add_scalar(tag, value, step)
            return
        from tensorboard.compat.proto.summary_pb2 import Summary

        # One event for all the figures costs a fraction of one for each.
        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in finite.items()]
        self.writer.file_writer.add_summary(Summary(value=values), step)

    def text(self, tag: str, text: str, step: int) -> None:
        self.writer.add_text(tag, as_typed(text), step)

    def histogram(self, tag: str, values: torch.Tensor | None, step: int) -> None:
        if values is not None and values.numel():
            values = values.detach().to_dense()
            self.writer.add_histogram(tag, values.abs() if values.is_complex() else values, step)

    def picture(self, tag: str, draw: Callable[[], Any], step: int) -> None:
        """The figure that ``draw`` returns, if matplotlib is installed."""
        if importlib.util.find_spec("matplotlib") is not None:
            (canvas := draw().canvas).draw()
            self.writer.add_image(tag, np.array(canvas.buffer_rgba())[..., :3], step, dataformats="HWC")

    @contextlib.contextmanager
    def guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # whatever the log's trouble is, the fit is worth more
            if not self._warned:
                self._warned = True
                warnings.warn(
                    f"TensorBoard logging failed, and the run goes on: {error!r}",
                    stacklevel=depth_of_caller(),
                )
