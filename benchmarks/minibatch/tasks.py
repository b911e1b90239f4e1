"""Ten unlike networks. The step rule's constants were chosen on the first five."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss

from ..embeddings import TEXT_MODEL
from . import data

MOST_HELD_OUT = 4000


@dataclass(frozen=True)
class Task:
    rows: Callable
    network: Callable
    batch: int
    steps: int
    lowest_rate: float  # of AdamW's five, which rise by factors of sqrt(10)

    @functools.cached_property
    def split(self):
        """The training rows, and a quarter that is held out."""
        X, y = self.rows()
        order = torch.randperm(len(X), generator=torch.Generator().manual_seed(0))
        held_out = min(len(X) // 4, MOST_HELD_OUT)
        train, test = order[held_out:], order[:held_out]
        return (X[train], y[train]), (X[test], y[test])


def criterion(output, target):
    if target.is_floating_point():
        return mse_loss(output, target)
    return cross_entropy(output.flatten(0, -2), target.flatten())


def perceptron(*sizes, activation=nn.ReLU, dropout=0.0):
    layers = []
    for inputs, outputs in itertools.pairwise(sizes[:-1]):
        layers += [nn.Linear(inputs, outputs), activation()]
        if dropout:
            layers.append(nn.Dropout(dropout))
    return nn.Sequential(*layers, nn.Linear(*sizes[-2:]))


def convolutional():
    return nn.Sequential(
        nn.Unflatten(1, (1, 8, 8)),
        nn.Conv2d(1, 12, 3),
        nn.BatchNorm2d(12),
        nn.ReLU(),
        nn.Conv2d(12, 16, 3),
        nn.BatchNorm2d(16),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(16 * 4 * 4, 10),
    )


class Recurrent(nn.Module):
    def __init__(self, width=48):
        super().__init__()
        self.embedding = nn.Embedding(128, 16)
        self.cell = nn.GRU(16, width, batch_first=True)
        self.head = nn.Linear(width, 128)

    def forward(self, text):
        return self.head(self.cell(self.embedding(text))[0])


class Transformer(nn.Module):
    def __init__(self, width=32):
        super().__init__()
        self.embedding = nn.Embedding(128, width)
        self.position = nn.Parameter(0.02 * torch.randn(data.CONTEXT, width))
        layer = nn.TransformerEncoderLayer(width, 2, 2 * width, 0.05, batch_first=True, norm_first=True)
        self.encoder = nn.TransformerEncoder(layer, 2, nn.LayerNorm(width), enable_nested_tensor=False)
        self.head = nn.Linear(width, 128)

    def forward(self, text):
        mask = nn.Transformer.generate_square_subsequent_mask(data.CONTEXT, text.device)
        return self.head(self.encoder(self.embedding(text) + self.position, mask, is_causal=True))


class Recommender(nn.Module):
    def __init__(self, width=8):
        super().__init__()
        self.users, self.films = nn.Embedding(671, width), nn.Embedding(9066, width)
        self.head = perceptron(2 * width, 32, 1)
        for table in (self.users, self.films):
            nn.init.normal_(table.weight, std=0.05)

    def forward(self, pairs):
        return self.head(torch.cat([self.users(pairs[:, 0]), self.films(pairs[:, 1])], dim=1))


class Pretrained(nn.Module):
    """MiniLM's first three layers, with its table of tokens frozen and a new head."""

    def __init__(self):
        from transformers import AutoModel, logging

        super().__init__()
        logging.set_verbosity_error()
        logging.disable_progress_bar()
        self.encoder = AutoModel.from_pretrained(TEXT_MODEL, add_pooling_layer=False).train()
        del self.encoder.encoder.layer[3:]
        self.encoder.embeddings.requires_grad_(False)
        self.head = nn.Linear(384, 2)

    def forward(self, tokens):
        return self.head(self.encoder(tokens, attention_mask=tokens != 0).last_hidden_state[:, 0])


mlp = functools.partial(functools.partial, perceptron)
TUNING = {
    "MLP, MNIST": Task(data.mnist, mlp(784, 64, 10), 32, 600, 3e-4),
    "Batch norm CNN, digits": Task(data.small_digits, convolutional, 8, 600, 3e-4),
    "GRU, film titles": Task(data.film_titles, Recurrent, 32, 500, 1e-3),
    "Prices in dollars, diamonds": Task(data.diamond_prices, mlp(23, 64, 64, 1), 128, 1500, 3e-3),
    "Dropout MLP, flight delays": Task(data.flight_delays, mlp(24, 64, 64, 2, dropout=0.1), 64, 2500, 3e-4),
}
HELD_OUT = {
    "Transformer, film titles": Task(data.film_titles, Transformer, 16, 600, 1e-3),
    "Fine-tuned MiniLM, artworks": Task(data.artwork_media, Pretrained, 16, 200, 1e-5),
    "Autoencoder, MNIST": Task(
        data.small_mnist, mlp(196, 64, 16, 64, 196, activation=nn.Tanh), 512, 500, 1e-3
    ),
    "Embeddings, MovieLens": Task(data.film_ratings, Recommender, 256, 750, 3e-4),
    "20,000 steps, diamond cuts": Task(
        data.diamond_cuts, mlp(7, 32, 32, 5, activation=nn.GELU), 16, 20_000, 3e-4
    ),
}
CLASSIFIERS = {
    "MLP, digits, batches of 8": Task(data.small_digits, mlp(64, 32, 10), 8, 250, 3e-4),
    "MLP, MNIST, batches of 32": TUNING["MLP, MNIST"],
    "Batch norm CNN, digits, batches of 8": TUNING["Batch norm CNN, digits"],
    "Dropout MLP, MNIST, batches of 32": Task(
        data.mnist, mlp(784, 64, 64, 64, 10, dropout=0.1), 32, 600, 3e-4
    ),
    "Five layers with dropout, digits, batches of 8": Task(
        data.small_digits, mlp(64, 64, 64, 64, 64, 10, dropout=0.2), 8, 600, 3e-4
    ),
}
