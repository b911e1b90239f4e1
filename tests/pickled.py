"""The objects behind tests/format1/pickles.pkl. `python -m tests.pickled FILE` pickles today's."""

import pickle
import sys
from functools import partial

import pandas as pd
import scipy.sparse

import torchopt_ls as tls

from .stored import OBJECTIVES, OPTIMISERS, fresh
from .support import logistic_data, regression_data

MODELS = {
    **OBJECTIVES,
    "named columns and text labels": lambda: tls.LogisticRegression(
        pd.DataFrame(logistic_data(60)[0], columns=list("abcd")),
        ["yes" if label else "no" for label in logistic_data(60)[1]],
        weights=[1, 2, 3] * 20,
        l2=1.0,
    ),
    "trials": lambda: tls.LogisticRegression([1, 2, 3, 4], [1, 3, 4, 7], trials=10),
    "sparse": lambda: tls.LogisticRegression(
        scipy.sparse.random(40, 9, 0.3, "csr", rng=0), [0, 1] * 20, l2=1.0
    ),
    "lasso": lambda: tls.LeastSquares(*regression_data(60), l1=5.0),
    "rankings": lambda: tls.BradleyTerry.from_rankings([["Ash", "Elm", "Oak"], ["Oak", "Ash"]]),
    "Rosenbrock": tls.functions.Rosenbrock,
    "Quadratic": partial(tls.functions.Quadratic, b=[1.0, 1.0]),
    "NormalMixture": tls.functions.NormalMixture,
    "Saddle": tls.functions.Saddle,
    "CauchyLocation": partial(tls.functions.CauchyLocation, [0.0, 1.0, 5.0]),
    "DOptimalDesign": tls.functions.DOptimalDesign,
}


def stepped(name):
    """A model and its optimiser, pickled together after one step, and the parameters after a second."""
    model, optimizer = fresh(name)
    optimizer.step(model)
    pair = pickle.dumps((model, optimizer))
    optimizer.step(model)
    return {"pickle": pair, "next": model.theta().tolist()}


def solved(name):
    model, optimizer = fresh(name)
    loss = optimizer.solve(model).loss
    return {"pickle": pickle.dumps((model, optimizer)), "loss": loss}


def fitted(name):
    model = MODELS[name]()
    result = tls.fit(model)
    summary = model.summary() if name in ("LogisticRegression", "LeastSquares", "BradleyTerry") else None
    return {"pickle": pickle.dumps((model, result, summary)), "loss": result.loss}


def with_objects():
    """An optimiser that has not stepped and holds a search and criteria, and the other public objects."""
    model = tls.functions.Rosenbrock()
    stop = (tls.GradientNorm(1e-7) & tls.RelativeChange(1e-3)) | tls.AbsoluteChange(1e-30)
    optimizer = tls.LBFGS(model.parameters(), line_search=tls.WeakWolfe(c2=0.5), stop=stop)
    losses = tls.BinomialLoss(), tls.QuantileLoss(0.25), tls.BradleyTerryLoss()
    records, twin = [], tls.functions.Rosenbrock()
    tls.BFGS(twin.parameters(), callbacks=[records.append]).step(twin)
    return pickle.dumps((model, optimizer, losses, records[0], tls.secant(lambda x: x * x - 4, 1.0)))


if __name__ == "__main__":
    everything = {
        "stepped": {name: stepped(name) for name in OPTIMISERS},
        "solved": {name: solved(name) for name in OPTIMISERS},
        "models": {name: fitted(name) for name in MODELS},
        "objects": with_objects(),
    }
    with open(sys.argv[1], "wb") as file:
        pickle.dump(everything, file)
