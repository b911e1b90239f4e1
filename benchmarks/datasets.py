"""Seeded data for the benchmarks, as NumPy and SciPy objects."""

import numpy as np
import scipy.fft
import scipy.signal
import scipy.sparse
from scipy.special import expit

KINDS = ("plain", "ill-scaled", "embedding")


def classification(kind, rows, columns, classes=2):
    """Labels follow a logistic or softmax model in which the scores have a deviation of about 2.

    plain: normal columns.
    ill-scaled: neighbours correlate at 0.9, and scales run from 0.1 to 100.
    embedding: singular values that fall as ``j^-0.6``, a rotation, a common offset, and rows of length 10.
    """
    random = np.random.default_rng(0)
    X, spectrum = random.standard_normal((rows, columns)), np.arange(1, columns + 1) ** -0.6
    blocks = np.array_split(X, max(X.size // 2**20, 1))
    for block in blocks if kind == "ill-scaled" else ():
        block[:, 0] /= 0.19**0.5
        block[:] = scipy.signal.lfilter([0.19**0.5], [1, -0.9], block)
    coef = random.normal(0, 2 / columns**0.5, (columns, classes) if classes > 2 else columns)
    if kind == "embedding":
        coef = (coef.T * spectrum * columns**0.5 / np.linalg.norm(spectrum)).T
    y = labels(X @ coef, random)
    if kind == "ill-scaled":
        X *= np.logspace(-1, 2, columns)
    if kind == "embedding":
        order = random.permutation(columns)
        offset = random.standard_normal(columns) * np.linalg.norm(spectrum) / columns**0.5
        for block in blocks:
            block[:] = scipy.fft.dct((block * spectrum)[:, order], norm="ortho") + offset
            block *= 10 / np.linalg.norm(block, axis=1, keepdims=True)
    return X, y


def labels(scores, random):
    if scores.ndim == 1:
        return (random.random(len(scores)) < expit(scores - 1)).astype(float)
    return (scores + random.gumbel(size=scores.shape)).argmax(axis=1)


def logistic(rows, columns, ill_scaled=False):
    return classification("ill-scaled" if ill_scaled else "plain", rows, columns)


def text(rows, columns, classes=2, words=120):
    """tf-idf of documents whose words follow Zipf's law, with a fifth drawn from their class's own order."""
    random = np.random.default_rng(0)
    y, shares = random.integers(classes, size=rows), 1 / np.arange(3, columns + 3)
    ranks = random.choice(columns, (rows, words), p=shares / shares.sum())
    topical = random.random(ranks.shape) < 0.2
    ranks[topical] = ((ranks + 50 + 7 * y[:, None]) % columns)[topical]
    starts = np.arange(0, ranks.size + 1, words, dtype=np.int32)
    X = scipy.sparse.csr_matrix(
        (np.ones(ranks.size), ranks.ravel().astype(np.int32), starts), (rows, columns)
    )
    X.sum_duplicates()
    X.data *= np.log((1 + rows) / (1 + np.bincount(X.indices, minlength=columns)))[X.indices] + 1
    X.data /= np.repeat(np.sqrt(np.add.reduceat(X.data**2, X.indptr[:-1])), np.diff(X.indptr))
    return X, y


def table(name):
    """Real tables, with their columns as they come, from scikit-learn and statsmodels."""
    import sklearn.datasets
    import statsmodels.api as sm

    if hasattr(sklearn.datasets, f"load_{name}"):
        return getattr(sklearn.datasets, f"load_{name}")(return_X_y=True)
    data = getattr(sm.datasets, name).load_pandas()
    return data.exog.to_numpy(float), data.endog.to_numpy(int) if name == "anes96" else (
        data.endog > 0
    ).to_numpy(int)


def sparse_logistic(rows, columns, per_row=30):
    """Normal entries in columns drawn evenly: well conditioned, which is the peers' best case."""
    random = np.random.default_rng(0)
    indices = random.integers(columns, size=rows * per_row, dtype=np.int32)
    starts = np.arange(0, rows * per_row + 1, per_row, dtype=np.int32)
    X = scipy.sparse.csr_matrix((random.standard_normal(rows * per_row), indices, starts), (rows, columns))
    X.sum_duplicates()
    return X, (random.random(rows) < expit(X @ random.normal(0, 2 / per_row**0.5, columns) - 1)).astype(float)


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
