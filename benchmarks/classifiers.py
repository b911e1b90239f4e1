"""Our logistic and multinomial fits and their peers', as jobs that return coefficients and intercepts."""

import importlib.util
import math

import numpy as np
import torch
from scipy.special import logsumexp
from sklearn.linear_model import LogisticRegression
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

import torchopt_ls as tls

from .harness import Peer

# Past this many unknowns, newton-cholesky's first matrix alone takes longer than other solvers do.
LARGEST_CHOLESKY = 4100


def fitted(model, device, tolerance=None):
    tls.fit(model.to(device), tolerance=tolerance)
    return model.coef.detach().cpu().numpy(), model.intercept.detach().cpu().numpy()


def ours(X, y, device, l2=1.0, l1=0.0, tolerance=None):
    model = tls.MultinomialRegression if y.max() > 1 else tls.LogisticRegression
    return lambda: fitted(model(X, y, l2=l2, l1=l1), device, tolerance)


def mean_loss(X, y, l2=1.0, l1=0.0):
    exact = X.astype(float, copy=False)

    def loss(solution):
        coef, intercept = (np.asarray(part, float).squeeze() for part in solution)
        eta = exact @ coef.T + intercept
        if eta.ndim == 1:
            rows = np.logaddexp(0, eta) - y * eta
        else:
            rows = logsumexp(eta, axis=1) - eta[np.arange(len(y)), y]
        return (rows.sum() + l2 / 2 * np.sum(coef**2) + l1 * np.abs(coef).sum()) / len(y)

    return loss


def scikit(X, y, solver, l2=1.0):
    def fit(tolerance):
        model = LogisticRegression(
            C=1 / l2 if l2 else math.inf, solver=solver, tol=tolerance, max_iter=10_000
        )
        return model.fit(X, y).coef_, model.intercept_

    return Peer(f"scikit-learn {solver}", fit, 1e-2 if solver == "newton-cholesky" else 1e-3)


def scikit_solvers(X, y, likely="lbfgs", l2=1.0):
    """The likely winner goes first, so that the others can be stopped early."""
    unknowns = X.shape[1] * (y.max() + 1 if y.max() > 1 else 1)
    solvers = ["newton-cg", "lbfgs"] + ["newton-cholesky"] * int(unknowns <= LARGEST_CHOLESKY)
    return [scikit(X, y, solver, l2) for solver in sorted(solvers, key=lambda solver: solver != likely)]


def glum(X, y, l2=1.0, l1=0.0):
    from glum import GeneralizedLinearRegressor

    def fit(tolerance):
        penalty = {"alpha": (l1 + l2) / len(y), "l1_ratio": l1 / (l1 + l2)}
        model = GeneralizedLinearRegressor(family="binomial", gradient_tol=tolerance, **penalty).fit(X, y)
        return model.coef_, model.intercept_

    return Peer("glum", fit, 1e-2)


def skglm(X, y, l1):
    from skglm import SparseLogisticRegression

    def fit(tolerance):
        model = SparseLogisticRegression(l1 / len(y), tol=tolerance, max_iter=200).fit(X, y)
        return model.coef_, model.intercept_

    rows = np.r_[np.flatnonzero(y == 0)[:20], np.flatnonzero(y == 1)[:20]]
    # Numba's compiling must not be timed or interrupted, and each layout of X has code of its own.
    SparseLogisticRegression(1e-3).fit(X[rows], y[rows])
    if X.size < 10**6:
        fit(1e-2)
    return Peer("skglm", fit, 1e-2)


def torch_lbfgs(X, y, device):
    """Autograd and ``torch.optim.LBFGS`` on ``device``, with ``l2=1``."""
    outputs = (int(y.max()) + 1,) if y.max() > 1 else ()
    criterion = cross_entropy if outputs else binary_cross_entropy_with_logits

    def fit(tolerance):
        data = torch.from_numpy(X).to(device)
        labels = torch.from_numpy(y).to(device, torch.long if outputs else data.dtype)
        theta = data.new_zeros((X.shape[1] + 1, *outputs), requires_grad=True)
        limits = {"max_iter": 5000, "max_eval": 10_000, "tolerance_change": 0, "tolerance_grad": tolerance}
        optimizer = torch.optim.LBFGS([theta], line_search_fn="strong_wolfe", **limits)

        def closure():
            optimizer.zero_grad()
            loss = criterion(data @ theta[1:] + theta[0], labels) + theta[1:].square().sum() / (2 * len(y))
            loss.backward()
            return loss

        optimizer.step(closure)
        table = theta.numpy(force=True)
        return table[1:].T, table[0]

    torch.optim.LBFGS([torch.zeros(1)])  # the first optimiser imports much, which no alarm may interrupt
    return Peer("torch LBFGS", fit)


def cuml(X, y, l2, l1):
    from cuml.linear_model import LogisticRegression

    penalty = {"penalty": "elasticnet", "l1_ratio": l1 / (l1 + l2)} if l1 else {"penalty": "l2"}

    def fit(tolerance):
        model = LogisticRegression(
            C=1 / (l1 + l2), tol=tolerance, max_iter=10_000, output_type="numpy", **penalty
        )
        return model.fit(X, y).coef_, model.intercept_

    return Peer("cuML", fit)


def on_device(X, y, device, l2=1.0, l1=0.0):
    """The peers that can use an accelerator, if ``device`` is one."""
    peers = []
    if torch.device(device).type == "cuda" and importlib.util.find_spec("cuml"):
        peers.append(cuml(X, y, l2, l1))
    if torch.device(device).type != "cpu" and isinstance(X, np.ndarray) and (l2, l1) == (1.0, 0.0):
        peers.append(torch_lbfgs(X, y, device))
    return peers
