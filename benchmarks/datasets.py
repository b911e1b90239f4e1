"""Seeded data for the benchmarks, as NumPy and SciPy objects."""

import numpy as np
import scipy.sparse
from scipy.special import expit


def logistic(rows, columns, ill_scaled=False):
    """Normal columns. Ill-scaled: neighbours correlate at 0.9, and scales run from 0.1 to 100."""
    random = np.random.default_rng(0)
    X = random.standard_normal((rows, columns))
    if ill_scaled:
        for block in np.array_split(X, max(X.size // 2**18, 1)):
            for column in range(1, columns):
                block[:, column] = 0.9 * block[:, column - 1] + 0.19**0.5 * block[:, column]
    y = random.random(rows) < expit(X @ random.normal(0, 2 / columns**0.5, columns) - 1)
    if ill_scaled:
        X *= np.logspace(-1, 2, columns)
    return X, y.astype(float)


def sparse_logistic(rows, columns, per_row=30):
    """Normal entries in columns drawn evenly: well conditioned, which is the peers' best case."""
    random = np.random.default_rng(0)
    indices = random.integers(columns, size=rows * per_row, dtype=np.int32)
    starts = np.arange(0, rows * per_row + 1, per_row, dtype=np.int32)
    X = scipy.sparse.csr_matrix((random.standard_normal(rows * per_row), indices, starts), (rows, columns))
    X.sum_duplicates()
    return X, (random.random(rows) < expit(X @ random.normal(0, 2 / per_row**0.5, columns) - 1)).astype(float)


def multinomial(rows, columns, classes=10, embedding=False):
    """Normal columns. As an embedding: rotated, with variances that fall as 1 / rank, and a mean."""
    random = np.random.default_rng(0)
    X = random.standard_normal((rows, columns))
    scores = X @ random.normal(0, 2 / columns**0.5, (columns, classes))
    if embedding:
        rotation = np.linalg.qr(random.standard_normal((columns, columns)))[0]
        X = X @ (rotation * np.sqrt(columns / 7 / np.arange(1, columns + 1))[:, None]) + 0.5
    return X, (scores + random.gumbel(size=scores.shape)).argmax(axis=1)


def regression(rows, columns):
    """Normal columns, half of which matter, and Student's t noise with 2 degrees of freedom."""
    random = np.random.default_rng(0)
    X = random.standard_normal((rows, columns))
    return X, X @ (random.standard_normal(columns) * (np.arange(columns) % 2)) + 1 + random.standard_t(
        2, rows
    )


def games(items, count):
    random = np.random.default_rng(0)
    strengths, first = random.standard_normal(items), random.integers(items, size=count)
    second = (first + random.integers(1, items, size=count)) % items
    won = random.random(count) < expit(strengths[first] - strengths[second])
    return np.where(won, first, second), np.where(won, second, first)
