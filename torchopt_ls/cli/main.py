"""``python -m torchopt_ls`` and ``torchopt-ls``."""

from __future__ import annotations

import argparse
import contextlib
import csv
import io
import os
import signal
import sys
import textwrap
import warnings
from collections.abc import Sequence
from importlib import resources
from typing import Any

import torch

import torchopt_ls as tls

from .. import launch
from ..objectives.summary import LARGEST_REPORT
from . import CommandError
from .comparison import compare_methods, print_link
from .options import parse
from .table import Table, read_table

# The penalty for a comparison on data that has no finite optimum without one.
FALLBACK_L2 = 1.0


def main(arguments: Sequence[str] | None = None) -> None:
    try:
        if launch.SILENCED:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # names that the terminal cannot show
        with warnings.catch_warnings():
            warnings.showwarning = _show_plainly
            _dispatch(arguments)
    except CommandError as error:
        print(f"torchopt-ls: error: {error}", file=sys.stderr)
        raise SystemExit(2) from None
    except KeyboardInterrupt:
        print("\nInterrupted.", file=sys.stderr)
        raise SystemExit(128 + signal.SIGINT) from None
    except BrokenPipeError:
        os.dup2(
            os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno()
        )  # or the flush at exit would raise again
        raise SystemExit(141) from None


def _dispatch(arguments: Sequence[str] | None) -> None:
    try:
        options = parse(arguments)
        (_on_wdbc if options.file is None else _on_table)(options)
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
    print(f"Logistic regression on WDBC, 569 rows by 10 features, {_setting(options, model.l2)}.")
    compare_methods(model, options)
    print(f"\n{model.summary()}")


def _on_table(options: argparse.Namespace) -> None:
    if options.save is not None:
        _check_destination(options)
    table = read_table(options)
    print(*map(_wrapped, table.notes), sep="\n", flush=True)
    model = table.model(options.l2).to(options.device, options.dtype)
    result = _quiet_fit(model)
    print(f"\n{result.status.name} after {result.iterations} iterations, at a loss of {result.loss:.10g}.")
    if result.status is tls.Status.UNBOUNDED:
        print("The coefficients below mean little. For a fit with an optimum, give a penalty such as --l2 1.")
    print(f"\n{_summary(model, result)}", flush=True)
    if options.save is not None:
        try:
            model.predictor().save(options.save)
        except (OSError, ValueError) as error:
            raise CommandError(f"--save failed: {error}") from error
        print(f"\nThe predictor is in {str(options.save)!r}. Read it with torchopt_ls.load.")
    del model
    _compare_on(table, options, options.l2 or FALLBACK_L2 * (result.status is tls.Status.UNBOUNDED))


def _compare_on(table: Table, options: argparse.Namespace, l2: float) -> None:
    model = table.model(l2, standardised=True)
    if not (result := _quiet_fit(model)).converged:
        raise CommandError(f"the methods cannot be compared, since no optimum was found. {result.message}")
    print(f"\nThe methods, with the numeric columns standardised, {_setting(options, l2)}.")
    compare_methods(model, options)


def _quiet_fit(model: Any) -> tls.Result:
    """The summary repeats every warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            return tls.fit(model)
        except ValueError as error:
            raise CommandError(str(error)) from error


def _summary(model: Any, result: tls.Result) -> str:
    if model.coef.numel() > LARGEST_REPORT:
        return _wrapped(
            f"{result.message} The table of {model.coef.numel():,} coefficients is too long to show."
        )
    summary = model.summary()
    table = summary.splitlines()[: -len(summary.notes) or None]
    return "\n".join([*table, *map(_wrapped, summary.notes)])


def _check_destination(options: argparse.Namespace) -> None:
    """Before the work, and so that the table itself is never overwritten."""
    with contextlib.suppress(OSError):
        if options.save.samefile(options.file):
            raise CommandError("--save names FILE itself, which would be overwritten")
    if options.save.is_dir() or not options.save.resolve().parent.is_dir():
        raise CommandError(f"--save must name a file in a folder that exists, got {str(options.save)!r}")


def _setting(options: argparse.Namespace, l2: float) -> str:
    return f"in {str(options.dtype).removeprefix('torch.')} on {options.device}" + f", with l2={l2:g}" * (
        l2 > 0
    )


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 100, break_on_hyphens=False, break_long_words=False)


def _show_plainly(message: Any, *where: Any, **more: Any) -> None:
    print(f"torchopt-ls: warning: {message}", file=sys.stderr)
