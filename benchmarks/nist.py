"""NIST's 27 nonlinear regressions, from both starts: correct digits, beside SciPy.

python -m benchmarks.nist FOLDER
"""

import argparse
import math
import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.optimize
import torch
from torch import cos, exp, sin

import torchopt_ls as tls


def rational(b, x, terms):
    above = sum(b[k] * x**k for k in range(terms))
    return above / (1 + sum(b[terms + k - 1] * x**k for k in range(1, terms)))


def cycles(b, x):
    waves = ((12.0, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8]))
    return b[0] + sum(
        c * cos(math.tau * x / period) + s * sin(math.tau * x / period) for period, c, s in waves
    )


# By the file's name or, failing that, its name without the final digit.
MODELS = {
    "Bennett": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": cycles,
    "Eckerle": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss": lambda b, x: (
        b[0] * exp(-b[1] * x) + sum(b[k] * exp(-(((x - b[k + 1]) / b[k + 2]) ** 2)) for k in (2, 5))
    ),
    "Hahn": lambda b, x: rational(b, x, 4),
    "Kirby": lambda b, x: rational(b, x, 3),
    "Lanczos": lambda b, x: sum(b[k] * exp(-b[k + 1] * x) for k in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, z: b[0] - b[1] * x * exp(-b[2] * z),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman": lambda b, x: b[0] - b[1] * x - torch.atan(b[2] / (x - b[3])) / math.pi,
    "Thurber": lambda b, x: rational(b, x, 4),
}


@dataclass
class Regression:
    name: str
    starts: torch.Tensor
    certified: torch.Tensor
    errors: torch.Tensor
    data: torch.Tensor

    def residuals(self, b):
        y, *predictors = self.data.to(b.device).T
        model = MODELS.get(self.name) or MODELS[self.name[:-1]]
        return model(b, *predictors) - (y.log() if self.name == "Nelson" else y)

    def digits(self, b):
        worst = ((b.detach().cpu() - self.certified) / self.certified).abs().max().nan_to_num(1.0).item()
        return min(11.0, -math.log10(worst or 1e-11))


def read(path):
    text = path.read_text()

    def table(lines):
        return torch.tensor(
            [[float(v) for v in line.split()] for line in lines if line.strip()], dtype=torch.float64
        )

    values = table(re.findall(r"^\s*b\d+\s*=(.*)$", text, re.MULTILINE)).T
    return Regression(
        path.stem, values[:2], values[2], values[3], table(text.rsplit("Data:", 1)[1].splitlines()[1:])
    )


def ours(problem, start):
    b = start.clone().requires_grad_()
    tls.LevenbergMarquardt([b]).solve(lambda: problem.residuals(b))
    return b


def scipy_fit(problem, start, **tolerances):
    def jacobian(values):
        return torch.func.jacfwd(problem.residuals)(torch.tensor(values)).numpy()

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        found = scipy.optimize.least_squares(
            lambda values: problem.residuals(torch.tensor(values)).numpy(),
            start.numpy(),
            jacobian,
            **tolerances,
        )
    return torch.tensor(found.x)


SOLVERS = {
    "LevenbergMarquardt, defaults": ours,
    "SciPy, defaults": scipy_fit,
    "SciPy, tight": lambda *given: scipy_fit(*given, ftol=1e-15, xtol=1e-15, gtol=1e-15, max_nfev=10_000),
}


def run(options):
    problems = [read(path) for path in sorted(options.nist.glob("*.dat"))] if options.nist else []
    if not problems:
        print("Not run: give the folder of NIST's .dat files.")
        return
    for title, solve in SOLVERS.items():
        digits = {
            f"{p.name} start {k + 1}": p.digits(solve(p, p.starts[k])) for p in problems for k in (0, 1)
        }
        missed = [name for name, count in digits.items() if count < 6]
        solved, fewest = len(digits) - len(missed), min(digits.values())
        print(f"{title}: 6 digits on {solved} of {len(digits)}, fewest {fewest:.1f}. Missed: {missed}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("nist", type=Path, help="the folder of .dat files")
    run(parser.parse_args())
