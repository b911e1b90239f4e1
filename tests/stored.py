"""The runs behind tests/format1. `python -m tests.stored FILE` saves the states of today's format."""

import sys
from functools import partial

import torch

import torchopt_ls as tls

from .support import METHODS, logistic_data, regression_data

OPTIMISERS = {
    **METHODS,
    "HeavyBall-fixed": partial(tls.HeavyBall, lr=0.02, momentum=0.5),
    "Nesterov-fixed": partial(tls.Nesterov, lr=0.02, momentum=0.5),
    "LBFGS": partial(tls.LBFGS, history_size=2),
    "LBFGS-bounds": partial(tls.LBFGS, history_size=4, bounds=(torch.tensor(-0.2), 0.5)),
    "GaussNewton": tls.GaussNewton,
    "LevenbergMarquardt": tls.LevenbergMarquardt,
    "MM": partial(tls.MM, accelerate=True),
}
OBJECTIVES = {
    "LogisticRegression": lambda: tls.LogisticRegression(*logistic_data()),
    "MultinomialRegression": lambda: tls.MultinomialRegression(*logistic_data()),
    "LeastSquares": lambda: tls.LeastSquares(*regression_data(), intercept=False),
    "SigmoidLeastSquares": lambda: tls.SigmoidLeastSquares(*logistic_data()),
    "HuberRegression": lambda: tls.HuberRegression(*regression_data()),
    "QuantileRegression": lambda: tls.QuantileRegression(*regression_data()),
    "BradleyTerry": lambda: tls.BradleyTerry([0, 1, 2, 0], [1, 2, 0, 2], home=[1, -1, 1, 1], l2=0.5),
}


def fresh(name, device="cpu", dtype=torch.float64):
    grid = torch.arange(1.0, 61.0, dtype=torch.float64).view(20, 3)
    kind = tls.LogisticRegression if name == "MM" else tls.SigmoidLeastSquares
    model = kind((grid * grid).sin(), grid[:, 0].cos() > 0, l2=0.01).to(device, dtype)
    return model, OPTIMISERS[name](model.parameters(), max_iter=3)


def checkpoint(name, device="cpu"):
    """The state after one step, and the parameters after a second."""
    model, optimizer = fresh(name, device)
    optimizer.step(model)
    saved = {
        "model": {k: v.clone() for k, v in model.state_dict().items()},
        "optimizer": optimizer.state_dict(),
    }
    optimizer.step(model)
    return {**saved, "next": model.theta().detach()}


def resume(name, saved, device="cpu", dtype=torch.float64):
    model, optimizer = fresh(name, device, dtype)
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    optimizer.step(model)
    return model.theta().detach(), optimizer


if __name__ == "__main__":
    models = {name: make() for name, make in OBJECTIVES.items()}
    objectives = {
        name: {"loss": tls.fit(model).loss, "model": model.state_dict()} for name, model in models.items()
    }
    torch.save(
        {"optimisers": {name: checkpoint(name) for name in OPTIMISERS}, "objectives": objectives}, sys.argv[1]
    )
