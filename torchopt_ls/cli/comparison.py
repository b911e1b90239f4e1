"""``python -m torchopt_ls``: fit one logistic regression with each of the eight methods."""

from __future__ import annotations

import argparse
import csv
import itertools
import shlex
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

import torch

import torchopt_ls as tls

METHODS = (
    tls.ArmijoGD,
    tls.InterpolatingLineSearch,
    tls.HeavyBall,
    tls.Nesterov,
    tls.BFGS,
    tls.LBFGS,
    tls.SR1,
    tls.DampedNewton,
)
OPTIMUM = 73.06520922
BUDGET = 1000  # iterations for each method


def wdbc(device: torch.device, dtype: torch.dtype) -> tls.LogisticRegression:
    """Malignancy on ten standardised features."""
    text = resources.files("torchopt_ls").joinpath("data/wdbc.csv").read_text(encoding="utf-8")
    names, *rows = csv.reader(text.splitlines())
    table = torch.tensor([list(map(float, row)) for row in rows], dtype=torch.float64)
    X, y = table[:, :-1], table[:, -1]
    model = tls.LogisticRegression((X - X.mean(dim=0)) / X.std(dim=0), y)
    model.column_names = names[:-1]
    return model.to(device, dtype)


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m torchopt_ls", description=__doc__)
    parser.add_argument("--device", default="cpu", help="cpu or cuda (default: cpu)")
    parser.add_argument(
        "--dtype", default="float64", choices=["float32", "float64"], help="(default: float64)"
    )
    parser.add_argument("--log-dir", default="runs", type=Path, help="for TensorBoard (default: runs)")
    options = parser.parse_args(arguments)
    try:
        torch.zeros(1, device=options.device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        parser.error(f"--device {options.device} cannot be used: {str(error).splitlines()[0]}")
    return options


def unused_folder(parent: Path, name: str) -> Path:
    """Earlier runs are kept, and a new one must not be drawn as their continuation."""
    numbered = (parent / (name if number == 1 else f"{name}-{number}") for number in itertools.count(1))
    return next(folder for folder in numbered if not folder.exists())


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse(arguments)
    device, dtype = torch.device(options.device), getattr(torch, options.dtype)
    print(f"Logistic regression on WDBC, 569 rows by 10 features, in {options.dtype} on {device}.")
    print(f"The optimum is {OPTIMUM:.5f}. Times include logging.\n")
    print(f"{'method':24}{'loss':>10}{'gap':>10}{'iterations':>12}{'evaluations':>13}{'seconds':>9}  status")
    notes = []
    for method in METHODS:
        model = wdbc(device, dtype)
        optimizer = method(model.parameters())
        with tls.TensorBoardLogger(unused_folder(options.log_dir, method.__name__)) as logger:
            result = optimizer.solve_quietly(model, BUDGET, callbacks=[logger])
        status = result.status.name if result.converged else f"{result.status.name} (not converged)"
        print(
            f"{method.__name__:24}{result.loss:10.5f}{round(result.loss - OPTIMUM, 8) + 0:10.1e}"
            f"{result.iterations:12}{result.evaluations:13}{optimizer.seconds:9.2f}  {status}",
            flush=True,
        )
        notes += [] if result.converged else [f"{method.__name__}: {result.message}"]
    print(*notes, f"\n{model.summary()}", sep="\n")
    print(f"\nTo see the runs: tensorboard --logdir {shlex.quote(str(options.log_dir))}")
