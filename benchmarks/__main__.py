"""Run the benchmarks: python -m benchmarks [--quick] [--device cuda] [--nist FOLDER] [names]"""

import argparse
import os
import platform
import sys
from functools import partial
from importlib.metadata import version
from pathlib import Path

import torch
from threadpoolctl import threadpool_info

from . import (
    batches,
    cutest,
    evaluations,
    files,
    grid,
    harness,
    large,
    logistic,
    models,
    networks,
    nist,
    optimisers,
    poisson,
    probes,
    scaling,
    sweep,
)
from .awkward import verdicts as awkward
from .fits import verdicts
from .minibatch import race
from .physics import race as physics
from .physics import regression

# These pin NumPy's and SciPy's BLAS to an old kernel, which slows the peers. They are read when it loads.
PINS = {"OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"}
BENCHMARKS = {
    "grid": grid.run,
    "logistic": logistic.dense,
    "first-fit": logistic.first_fit,
    "sparse": logistic.sparse,
    "probes": probes.run,
    "sweep": sweep.run,
    "awkward": awkward.run,
    "poisson": poisson.run,
    "quantile": models.quantile,
    "huber": models.huber,
    "lasso": models.lasso,
    "bradley-terry": models.bradley_terry,
    "batches": batches.run,
    "verdicts": verdicts.run,
    "files": files.run,
    "overhead": optimisers.overhead,
    "evaluations": evaluations.run,
    "classic": optimisers.classic,
    "cutest": cutest.run,
    "networks": networks.run,
    "physics": physics.run,
    "physics-float32": partial(physics.run, dtype=torch.float32),
    "regression": regression.run,
    "large": large.run,
    "minibatch": race.losses,
    "minibatch-cost": race.costs,
    "minibatch-methods": race.methods,
    "logging": optimisers.logging_cost,
    "nist": nist.run,
    "scaling": scaling.run,
}

parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)} (default: all)")
parser.add_argument(
    "--device", default="cpu", help="for torchopt_ls, torch and cuML; other peers use the CPU"
)
parser.add_argument(
    "--quick", action="store_true", help="tiny sizes, to check that it runs: the ratios mean nothing"
)
parser.add_argument("--nist", type=Path, help="the folder of NIST's nonlinear regression files")
parser.add_argument("--seed", type=int, help="draw the grid, CUTEst's units and the fits with this seed")
parser.add_argument(
    "--output",
    type=Path,
    default=Path("runs/benchmarks"),
    help="for the grid's picture, and each run's figures",
)
options = parser.parse_args()
if unknown := set(options.names) - BENCHMARKS.keys():
    parser.error(f"no benchmark is called {', '.join(sorted(unknown))}")
if PINS & os.environ.keys():
    free = {name: value for name, value in os.environ.items() if name not in PINS}
    os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], free)
if options.quick:
    harness.REPEAT_SECONDS = harness.SETTLE_SECONDS = 0.0

print(f"{platform.machine()}, {os.cpu_count()} cores, {torch.get_num_threads()} threads, on {options.device}")
print(
    ", ".join(
        f"{name} {version(name)}" for name in ("torch", "numpy", "scipy", "scikit-learn", "statsmodels")
    )
)
kernels = {
    f"{pool['internal_api']} {pool['architecture']}" for pool in threadpool_info() if "architecture" in pool
}
print(f"BLAS kernel: {', '.join(sorted(kernels))}; torch's: {torch.backends.cpu.get_cpu_capability()}")
for name in options.names or BENCHMARKS:
    print(f"\n== {name}", flush=True)
    BENCHMARKS[name](options)
