"""A cross-validated sweep of the ridge penalty, beside scikit-learn's LogisticRegressionCV."""

import math

import numpy as np
from sklearn.linear_model import LogisticRegressionCV
from sklearn.model_selection import PredefinedSplit

import torchopt_ls as tls

from . import datasets
from .harness import TooSlowError, deadline, median_time, once

# Rows, columns, classes, dtype and folds. The last is nearly separable, which is the hard case.
CASES = [(5000, 256, 10, "float32", 5), (10_000, 128, 30, "float64", 4), (4000, 128, 100, "float32", 4)]
PENALTIES = np.logspace(4, -4, 10)  # scikit-learn's default Cs


def compare(rows, columns, classes, dtype, folds, device):
    X, y = datasets.classification("embedding", rows, columns, classes)
    X, labels = X.astype(dtype), y.argsort(kind="stable").argsort() % folds

    def ours():
        return tls.fit_path(tls.MultinomialRegression(X, y).to(device), l2=PENALTIES, folds=labels)

    first, path = once(ours)
    seconds, fastest = median_time(ours, [first]), math.inf
    print(f"{rows:,} x {columns}, {classes} classes, {dtype}, {folds} folds")
    print(
        f"  fit_path {seconds:.3g} s, l2={path.best:.3g}, {int(path.approximate.sum())} penalties approximate"
    )
    for solver in ["newton-cg", "lbfgs"] + ["newton-cholesky"] * (columns * classes <= 4100):
        settings = {
            "cv": PredefinedSplit(labels),
            "scoring": "neg_log_loss",
            "solver": solver,
            "max_iter": 1000,
        }
        peer = LogisticRegressionCV(Cs=1 / PENALTIES, **settings)
        try:
            with deadline(limit := min(fastest, 10 * seconds + 5)):
                taken = once(lambda peer=peer: peer.fit(X, y))[0]
        except TooSlowError:
            print(
                f"  scikit-learn {solver} not done in {limit:.3g} s: over {limit / seconds:.1f}x", flush=True
            )
            continue
        chosen = 1 / np.ravel(peer.C_)[0]
        fastest = taken if math.isclose(chosen, path.best) else fastest
        print(f"  scikit-learn {solver} {taken:.3g} s, l2={chosen:.3g}: {taken / seconds:.1f}x", flush=True)


def run(options):
    """The peer runs at its default tolerance, with enough iterations to reach it."""
    for case in [(300, 10, 3, "float64", 2)] if options.quick else CASES:
        compare(*case, options.device)
