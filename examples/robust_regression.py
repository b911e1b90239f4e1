"""Least squares, Huber and quantile regression on a line with outliers."""

import argparse

import torch

import torchopt_ls as tls

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
options = parser.parse_args()

torch.manual_seed(0)
x = torch.linspace(0, 10, 200 if options.quick else 20_000, dtype=torch.float64)
y = 1 + 2 * x + 0.3 * torch.randn_like(x)
y[(x > 7) & (torch.rand_like(x) < 0.15)] -= 40

print("true line: 1 + 2 x")
for name, model in {
    "least squares": tls.LeastSquares(x, y),
    "Huber": tls.HuberRegression(x, y),
    "median": tls.QuantileRegression(x, y),
    "quantile 0.9": tls.QuantileRegression(x, y, quantile=0.9),
}.items():
    tls.fit(model)
    print(f"{name:14} {model.intercept.item():.2f} + {model.coef.item():.2f} x")
