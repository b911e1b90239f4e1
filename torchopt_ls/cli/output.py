"""The files that the command writes."""

from __future__ import annotations

import argparse
import contextlib
import csv
import io
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from ..core.files import replacing
from . import CommandError
from .columns import numbers
from .files.source import is_standard

# A spreadsheet runs a cell that starts like this, unless it is a number.
FORMULA = re.compile(r"[\t\r]|\s*[-=+@\uff1d\uff0b\uff0d\uff20]")
NOT_CSV = (".gz", ".bz2", ".xz", ".zip", ".parquet", ".xlsx")


def check_destination(flag: str, path: Path, options: argparse.Namespace) -> None:
    """Before the work, and so that no input is ever overwritten."""
    with contextlib.suppress(OSError, ValueError):
        source = os.fstat(sys.stdin.fileno()) if is_standard(options.file) else options.file.stat()
        if os.path.samestat(path.stat(), source):
            raise CommandError(f"{flag} names FILE itself, which would be overwritten")
    with contextlib.suppress(OSError):
        if options.load is not None and path.samefile(options.load):
            raise CommandError(f"{flag} names the predictor, which would be overwritten")
    if os.path.isdir(path) or not os.path.isdir(os.path.dirname(os.path.realpath(path))):
        raise CommandError(f"{flag} must name a file in a folder that exists, got {str(path)!r}")


def check_output(options: argparse.Namespace) -> None:
    check_destination("--output", options.output, options)
    if (suffix := options.output.suffix).lower() in NOT_CSV:
        raise CommandError(f"--output is plain CSV, so its name cannot end in {suffix}")


def as_text(cells: Iterable[str]) -> list[str]:
    """An apostrophe keeps a spreadsheet from running a cell as a formula."""
    return [f"'{cell}" if FORMULA.match(cell) and not _is_number(cell) else cell for cell in cells]


@contextlib.contextmanager
def writer(path: Path | None) -> Iterator[Callable[[list[str]], Any]]:
    """Writes rows of comma-separated UTF-8. A file takes its name only once it is whole."""
    if path is None or is_standard(path):
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", newline="")
        yield csv.writer(sys.stdout).writerow
        return
    try:
        with replacing(path) as file:
            text = io.TextIOWrapper(file, "utf-8", newline="")
            yield csv.writer(text).writerow
            text.detach()
    except (OSError, ValueError) as error:
        raise CommandError(f"--output failed, and any earlier file is as it was: {error}") from error


def _is_number(cell: str) -> bool:
    if numbers.PLAIN["."].fullmatch(cell):
        return True
    return cell[0] in "+-" and any(numbers.parse(cell, mark) is not None for mark in ".,")
