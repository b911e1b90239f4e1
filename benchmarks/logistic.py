"""Logistic and multinomial regression beside scikit-learn, glum, statsmodels and torch's LBFGS."""

import math
import os
import subprocess
import sys
import tempfile
from unittest import mock

import numpy as np
import statsmodels.api as sm
import torch
from scipy.special import logsumexp
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

import torchopt_ls as tls
from torchopt_ls.losses import kernels

from . import datasets
from .harness import Peer, best_time, race

TOLERANCES = (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 3e-7, 1e-7, 1e-8, 1e-10)
NEWTON_TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8)
FIRST_CALL = """
import time, torchopt_ls as tls
from benchmarks import datasets
X, y = datasets.logistic({rows}, 100, True)
start = time.perf_counter()
tls.fit(tls.LogisticRegression(X, y, l2=1.0))
print(f"{{time.perf_counter() - start:.1f}}")
"""


def fitted(model, device):
    tls.fit(model.to(device))
    return model.coef.detach().cpu().numpy(), model.intercept.detach().cpu().numpy()


def ours(X, y, device, l2=1.0):
    return lambda: fitted(tls.LogisticRegression(X, y, l2=l2), device)


def without_numba(job):
    def run():
        with mock.patch.object(kernels, "_fused", lambda: None):
            return job()

    return run


def mean_loss(X, y, l2=1.0):
    def loss(solution):
        coef, intercept = solution
        eta = X @ coef.reshape(-1) + intercept
        return (np.sum(np.logaddexp(0, eta) - y * eta) + l2 / 2 * np.sum(coef**2)) / len(y)

    return loss


def scikit(X, y, solver, l2=1.0, max_iter=10_000):
    def fit(tolerance):
        model = LogisticRegression(
            C=1 / l2 if l2 else math.inf, solver=solver, tol=tolerance, max_iter=max_iter
        )
        return model.fit(X, y).coef_, model.intercept_

    return Peer(
        f"scikit-learn {solver}", fit, NEWTON_TOLERANCES if solver == "newton-cholesky" else TOLERANCES
    )


def glum(X, y):
    from glum import GeneralizedLinearRegressor

    def fit(tolerance):
        settings = {"family": "binomial", "alpha": 1 / len(y), "l1_ratio": 0, "solver": "irls-ls"}
        model = GeneralizedLinearRegressor(**settings, gradient_tol=tolerance).fit(X, y)
        return model.coef_, model.intercept_

    return Peer("glum", fit, NEWTON_TOLERANCES)


def torch_lbfgs(X, y, device):
    def fit(tolerance):
        data, labels = torch.from_numpy(X).to(device), torch.from_numpy(y).to(device)
        theta = data.new_zeros(X.shape[1] + 1, requires_grad=True)
        settings = {
            "max_iter": 5000,
            "max_eval": 10_000,
            "tolerance_change": 0,
            "line_search_fn": "strong_wolfe",
        }
        optimizer = torch.optim.LBFGS([theta], tolerance_grad=tolerance, **settings)

        def closure():
            optimizer.zero_grad()
            loss = torch.nn.functional.binary_cross_entropy_with_logits(data @ theta[1:] + theta[0], labels)
            loss = loss + theta[1:].square().sum() / (2 * len(labels))
            loss.backward()
            return loss

        optimizer.step(closure)
        return theta[1:].detach().cpu().numpy(), theta[0].item()

    return Peer("torch LBFGS", fit, TOLERANCES)


def report_reads(timings, entries, device):
    flat = torch.from_numpy(entries).to(device).view(-1)
    read = best_time(lambda: flat.dot(flat))
    counts = ", ".join(f"{name} {timing.seconds / read:.1f}" for name, timing in timings.items())
    print(f"  in plain reads of X ({read * 1e3:.3g} ms each): {counts}")


def dense(options):
    for rows, columns, ill, target in (
        (10**6, 100, False, (4, 1)),
        (10**6, 100, True, (15, 4)),
        (10**5, 1000, True, (7, None)),
    ):
        rows, columns = (rows // 100, columns // 10) if options.quick else (rows, columns)
        X, y = datasets.logistic(rows, columns, ill)
        job = ours(X, y, options.device)
        peers = [
            scikit(X, y, "lbfgs"),
            scikit(X, y, "newton-cholesky"),
            glum(X, y),
            torch_lbfgs(X, y, options.device),
        ]
        if ill:  # the likely winner goes first, so that the others can be stopped early
            peers.append(peers.pop(0))
        title = f"Logistic, {rows:,} x {columns:,}{', ill-scaled' * ill}"
        timings = race(
            title, {"fit": job, "fit without Numba": without_numba(job)}, peers, mean_loss(X, y), target
        )
        report_reads(timings, X, options.device)


def first_call(options):
    code = FIRST_CALL.format(rows=10**4 if options.quick else 10**6)
    with tempfile.TemporaryDirectory() as cache:
        for title in ("compiling the kernel", "with the kernel cached on disk"):
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
            seconds = subprocess.check_output(
                [sys.executable, "-c", code], env=environment, text=True
            ).strip()
            print(f"First ill-scaled fit in a new process, {title}: {seconds} s")


def small(options):
    data = load_breast_cancer()
    y = 1.0 - data.target
    X = (data.data - data.data.mean(axis=0)) / data.data.std(axis=0, ddof=1)
    first = np.ascontiguousarray(X[:, :10])

    def logit(tolerance):
        found = sm.Logit(y, sm.add_constant(first)).fit(disp=0, tol=tolerance).params
        return found[1:], found[0]

    for title, matrix, l2, extra in (
        (
            "WDBC, 10 standardised features, no penalty",
            first,
            0.0,
            [Peer("statsmodels", logit, (1, 1e-1, *NEWTON_TOLERANCES))],
        ),
        ("WDBC, all 30 features as they come, l2=1", data.data, 1.0, []),
    ):
        peers = [scikit(matrix, y, solver, l2) for solver in ("lbfgs", "newton-cholesky")] + extra
        race(title, {"fit": ours(matrix, y, options.device, l2)}, peers, mean_loss(matrix, y, l2), (1,))


def sparse(options):
    rows, columns = (10**4, 10**3) if options.quick else (10**6, 10**5)
    X, y = datasets.sparse_logistic(rows, columns)
    job = ours(X, y, options.device)
    peers = [scikit(X, y, solver) for solver in ("lbfgs", "newton-cg")]
    for peer in peers:  # gradients of a mean loss are tiny here, so loose tolerances only waste time
        peer.tolerances = TOLERANCES[4:]
    title = f"Sparse logistic, {rows:,} x {columns:,}, {X.nnz:,} non-zeros"
    timings = race(
        title, {"fit": job, "fit without Numba": without_numba(job)}, peers, mean_loss(X, y), (1.5, None)
    )
    report_reads(timings, np.ones((X.data.nbytes + X.indices.nbytes) // 8), options.device)


def multinomial(options):
    rows, columns = (2000, 32) if options.quick else (50_000, 512)
    for embedding in (False, True):
        X, y = datasets.multinomial(rows, columns, embedding=embedding)

        def loss(solution, X=X, y=y):
            scores = X @ solution[0].T + solution[1]
            return (
                np.sum(logsumexp(scores, axis=1) - scores[np.arange(rows), y]) + np.sum(solution[0] ** 2) / 2
            ) / rows

        def job(X=X, y=y):
            return fitted(tls.MultinomialRegression(X, y, l2=1.0), options.device)

        peers = [scikit(X, y, solver) for solver in ("lbfgs", "newton-cg")]
        for peer in peers:
            peer.tolerances = TOLERANCES[4 if embedding else 2 :]
        kind = "embedding-like" if embedding else "independent"
        title = f"Multinomial, {rows:,} x {columns}, 10 classes, {kind} columns"
        report_reads(race(title, {"fit": job}, peers, loss, (1.5,)), X, options.device)
