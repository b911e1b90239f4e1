"""The objects behind tests/format1/fits.pkl. `python -m tests.stored_fits FILE` pickles today's."""

import pickle
import sys

import numpy as np
import pandas as pd

import torchopt_ls as tls
from torchopt_ls.sklearn import LogisticRegression, LogisticRegressionCV

INDEX = np.arange(90.0)
X = np.column_stack([np.sin(INDEX**2), np.cos(3 * INDEX)])
FRAME = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "kind": pd.Categorical(["u", "v", "w"] * 30)})
Y = X[:, 0] + np.sin(7 * INDEX**2)
TWO = np.where(Y > 0, "yes", "no")
THREE = np.array(["low", "mid", "high"])[np.digitize(Y, [-0.5, 0.5])]

MODELS = {
    "LeastSquares": lambda: tls.LeastSquares(FRAME, Y),
    "SigmoidLeastSquares": lambda: tls.SigmoidLeastSquares(FRAME, 1 / (1 + np.exp(-Y))),
    "HuberRegression": lambda: tls.HuberRegression(FRAME, Y),
    "QuantileRegression": lambda: tls.QuantileRegression(FRAME, Y, l2=0.1),
    "LogisticRegression": lambda: tls.LogisticRegression(FRAME, TWO),
    "MultinomialRegression": lambda: tls.MultinomialRegression(FRAME, THREE),
    "BradleyTerry": lambda: tls.BradleyTerry(list("AAABBC"), list("BBCCAA")),
}
PATHS = {
    "folds": lambda: tls.fit_path(tls.LogisticRegression(X, TWO), l2=[10.0, 1.0], folds=3),
    "validation": lambda: tls.fit_path(tls.LeastSquares(X, Y), l1=[5.0, 1.0], validation=(X[:9], Y[:9])),
    "alone": lambda: tls.fit_path(tls.MultinomialRegression(X, THREE), l2=[10.0, 1.0], folds=None),
}
ESTIMATORS = {
    "binary": (lambda: LogisticRegression(C=2.0, warm_start=True), TWO),
    "multinomial": (lambda: LogisticRegression(l1_ratio=0.5), THREE),
    "binary search": (lambda: LogisticRegressionCV(Cs=[0.1, 1.0], cv=3, scoring="neg_log_loss"), TWO),
    "multinomial search": (
        lambda: LogisticRegressionCV(Cs=2, l1_ratios=[0, 0.5], cv=3, use_legacy_attributes=False),
        THREE,
    ),
}


def predictions(predictor):
    if hasattr(predictor, "items"):
        return predictor.win_probability("A", "B").tolist()
    return predictor.linear_predictor(FRAME).tolist()


def fitted_model(name):
    model = MODELS[name]()
    tls.fit(model)
    has_errors = name in ("LeastSquares", "LogisticRegression", "MultinomialRegression", "BradleyTerry")
    return {
        "model": pickle.dumps(model),
        "predictor": pickle.dumps(model.predictor()),
        "summary": pickle.dumps(model.summary() if has_errors else None),
        "predictions": predictions(model),
    }


def fitted_path(name):
    path = PATHS[name]()
    return {"pickle": pickle.dumps(path), "text": str(path), "coefs": path.coefs.tolist()}


def fitted_estimator(name):
    make, labels = ESTIMATORS[name]
    estimator = make().fit(X, labels)
    return {"pickle": pickle.dumps(estimator), "probabilities": estimator.predict_proba(X).tolist()}


if __name__ == "__main__":
    everything = {
        "models": {name: fitted_model(name) for name in MODELS},
        "paths": {name: fitted_path(name) for name in PATHS},
        "estimators": {name: fitted_estimator(name) for name in ESTIMATORS},
    }
    with open(sys.argv[1], "wb") as file:
        pickle.dump(everything, file)
