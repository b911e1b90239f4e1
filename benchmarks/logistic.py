"""Large logistic fits beside scikit-learn, glum and torch's LBFGS, and the first fit in a process."""

import statistics
import subprocess
import sys
from unittest import mock

import torch

from torchopt_ls.losses.kernels import compiled

from . import datasets
from .classifiers import glum, mean_loss, on_device, ours, scikit, scikit_solvers, torch_lbfgs
from .harness import median_time, race

FIRST_FIT = """
import time
from benchmarks import datasets
X, y = datasets.logistic({rows}, 100)
{imports}
start = time.perf_counter()
{fit}
print(time.perf_counter() - start)
"""
FIRST_FITS = {
    "fit": ("import torchopt_ls as tls", "tls.fit(tls.LogisticRegression(X, y, l2=1.0))"),
    "scikit-learn lbfgs": (
        "from sklearn.linear_model import LogisticRegression",
        "LogisticRegression().fit(X, y)",
    ),
}


def with_and_without_c(title, X, y, peers, device):
    job = ours(X, y, device)
    seconds, ratio, _ = race(title, job, [*on_device(X, y, device), *peers], mean_loss(X, y))
    with mock.patch.object(compiled, "library", lambda dtype: None):
        plain = median_time(job)
    flat = torch.from_numpy(X.data if hasattr(X, "nnz") else X).to(device).view(-1)
    print(f"  without the C pass {plain:.3g} s: {ratio * seconds / plain:.2f}x")
    print(f"  one plain read of the entries takes {median_time(lambda: flat.dot(flat)) * 1e3:.3g} ms")


def dense(options):
    for rows, columns, ill in ((10**6, 100, False), (10**6, 100, True), (10**5, 1000, True)):
        rows, columns = (rows // 100, columns // 10) if options.quick else (rows, columns)
        X, y = datasets.logistic(rows, columns, ill)
        others = [glum(X, y), torch_lbfgs(X, y, "cpu")]
        peers = [*others[:ill], *scikit_solvers(X, y, "newton-cholesky" if ill else "lbfgs"), *others[ill:]]
        title = f"Logistic, {rows:,} x {columns:,}{', ill-scaled' * ill}"
        with_and_without_c(title, X, y, peers, options.device)


def sparse(options):
    rows, columns = (10**4, 10**3) if options.quick else (10**6, 10**5)
    X, y = datasets.sparse_logistic(rows, columns)
    peers = [scikit(X, y, solver) for solver in ("newton-cg", "lbfgs")]
    for peer in peers:  # gradients of a mean loss are tiny here, so loose tolerances only waste time
        peer.loosest = 1e-6
    title = f"Sparse logistic, {rows:,} x {columns:,}, {X.nnz:,} non-zeros"
    with_and_without_c(title, X, y, peers, options.device)


def first_fit(options):
    """The peer runs at its default tolerance, which is looser."""
    times = {name: [] for name in FIRST_FITS}
    for name, (imports, fit) in [*FIRST_FITS.items()] * (1 if options.quick else 3):
        code = FIRST_FIT.format(rows=10**4 if options.quick else 10**6, imports=imports, fit=fit)
        times[name].append(float(subprocess.check_output([sys.executable, "-c", code])))
    for name, seconds in times.items():
        print(f"The first fit in a process, {name}: {statistics.median(seconds):.2f} s")
