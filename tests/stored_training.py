"""The objects behind tests/format1/training.pt and training.pkl.

They are optimisers that set their rate on mini-batches, robust least squares, and models with offsets.
`python -m tests.stored_training FOLDER` saves today's.
"""

import pickle
import sys
from functools import partial
from pathlib import Path

import torch

import torchopt_ls as tls

from .stored_loops import TIMES, X, Y, decay, train

OPTIMISERS = {
    "AdamW": partial(tls.StochasticLineSearch, weight_decay=0.0),
    "SGD": partial(tls.StochasticLineSearch, optimizer_class=torch.optim.SGD, momentum=0.9),
    "ArmijoGD": partial(tls.ArmijoGD, weight_decay=1e-4),
    "Nesterov": tls.Nesterov,
    "LBFGS": partial(tls.LBFGS, max_iter=1),
    "LevenbergMarquardt": partial(tls.LevenbergMarquardt, solver="cg", loss="huber", f_scale=0.1),
}
STEPS = 48  # by which each has recognised the batches
OFFSET = X[:, 0].square()
MODELS = {
    "poisson": lambda: tls.PoissonRegression(X, (10 * Y + OFFSET).exp().round(), l2=1.0, offset=OFFSET),
    "standardised": lambda: tls.LogisticRegression(X, Y > 0, l1=2.0, offset=OFFSET, standardize=True),
}


def fresh(name, values=(0.0, 0.0, 0.0)):
    w = torch.tensor(values, dtype=torch.float64, requires_grad=True)
    return w, OPTIMISERS[name]([w])


def robust_solution():
    curve = 2 * (-1.5 * TIMES).exp() + 0.01 * (40 * TIMES).sin() + (TIMES == 0)
    return tls.least_squares(decay, torch.ones(2, dtype=torch.float64), (curve,), loss="cauchy", f_scale=0.1)


def everything():
    states, pickles = {"loops": {}, "models": {}}, {"loops": {}, "models": {}}
    for name in OPTIMISERS:
        w, optimizer = fresh(name)
        train(name, w, optimizer, STEPS)
        states["loops"][name] = {"x": w.tolist(), "optimizer": optimizer.state_dict()}
        pickles["loops"][name] = pickle.dumps((w, optimizer))
    for name, make in MODELS.items():
        loss = tls.fit(model := make()).loss
        states["models"][name] = {"state": model.state_dict(), "loss": loss, "eta": model.linear_predictor()}
        pickles["models"][name] = pickle.dumps((model, model.predictor()))
    solution = robust_solution()
    states["standard errors"] = solution.standard_errors()
    pickles["solution"] = pickle.dumps(solution)
    return states, pickles


if __name__ == "__main__":
    states, pickles = everything()
    torch.save(states, Path(sys.argv[1]) / "training.pt")
    (Path(sys.argv[1]) / "training.pkl").write_bytes(pickle.dumps(pickles))
