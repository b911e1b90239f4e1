"""Seeded batches of small fits. Each model is written once, for torch, NumPy and JAX."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Curve:
    """``model(x, t, xp)`` gives one problem's values, and ``jacobian(x, t)`` their derivatives in NumPy."""

    model: Callable
    jacobian: Callable
    t: np.ndarray
    start: tuple
    bounds: tuple
    truths: tuple  # the ends of the range that each true value is drawn from
    noise: float

    def data(self, count, seed=0):
        random = np.random.default_rng(seed)
        truths = random.uniform(*self.truths, (count, len(self.start)))
        values = self.model(truths.T[:, :, None], self.t, np)
        return values + self.noise * random.standard_normal(values.shape)


def dose_response(x, t, xp):
    return x[0] + (x[1] - x[0]) / (1 + xp.exp(-x[3] * (t - x[2])))


def dose_response_jacobian(x, t):
    share = 1 / (1 + np.exp(-x[3] * (t - x[2])))
    slope = (x[1] - x[0]) * share * (1 - share)
    return np.column_stack([1 - share, share, -slope * x[3], slope * (t - x[2])])


def biexponential(x, t, xp):
    return x[0] * xp.exp(-x[1] * t) + x[2] * xp.exp(-x[3] * t)


def biexponential_jacobian(x, t):
    fast, slow = np.exp(-x[1] * t), np.exp(-x[3] * t)
    return np.column_stack([fast, -x[0] * t * fast, slow, -x[2] * t * slow])


def spot(x, t, xp):
    return x[0] * xp.exp(-((t[0] - x[1]) ** 2 + (t[1] - x[2]) ** 2) / (2 * x[3] ** 2)) + x[4]


def spot_jacobian(x, t):
    across, down = t[0] - x[1], t[1] - x[2]
    squares = across**2 + down**2
    shape = np.exp(-squares / (2 * x[3] ** 2))
    slope = x[0] * shape / x[3] ** 2
    return np.column_stack([shape, slope * across, slope * down, slope * squares / x[3], np.ones_like(shape)])


CURVES = {
    "dose response": Curve(
        dose_response,
        dose_response_jacobian,
        np.linspace(-3, 3, 24),
        (0.0, 1.0, 0.0, 1.0),
        ((-0.5, 0.5, -3.0, 0.1), (0.5, 2.0, 3.0, 10.0)),
        ((0.0, 0.8, -1.0, 0.8), (0.2, 1.2, 1.0, 3.0)),
        0.03,
    ),
    "biexponential": Curve(
        biexponential,
        biexponential_jacobian,
        np.geomspace(0.02, 8, 24),
        (0.5, 3.0, 0.5, 0.5),
        ((0.0, 1.0, 0.0, 0.01), (5.0, 50.0, 5.0, 1.0)),
        ((0.5, 3.0, 0.5, 0.2), (1.5, 8.0, 1.5, 0.6)),
        0.01,
    ),
    "Gaussian spot": Curve(
        spot,
        spot_jacobian,
        np.indices((7, 7), float).reshape(2, -1),
        (1.0, 3.0, 3.0, 1.5, 0.0),
        ((0.0, 0.0, 0.0, 0.3, -1.0), (10.0, 6.0, 6.0, 5.0, 1.0)),
        ((0.8, 2.0, 2.0, 0.9, 0.0), (2.0, 4.0, 4.0, 1.5, 0.2)),
        0.05,
    ),
}


def valley(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()
