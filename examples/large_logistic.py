"""A logistic regression on a million rows whose columns are in very different units."""

import argparse
import time

import torch

import torchopt_ls as tls

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu")
parser.add_argument("--quick", action="store_true")
options = parser.parse_args()

torch.manual_seed(0)
rows, columns = (60_000, 10) if options.quick else (1_000_000, 100)
X = torch.randn(rows, columns, device=options.device)
y = torch.rand(rows, device=options.device) < torch.sigmoid(X.sum(dim=1) / columns**0.5 - 1)
X *= torch.logspace(-1, 2, columns, device=options.device)

for attempt in ("first fit", "second fit"):
    start = time.perf_counter()
    model = tls.LogisticRegression(X, y, l2=1.0)
    result = tls.fit(model)
    print(f"{attempt}: {time.perf_counter() - start:.2f} s")
print(result, f"intercept {model.intercept.item():.2f} (true: -1)", sep="")
