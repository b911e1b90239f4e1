"""The command's flags."""

from __future__ import annotations

import argparse
import codecs
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch

from .comparison import METHODS
from .files.base import MAX_BYTES

DESCRIPTION = """Compare eight optimisers on a logistic regression. With FILE, first fit that table's target
column on its other columns (multinomial past two classes), and print the fit's summary. With FILE and --load,
score its rows instead."""
# The time for a comparison on the user's table.
SECONDS = 20.0
# In float32 the rounding of the parameters slows gradient descent to a crawl not far past this.
TOLERANCES = {"float64": 1e-8, "float32": 1e-5}


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("torchopt-ls", description=DESCRIPTION)
    _add_comparison(parser.add_argument_group("the comparison").add_argument)
    for_tables = _add_table(parser.add_argument_group("your own table").add_argument)
    _add_scoring(parser.add_argument_group("scoring new rows").add_argument)
    options = parser.parse_args(arguments)
    if fault := _conflict(options, for_tables):
        parser.error(fault)
    known = {method.__name__.lower(): method for method in METHODS}
    names = [name.strip() for word in options.methods or known for name in word.split(",") if name.strip()]
    if not names or any(name.lower() not in known for name in names):
        parser.error(f"--methods takes {', '.join(method.__name__ for method in METHODS)}; got {names}")
    options.methods = list(dict.fromkeys(known[name.lower()] for name in names))
    options.seconds = options.seconds or (math.inf if options.file is None else SECONDS)
    options.tolerance = options.tolerance or TOLERANCES[options.dtype]
    options.dtype = getattr(torch, options.dtype)
    try:
        torch.zeros(1, dtype=options.dtype, device=options.device).item()
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        parser.error(f"--device {options.device} cannot be used: {str(error).splitlines()[0]}")
    return options


def _conflict(options: argparse.Namespace, for_tables: list[argparse.Action]) -> str | None:
    if options.output is not None and options.load is None:
        return "--output needs --load PATH, the predictor that scores FILE"
    if options.file is None:
        given = [flag.dest for flag in for_tables if getattr(options, flag.dest)]
        given += ["load"] if options.load is not None else []
        return f"--{given[0].replace('_', '-')} needs a FILE" if given else None
    if options.load is None and options.target is None:
        return "FILE needs --target COLUMN, the column to predict, or --load PATH"
    given = [name for name in ("target", "drop", "categorical", "save") if getattr(options, name)]
    if options.load is not None and given:
        return f"--{given[0]} is for fitting. With --load, the predictor says which columns are read, and how"
    return None


def _add_scoring(add: Callable[..., argparse.Action]) -> None:
    add("--load", type=Path, metavar="PATH", help="a predictor, as --save writes it")
    add(
        "--output",
        type=Path,
        metavar="PATH",
        help="for FILE's rows with their predictions (default: standard output)",
    )


def _add_comparison(add: Callable[..., argparse.Action]) -> None:
    add("--methods", nargs="+", metavar="NAME", help="which to run (default: all eight)")
    add(
        "--tolerance",
        type=_number(float, 1e-15),
        metavar="GAP",
        help="the relative gap to the optimum that counts as converged (default: 1e-8, or 1e-5 in float32)",
    )
    add(
        "--max-iter",
        type=_number(int, 1),
        default=10_000,
        metavar="N",
        help="for each method (default: 10000)",
    )
    add("--seconds", type=_number(float, 1e-3), help=f"for all the methods (default: {SECONDS:g} with FILE)")
    add(
        "--l2", type=_number(float, 0), default=0.0, help="a ridge penalty, scikit-learn's 1 / C (default: 0)"
    )
    add("--device", default="cpu", help="cpu or cuda (default: cpu)")
    add("--dtype", default="float64", choices=["float32", "float64"], help="(default: float64)")
    add("--log-dir", default="runs", type=Path, metavar="FOLDER", help="for TensorBoard (default: runs)")
    add("--no-compare", action="store_true", help="only fit")
    # This is short for --log-dir, which --load would otherwise make ambiguous.
    add("--lo", dest="log_dir", type=Path, default=argparse.SUPPRESS, help=argparse.SUPPRESS)


def _add_table(add: Callable[..., argparse.Action]) -> list[argparse.Action]:
    add(
        "file",
        nargs="?",
        type=Path,
        metavar="FILE",
        help=f"CSV, TSV or Parquet, or - for standard input. Up to {MAX_BYTES >> 20} MiB, unpacked",
    )
    several = {"nargs": "+", "action": "extend", "default": []}
    return [
        add("--target", metavar="COLUMN", help="the column to predict"),
        add("--drop", **several, metavar="COLUMN", help="columns to leave out"),
        add(
            "--categorical",
            **several,
            metavar="COLUMN",
            help="columns whose values are labels, just as written",
        ),
        add("--missing", **several, metavar="WORD", help="further words that mean a missing value"),
        add("--save", type=Path, metavar="PATH", help="write the predictor, for --load and torchopt_ls.load"),
        add(
            "--no-header",
            action="store_true",
            help="the first row is data, and the columns are called 1, 2, 3...",
        ),
        add("--encoding", type=_encoding, help="such as cp1250 (default: Unicode, or else cp1252)"),
        add("--delimiter", type=_delimiter, help="one character, or tab (default: detected)"),
        add("--decimal", choices=[".", ","], metavar="MARK", help=". or , (default: detected)"),
    ]


def _number(kind: type, least: float) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        if not least <= (value := kind(text)) < math.inf:
            raise argparse.ArgumentTypeError(f"must be at least {least:g} and finite, got {text}")
        return value

    number.__name__ = "whole number" if kind is int else "number"
    return number


def _encoding(name: str) -> str:
    try:
        b"text".decode(name, "replace")
    except LookupError:
        raise argparse.ArgumentTypeError(f"{name!r} is not a known text encoding") from None
    return codecs.lookup(name).name


def _delimiter(text: str) -> str:
    text = "\t" if text.lower() in ("tab", "\\t") else text
    if len(text) != 1 or text in '"\r\n':
        raise argparse.ArgumentTypeError(f"must be one character, or tab, got {text!r}")
    return text
