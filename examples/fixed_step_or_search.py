"""A fixed step against line searches, on the breast cancer data. Needs scikit-learn for the data."""

import argparse
from functools import partial

from sklearn.datasets import load_breast_cancer

import torchopt_ls as tls

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
options = parser.parse_args()

data = load_breast_cancer()
X = data.data[:, :10]
X = (X - X.mean(axis=0)) / X.std(axis=0, ddof=1)
methods = {
    "fixed step 0.02": partial(tls.GradientDescent, lr=0.02),
    "Armijo from 0.06": partial(tls.ArmijoGD, lr=0.06, shrink=2 / 3, adaptive=False),
    "Armijo, adaptive": tls.ArmijoGD,
}
runs = {name: [] for name in methods}
for name, method in methods.items():
    model = tls.LogisticRegression(X, data.target == 0)
    optimizer = method(
        model.parameters(), max_iter=100 if options.quick else 1000, callbacks=[runs[name].append]
    )
    optimizer.step(model)
    print(f"{name:18} loss {optimizer.result.loss:.6f} after {optimizer.result.evaluations} evaluations")
tls.plot_convergence(runs, x="evaluations", optimum=tls.fit(model).loss).savefig("fixed_step_or_search.png")
