"""Time and peak extra memory at a tenth of each size and at full size, each in a new process.

Memory is the rise in the resident set's high-water mark, which only Linux lets a process reset.
"""

import subprocess
import sys
from pathlib import Path

import torch

import torchopt_ls as tls

from . import datasets
from .harness import once


def model_job(model, make, **settings):
    def prepare(share, device):
        data = make(share)
        size = (
            sum(getattr(data[0], part).nbytes for part in ("data", "indices"))
            if hasattr(data[0], "nnz")
            else data[0].nbytes
        )
        return lambda: tls.fit(model(*data, **settings).to(device)), size

    return prepare


def lbfgs_job(share, device):
    curvatures = torch.logspace(0, 6, int(1e6 * share), dtype=torch.float64, device=device)

    def job():
        x = torch.ones_like(curvatures, requires_grad=True)
        tls.LBFGS([x], max_iter=30, history_size=10).step(lambda: (curvatures * x).dot(x))

    return job, 20 * curvatures.nbytes


def in_float32(X, y):
    return X.astype("float32"), y


def rows(count, make, *others):
    return lambda share: make(int(count * share), *others)


JOBS = {
    "logistic, 1e6 x 100": model_job(tls.LogisticRegression, rows(1e6, datasets.logistic, 100), l2=1.0),
    "the same, ill-scaled": model_job(
        tls.LogisticRegression, rows(1e6, datasets.logistic, 100, True), l2=1.0
    ),
    "the same, float32": model_job(
        tls.LogisticRegression,
        lambda share: in_float32(*datasets.logistic(int(1e6 * share), 100, True)),
        l2=1.0,
    ),
    "logistic, 1e5 x 1000": model_job(
        tls.LogisticRegression, rows(1e5, datasets.logistic, 1000, True), l2=1.0
    ),
    "sparse logistic": model_job(
        tls.LogisticRegression,
        lambda share: datasets.sparse_logistic(int(1e6 * share), int(1e5 * share)),
        l2=1.0,
    ),
    "multinomial": model_job(
        tls.MultinomialRegression,
        lambda share: datasets.classification("plain", int(5e4 * share), 512, 10),
        l2=1.0,
    ),
    "l1 logistic, 1e6 x 100": model_job(tls.LogisticRegression, rows(1e6, datasets.logistic, 100), l1=1e4),
    "quantile": model_job(tls.QuantileRegression, rows(2e5, datasets.regression, 50), quantile=0.9),
    "Huber": model_job(tls.HuberRegression, rows(2e5, datasets.regression, 50)),
    "lasso": model_job(tls.LeastSquares, rows(2e5, datasets.regression, 50), l1=1e3),
    "Bradley-Terry": model_job(
        tls.BradleyTerry, lambda share: datasets.games(1000, int(1e6 * share)), l2=0.1
    ),
    "LBFGS, 1e6 parameters, history 10": lbfgs_job,
}


def megabytes(field):
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


def peak_of(job):
    """The resident megabytes before it, and at its peak."""
    import ctypes

    ctypes.CDLL(None).malloc_trim(0)  # or memory freed by earlier runs would hide the next one's
    Path("/proc/self/clear_refs").write_text("5")
    before = megabytes("VmRSS")
    once(job)
    return before, megabytes("VmHWM")


def measure(name, share, device):
    job, size = JOBS[name](share, device)
    seconds = [once(job)[0] for _ in range(3)][-1]  # the earlier ones also load libraries
    before, peak = peak_of(job)
    print(f"{seconds:.3g} s, +{peak - before:.0f} MB beside {size / 1e6:.0f} MB (process {peak:.0f} MB)")


def run(options):
    if sys.platform != "linux":
        print("Not run: it needs Linux.")
        return
    for name in list(JOBS)[:1] if options.quick else JOBS:
        command = [sys.executable, "-m", __name__, name]
        shares = ("0.001", "0.01") if options.quick else ("0.1", "1")
        tenth, full = (
            subprocess.check_output([*command, share, options.device], text=True).strip() for share in shares
        )
        print(f"{name}: a tenth {tenth}; full {full}", flush=True)


if __name__ == "__main__":
    measure(sys.argv[1], float(sys.argv[2]), sys.argv[3])
