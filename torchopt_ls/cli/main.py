"""``python -m torchopt_ls`` and ``torchopt-ls``."""

from __future__ import annotations

import argparse
import contextlib
import csv
import errno
import io
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from importlib import resources
from typing import Any

import torch

import torchopt_ls as tls

from .. import launch
from . import CommandError
from .comparison import compare_methods, print_link, setting
from .files.source import is_standard
from .fit_table import fit_table
from .options import parse
from .output import check_output
from .scoring import score
from .words import wrapped

# The exit status that a shell gives to a program that SIGPIPE ends.
CLOSED_PIPE = 141
# How torch and Python say it, where they raise no MemoryError.
OUT_OF_MEMORY = re.compile("out of memory|not enough memory|allocate memory|bad_alloc|start new thread")


def main(arguments: Sequence[str] | None = None) -> None:
    try:
        if launch.SILENCED:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # names that the terminal cannot show
        with warnings.catch_warnings(), _unwinding_when_killed():
            warnings.showwarning = _show_plainly
            _dispatch(arguments)
    except CommandError as error:
        print(f"torchopt-ls: error: {error}", file=sys.stderr)
        raise SystemExit(2) from None
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not OUT_OF_MEMORY.search(str(error)):
            raise
        advice = "Leave out columns with --drop, or use fewer rows."
        print(f"torchopt-ls: error: there is not enough memory. {advice}", file=sys.stderr)
        raise SystemExit(2) from None
    except KeyboardInterrupt:
        print("\nInterrupted.", file=sys.stderr)
        raise SystemExit(128 + signal.SIGINT) from None
    except OSError as error:
        # On Windows, a write to a closed pipe is an invalid argument.
        closed = isinstance(error, BrokenPipeError) or (error.errno == errno.EINVAL and not error.filename)
        if closed or error.errno == errno.ENOSPC:
            _forget_the_output()
        if not closed:
            print(f"torchopt-ls: error: {error}", file=sys.stderr)
        raise SystemExit(CLOSED_PIPE if closed else 2) from None


@contextlib.contextmanager
def _unwinding_when_killed() -> Iterator[None]:
    """A signal then ends the command by an exception, which removes its unfinished files."""
    may_handle = threading.current_thread() is threading.main_thread()
    with contextlib.ExitStack() as stack:
        for number in (signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)):
            if may_handle and signal.getsignal(number) is signal.SIG_DFL:
                stack.callback(signal.signal, number, signal.SIG_DFL)
                signal.signal(number, lambda received, _: sys.exit(128 + received))
        yield


def _dispatch(arguments: Sequence[str] | None) -> None:
    try:
        options = parse(arguments)
        if options.load is not None:
            _score(options)
            return
        (_on_wdbc if options.file is None else fit_table)(options)
        if not options.no_compare:
            print_link(options.log_dir)
    finally:
        sys.stdout.flush()


def _on_wdbc(options: argparse.Namespace) -> None:
    """Malignancy on ten standardised features."""
    text = resources.files("torchopt_ls").joinpath("data/wdbc.csv").read_text(encoding="utf-8")
    names, *rows = csv.reader(text.splitlines())
    table = torch.tensor([list(map(float, row)) for row in rows], dtype=torch.float64)
    X, y = table[:, :-1], table[:, -1]
    model = tls.LogisticRegression((X - X.mean(dim=0)) / X.std(dim=0), y, l2=options.l2)
    model.column_names = names[:-1]
    tls.fit(model)
    print(f"Logistic regression on WDBC, 569 rows by 10 features, {setting(options, model.l2)}.")
    if not options.no_compare:
        compare_methods(model, options)
    print(f"\n{model.summary()}")


def _score(options: argparse.Namespace) -> None:
    if is_standard(options.output):
        print(*map(wrapped, score(options)), sep="\n", file=sys.stderr)
        return
    check_output(options)
    print(*map(wrapped, score(options)), f"The predictions are in {str(options.output)!r}.", sep="\n")


def _forget_the_output() -> None:
    """Or the flush at exit would raise again."""
    with contextlib.suppress(OSError, ValueError, AttributeError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _show_plainly(message: Any, *where: Any, **more: Any) -> None:
    print(f"torchopt-ls: warning: {message}", file=sys.stderr)
