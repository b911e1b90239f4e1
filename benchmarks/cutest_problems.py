"""CUTEst's small unconstrained problems, in the S2MPJ translation that the optiprofiler package ships.

S2MPJ is by Gratton and Toint. Its own evaluation is slow and always in float64, so this one sums
its element and group functions with dense matrices, in either dtype.
"""

import csv
import importlib
import importlib.util
import sys
from pathlib import Path

import numpy as np

# Problems with more unknowns, or with more element and group functions, take too long in Python.
MOST_UNKNOWNS = 50
MOST_FUNCTIONS = 150
# These take seconds only to build.
SLOW_TO_BUILD = ("ARGLINA", "DIAMON", "DMN", "FBRAIN3", "VESUVI")


def load_problems():
    folder = Path(importlib.util.find_spec("optiprofiler").origin).parent / "problem_libs" / "s2mpj"
    sys.path += [str(folder / "src"), str(folder / "src" / "python_problems")]
    with open(folder / "probinfo_python.csv", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["ptype"] == "u" and row["isfeasibility"] == "0"]
    for row in rows:
        name = row["problem_name"]
        if int(row["dim"]) > MOST_UNKNOWNS or name.startswith(SLOW_TO_BUILD):
            continue
        problem = Problem(getattr(importlib.import_module(name), name)())
        if len(problem.elements) + len(problem.groups) <= MOST_FUNCTIONS:
            yield problem


class Problem:
    """``x'Hx / 2 + sum(group(A x + W elements(x) - b) / scales)``."""

    def __init__(self, source):
        self.source, self.name = source, type(source).__name__
        self.start = np.asarray(source.x0, float).ravel()
        source.getglobs()
        size, count = len(self.start), len(source.objgrps)
        self.elements = [
            (getattr(source, kind), np.array(variables, int))
            for kind, variables in zip(
                getattr(source, "elftype", ()), getattr(source, "elvar", ()), strict=True
            )
        ]
        self.groups = [self._entry("grftype", group, "TRIVIAL") for group in range(count)]
        self.H = source.H.toarray() if hasattr(source, "H") else np.zeros((size, size))
        self.A = np.zeros((count, size))
        if hasattr(source, "A"):
            self.A[: source.A.shape[0], : source.A.shape[1]] = source.A.toarray()
        self.W = np.zeros((count, len(self.elements)))
        for group in range(count):
            members = np.array(self._entry("grelt", group, ()), int)
            np.add.at(self.W[group], members, np.array(self._entry("grelw", group, 1.0), float))
        self.b = np.array([np.ravel(self._entry("gconst", group, 0.0))[0] for group in range(count)])
        self.scales = np.array(
            [np.ravel(self._entry("gscale", group, 1.0))[0] or 1.0 for group in range(count)]
        )

    def _entry(self, name, group, default):
        entries = getattr(self.source, name, ())
        return default if group >= len(entries) or entries[group] is None else entries[group]

    @np.errstate(all="ignore")
    def __call__(self, x):
        """The loss and gradient, in the dtype of ``x``."""
        H, A, W, b, scales = (part.astype(x.dtype) for part in (self.H, self.A, self.W, self.b, self.scales))
        values = np.zeros(len(self.elements), x.dtype)
        jacobian = np.zeros((len(self.elements), len(x)), x.dtype)
        for index, (function, variables) in enumerate(self.elements):
            value, slopes = function(self.source, 2, x[variables, None], index)
            values[index] = np.ravel(value)[0]
            np.add.at(jacobian[index], variables, np.ravel(slopes))
        outer = A @ x + W @ values - b
        slopes = np.ones_like(outer)
        for index, kind in enumerate(self.groups):
            if kind != "TRIVIAL":
                outer[index], slopes[index] = getattr(self.source, kind)(self.source, 2, outer[index], index)
        slopes /= scales
        return x @ H @ x / 2 + (outer / scales).sum(), H @ x + slopes @ A + slopes @ W @ jacobian
