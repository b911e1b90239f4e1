"""The objects behind tests/format1/loops.pt and loops.pkl.

They are optimisers in the middle of a mini-batch loop, solutions, a logger, and fitted models.
`python -m tests.stored_loops FOLDER` saves today's.
"""

import pickle
import sys
from functools import partial
from pathlib import Path

import torch

import torchopt_ls as tls
from torchopt_ls.sklearn import LogisticRegression, LogisticRegressionCV

from . import pickled, stored, stored_checks, stored_fits

OPTIMISERS = {name: make for name, make in stored.OPTIMISERS.items() if name != "MM"}
GRID = torch.arange(1.0, 721.0, dtype=torch.float64).view(240, 3)
X = (GRID * GRID).sin()
TRUTH = torch.tensor([0.3, -0.1, 0.2], dtype=torch.float64)
Y = X @ TRUTH + 0.01 * (7 * GRID[:, 0] ** 2).cos()
TIMES = torch.linspace(0, 1, 12, dtype=torch.float64)
ESTIMATORS = {
    "alpha": lambda: LogisticRegression(alpha=0.01),
    "alphas": lambda: LogisticRegressionCV(alphas=[0.1, 0.01], cv=3, use_legacy_attributes=False),
}


def fresh(name, values=(0.0, 0.0, 0.0)):
    w = torch.tensor(values, dtype=torch.float64, requires_grad=True)
    return w, OPTIMISERS[name]([{"params": [w], "name": "all"}], max_iter=1)


def train(name, w, optimizer, steps):
    for step in range(steps):
        rows = slice(20 * (step % 12), 20 * (step % 12 + 1))
        optimizer.step(partial(batch_loss, name, w, rows))


def batch_loss(name, w, rows):
    residuals = X[rows] @ w - Y[rows]
    return residuals if name in ("GaussNewton", "LevenbergMarquardt") else residuals.square().mean()


def decay(x, y):
    return x[0] * (-x[1] * TIMES).exp() - y


def squares(x, y):
    return decay(x, y).square().sum() / 2


def solutions():
    curves = torch.tensor([[2.0], [3.0]]) * (-1.5 * TIMES).exp() + 0.01 * (40 * TIMES).sin()
    start = torch.ones(2, dtype=torch.float64)
    return {
        "one curve": tls.least_squares(decay, start, (curves[0],), bounds=(0, None)),
        "curves": tls.least_squares(decay, start.expand(2, 2), (curves,), batch_dims=1),
        "one loss": tls.minimize(squares, start, (curves[0],)),
        "losses": tls.minimize(squares, start.expand(2, 2), (curves,), batch_dims=1, bounds=(0, 10)),
    }


def during_the_check(method):
    """The parameters, state and pickle at the first step that leaves a claim of convergence unchecked."""
    x, optimizer = stored_checks.fresh(method, "decay")
    for _ in range(stored_checks.MOST_STEPS):
        optimizer.step(stored_checks.closure_of(method, "decay", x))
        if optimizer.global_state["stopping"]["check"].get("model"):
            return x.tolist(), optimizer.state_dict(), pickle.dumps((x, optimizer))
        if optimizer.result.converged:
            break
    return None


def with_a_logger():
    """It logs to "log", in the working directory."""
    w, optimizer = fresh("LBFGS")
    optimizer.callbacks.append(tls.TensorBoardLogger("log", every=2))
    train("LBFGS", w, optimizer, 4)
    return pickle.dumps((w, optimizer))


def everything():
    states, pickles = {"loops": {}, "checks": {}}, {"loops": {}, "checks": {}}
    for name in OPTIMISERS:
        w, optimizer = fresh(name)
        train(name, w, optimizer, 3)
        states["loops"][name] = {"x": w.tolist(), "optimizer": optimizer.state_dict()}
        pickles["loops"][name] = pickle.dumps((w, optimizer))
    for name in stored_checks.OPTIMISERS:
        if found := during_the_check(name):
            states["checks"][name] = {"x": found[0], "optimizer": found[1]}
            pickles["checks"][name] = found[2]
    pickles["solutions"] = {
        name: {
            "pickle": pickle.dumps(found),
            "x": found.x.tolist(),
            "covariance": found.covariance().tolist(),
        }
        for name, found in solutions().items()
    }
    fitted = {name: make().fit(stored_fits.X, stored_fits.TWO) for name, make in ESTIMATORS.items()}
    pickles["estimators"] = {
        name: {"pickle": pickle.dumps(one), "probabilities": one.predict_proba(stored_fits.X).tolist()}
        for name, one in fitted.items()
    }
    pickles["models"] = {name: pickled.fitted(name) for name in pickled.MODELS}
    pickles["paths"] = {name: stored_fits.fitted_path(name) for name in stored_fits.PATHS}
    pickles["logger"] = with_a_logger()
    pickles["full batch"] = pickle.dumps(tls.full_batch_closure(torch.sum, [TRUTH], reduction="sum"))
    return states, pickles


if __name__ == "__main__":
    from . import stored_loops  # so that the pickles name this module, and not __main__

    states, pickles = stored_loops.everything()
    torch.save(states, Path(sys.argv[1]) / "loops.pt")
    (Path(sys.argv[1]) / "loops.pkl").write_bytes(pickle.dumps(pickles))
