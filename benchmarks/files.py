"""The command's reading and fitting of a CSV file, beside pandas.read_csv alone."""

import contextlib
import io
import statistics
import sys
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from torchopt_ls.cli.main import main

from . import datasets
from .harness import once
from .scaling import peak_of

COLUMNS = 25


def with_text(frame):
    random = np.random.default_rng(0)
    days = pd.date_range("2020-01-01", periods=1500).strftime("%Y-%m-%d")
    texts = {"x0": days, "x1": ["north", "south", "east"], "x2": ["yes", "no"], "x3": list("ABCDE")}
    frame = frame.round(4).assign(
        **{name: random.choice(values, len(frame)) for name, values in texts.items()}
    )
    return frame.assign(x4=frame.x4.mask(random.random(len(frame)) < 0.02))


def with_gaps(frame):
    gaps = np.random.default_rng(0).random(frame.shape) < 0.001
    return frame.round(4).mask(gaps)


KINDS = {
    "17 digits": lambda frame: frame,
    "4 decimals": lambda frame: frame.round(4),
    "whole numbers": lambda frame: (100 * frame).astype(int),
    "with dates, categories and gaps": with_text,
    "gaps in every column": with_gaps,
}


def command(path):
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        main([str(path), "--target", "y", "--no-compare"])


def compare(title, path, rows):
    pairs = [(once(partial(command, path))[0], once(partial(pd.read_csv, path))[0]) for _ in range(3)]
    ours, theirs = map(statistics.median, zip(*pairs, strict=True))
    memory = ""
    if sys.platform == "linux":
        before, peak = peak_of(partial(command, path))
        memory = f", +{peak - before:.0f} MB beside {8e-6 * rows * COLUMNS:.0f} MB of numbers"
    print(
        f"{title}, {rows:,} rows: {ours:.3g} s, pandas {theirs:.3g} s, {ours / theirs:.1f}x{memory}",
        flush=True,
    )


def run(options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for rows in (3000,) if options.quick else (30_000, 300_000):
            X, y = datasets.classification("plain", rows, COLUMNS - 1)
            for title, change in KINDS.items():
                change(pd.DataFrame(X).add_prefix("x")).assign(y=y).to_csv(path, index=False)
                compare(title, path, rows)
                with mock.patch.dict(sys.modules, {"pyarrow.csv": None}):
                    compare("    without pyarrow", path, rows)
