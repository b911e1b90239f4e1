"""Small seeded classifiers of scikit-learn's digits, trained on random batches."""

from dataclasses import dataclass
from functools import cache

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy

from benchmarks.minibatch.tasks import convolutional, perceptron

TRAINING_ROWS = 1000
NETWORKS = {
    "plain": lambda: perceptron(64, 32, 10),
    "dropout": lambda: perceptron(64, 48, 48, 48, 10, dropout=0.1),
    "batch norm": convolutional,
}

HARD_NETWORKS = {
    "sigmoid": lambda: perceptron(64, 64, 64, 10, activation=nn.Sigmoid),
    "six layers": lambda: perceptron(64, 48, 48, 48, 48, 48, 10),
}


@cache
def digits():
    X, y = load_digits(return_X_y=True)
    return torch.tensor(X / 16, dtype=torch.float32), torch.tensor(y)


@dataclass
class Loop:
    """A network, its optimiser and its stream of batches. It counts the closure's calls."""

    make: object
    kind: str = "plain"
    batch: int = 8
    seed: int = 0
    device: object = "cpu"
    clip: float | None = None
    calls: int = 0

    def __post_init__(self):
        torch.manual_seed(self.seed)
        self.network = (NETWORKS | HARD_NETWORKS)[self.kind]().to(self.device)
        self.optimizer = self.make(self.network.parameters())
        self.generator = torch.Generator().manual_seed(self.seed)
        self.X, self.y = (part.to(self.device) for part in digits())
        self.losses = []

    def next_closure(self):
        rows = torch.randint(TRAINING_ROWS, (self.batch,), generator=self.generator)

        def closure():
            self.calls += 1
            self.optimizer.zero_grad()
            loss = cross_entropy(self.network(self.X[rows]), self.y[rows])
            loss.backward()
            if self.clip is not None:
                nn.utils.clip_grad_norm_(self.network.parameters(), self.clip)
            return loss

        return closure

    def run(self, steps=250, scheduler=None):
        for _ in range(steps):
            self.losses.append(self.optimizer.step(self.next_closure()).item())
            if scheduler is not None:
                scheduler.step()
        return self

    @property
    def calls_a_step(self):
        return self.calls / len(self.losses)

    @torch.no_grad()
    def accuracy(self):
        predicted = self.network.eval()(self.X[TRAINING_ROWS:]).argmax(dim=1)
        self.network.train()
        return (predicted == self.y[TRAINING_ROWS:]).float().mean().item()

    def vector(self):
        return nn.utils.parameters_to_vector(self.network.parameters()).detach()
