"""MM on logistic, Huber and Bradley-Terry models, with a check that the loss never rises."""

import argparse
import itertools

import torch

import torchopt_ls as tls

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
rows = 200 if parser.parse_args().quick else 5000

torch.manual_seed(0)
X = torch.randn(rows, 3, dtype=torch.float64)
y = X.sum(dim=1) + torch.distributions.StudentT(2.0).sample((rows,))
first = torch.randint(6, (rows,))
second = (first + torch.randint(1, 6, (rows,))) % 6
won = torch.rand(rows) < torch.sigmoid((first - second) / 3)

models = [
    tls.LogisticRegression(X, y > 0),
    # delta="auto" changes the loss between updates, so the descent holds only for a fixed delta.
    tls.HuberRegression(X, y, delta=1.0),
    tls.BradleyTerry(first.where(won, second), second.where(won, first)),
]
for model in models:
    start, records = model().item(), []
    result = tls.MM(model.parameters(), callbacks=[records.append]).solve(model)
    losses = [start, *(record.loss for record in records)]
    assert all(after <= before * (1 + 1e-14) for before, after in itertools.pairwise(losses))
    assert abs(result.loss - tls.fit(model).loss) < 1e-9 * result.loss
    print(f"{type(model).__name__}: from {start:.3f} to {result.loss:.3f}, never rising")
