"""A plain training loop: a new batch for each step, and no learning rate."""

import argparse

import torch

import torchopt_ls as tls

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
options = parser.parse_args()

torch.manual_seed(0)
X = torch.randn(2048, 2)
y = (X[:, 0] * X[:, 1] > 0).long()
model = torch.nn.Sequential(torch.nn.Linear(2, 16), torch.nn.Tanh(), torch.nn.Linear(16, 2))
optimizer = tls.StochasticLineSearch(model.parameters())

for epoch in range(3 if options.quick else 10):
    for batch in torch.randperm(len(X)).split(32):

        def closure(batch=batch):
            optimizer.zero_grad()
            loss = torch.nn.functional.cross_entropy(model(X[batch]), y[batch])
            loss.backward()
            return loss

        optimizer.step(closure)
    print(f"epoch {epoch + 1}: accuracy {(model(X).argmax(dim=1) == y).float().mean():.3f}")
