"""A cross-validated sweep of the ridge penalty, beside scikit-learn's LogisticRegressionCV."""

import itertools
import math
import time

from sklearn import linear_model
from sklearn.model_selection import PredefinedSplit
from threadpoolctl import threadpool_limits

from torchopt_ls.sklearn import LogisticRegressionCV

from . import datasets, embeddings, harness
from .harness import TooSlowError, deadline, median_time, once

# Rows, columns, classes, dtype and folds. The last is nearly separable, which is the hard case.
MADE = [(5000, 256, 10, "float32", 5), (10_000, 128, 30, "float64", 4), (4000, 128, 100, "float32", 4)]
REAL_FOLDS = 5
# Each with its processes, and its BLAS threads if they are limited.
THREADINGS = {"two processes": (2, None), "one BLAS thread": (1, 1), "all BLAS threads": (1, None)}


def compare(title, X, y, folds, device):
    """Both take the ten default penalties. The peer has enough iterations to reach its tolerance."""
    settings = {"cv": PredefinedSplit(y.argsort(kind="stable").argsort() % folds), "scoring": "neg_log_loss"}
    ours = LogisticRegressionCV(**settings, device=device)
    once(lambda: LogisticRegressionCV(Cs=1, device=device).fit(X[:, :1], y))  # loads libraries
    time.sleep(harness.SETTLE_SECONDS)
    seconds = median_time(lambda: ours.fit(X, y))
    print(f"{title}, {len(X):,} x {X.shape[1]}, {y.max() + 1} classes, {X.dtype}, {folds} folds")
    print(f"  ours {seconds:.3g} s, C={ours.C_[0]:.3g}")

    fastest = math.inf
    solvers = ["newton-cg", "lbfgs"] + ["newton-cholesky"] * int(ours.coef_.size <= 1000)
    for solver, (threading, (jobs, threads)) in itertools.product(solvers, THREADINGS.items()):
        peer = linear_model.LogisticRegressionCV(**settings, solver=solver, max_iter=1000, n_jobs=jobs)
        once(
            lambda jobs=jobs: linear_model.LogisticRegressionCV(Cs=1, n_jobs=jobs).fit(X[:, :1], y)
        )  # starts workers
        limit = min(fastest, 10 * seconds + 5)
        try:
            with threadpool_limits(threads, "blas"), deadline(limit):
                taken = once(lambda peer=peer: peer.fit(X, y))[0]
        except TooSlowError:
            print(f"  scikit-learn {solver}, {threading}: not done in {limit:.3g} s", flush=True)
            continue
        if math.isclose(peer.C_[0], ours.C_[0]):
            fastest = taken
        print(f"  scikit-learn {solver}, {threading}: {taken:.3g} s, C={peer.C_[0]:.3g}", flush=True)
    print(f"  {fastest / seconds:.1f}x the fastest that chose the same C")


def run(options):
    for name in () if options.quick else embeddings.MAKERS:
        compare(name, *embeddings.load(name), REAL_FOLDS, options.device)
    for *shape, dtype, folds in [(300, 10, 3, "float64", 2)] if options.quick else MADE:
        X, y = datasets.classification("embedding", *shape)
        compare("made", X.astype(dtype), y, folds, options.device)
