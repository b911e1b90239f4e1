"""Seeded regressions with awkward shapes, units, weights and penalties."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.special import expit

import torchopt_ls as tls

MODELS = {
    "logistic": tls.LogisticRegression,
    "multinomial": tls.MultinomialRegression,
    "poisson": tls.PoissonRegression,
    "squares": tls.LeastSquares,
    "huber": tls.HuberRegression,
    "quantile": tls.QuantileRegression,
    "sigmoid": tls.SigmoidLeastSquares,
}


@dataclass
class Draw:
    """``settings`` has the model's keyword arguments."""

    family: str
    X: object
    y: np.ndarray
    settings: dict

    def model(self):
        return MODELS[self.family](self.X, self.y, **self.settings)


def drawn(seed):
    random = np.random.default_rng(seed)
    family = random.choice(list(MODELS), p=[0.25, 0.17, 0.2, 0.1, 0.16, 0.06, 0.06])
    small = family in ("multinomial", "quantile")
    rows = round(_log_uniform(random, 6, 2500 if small else 20_000))
    columns = round(_log_uniform(random, 1, 30 if small else 100))
    plain = _features(random, rows, columns)
    sparse = family != "quantile" and random.random() < 0.3
    if sparse:
        plain *= random.random(plain.shape) < random.choice([0.03, 0.1, 0.5, 1])

    settings = {"intercept": bool(random.random() < 0.8), "weights": _weights(random, rows)}
    signal = _signal(random, plain, random.integers(3, 9) if family == "multinomial" else 1)
    if family != "multinomial" and random.random() < 0.25:
        settings["offset"] = random.normal(random.choice([0, 3]), random.choice([0.3, 2]), rows)
        signal += settings["offset"][:, None]
    y = _targets(random, family, signal, settings)

    dtype = random.choice(["float64", "float64", "float32"])
    X = _in_odd_units(random, plain).astype(dtype)
    for name in ("weights", "offset"):
        if settings.get(name) is not None:
            settings[name] = settings[name].astype(dtype).astype(float)
    settings |= _penalties(random, family)
    if sparse:
        X = scipy.sparse.csr_matrix(X)
    elif random.random() < 0.3:
        X = np.asfortranarray(X)
    return Draw(family, X, y.astype(dtype).astype(float), settings)


def _log_uniform(random, low, high, size=None):
    return np.exp(random.uniform(np.log(low), np.log(high), size))


def _features(random, rows, columns):
    normal = random.standard_normal((rows, columns))
    match random.integers(6):
        case 0:
            return random.standard_t(1.3, normal.shape)
        case 1:
            return np.exp(2.5 * normal)
        case 2:
            return (random.random(normal.shape) < _log_uniform(random, 0.003, 0.5, columns)).astype(float)
        case 3:
            factors = columns // 5 + 1
            common = random.standard_normal((rows, factors)) @ random.standard_normal((factors, columns))
            return common + normal * _log_uniform(random, 1e-4, 0.3)
    return normal


def _signal(random, plain, outputs):
    standard = (plain - plain.mean(axis=0)) / np.maximum(plain.std(axis=0), 1e-9)
    coef = random.standard_normal((plain.shape[1], outputs)) / plain.shape[1] ** 0.5
    return standard @ coef * random.choice([0, 0.5, 2, 10]) - random.choice([0, 3]) * random.random(outputs)


def _targets(random, family, signal, settings):
    """Every class has a row with weight among the first."""
    eta = signal[:, 0]
    if family == "multinomial":
        noisy = (signal + random.gumbel(size=signal.shape)).argmax(axis=1)
        return np.unique(np.r_[0, 1, 2, noisy[3:]], return_inverse=True)[1]
    if family == "poisson":
        return np.r_[1, random.poisson(np.exp(eta.clip(max=9)) * random.choice([0.05, 1, 100]))[1:]]
    if family in ("logistic", "sigmoid"):
        return np.r_[0, 1, (random.random(len(eta)) < expit(eta))[2:]]
    unit = random.choice([1, 1, 1e-6, 1e6])
    if "offset" in settings:
        settings["offset"] *= unit
    if family == "huber":
        settings["delta"] = "auto" if random.random() < 0.5 else unit * _log_uniform(random, 1e-3, 10)
    if family == "quantile":
        settings["quantile"] = random.choice([0.01, 0.5, 0.9])
    noise = random.standard_t(random.choice([1, 3, 30]), len(eta)) * random.choice([1, 1, 1e-3])
    return unit * (eta + noise + random.choice([0, 0, 1e3]))


def _weights(random, rows):
    forms = [
        random.uniform(0.1, 1.1, rows),
        np.exp(random.normal(0, 3, rows)),
        np.r_[1.0, 1, 1, random.integers(2, size=rows - 3)],
        np.full(rows, 1e-8),
        np.full(rows, 1e8),
    ]
    return None if random.random() < 0.3 else forms[random.integers(len(forms))]


def _in_odd_units(random, plain):
    columns = plain.shape[1]
    moved = plain + random.choice([0, 0, 0, 10, 1e3, 1e5]) * (random.random(columns) < 0.3)
    spread = random.choice([1, 1, 1e2, 1e6])
    return moved * _log_uniform(random, 1 / spread, spread, columns) * random.choice([1, 1, 1, 1e-4, 1e4])


def _penalties(random, family):
    names = [(), ("l2",), ("l2",), ("l1",), ("l1", "l2")][random.integers(5)]
    names = {"quantile": (), "sigmoid": ("l2",)}.get(family, names)
    penalties = {name: _log_uniform(random, 1e-6 if name == "l2" else 1e-2, 1e3) for name in names}
    return penalties | ({"standardize": True} if names and random.random() < 0.2 else {})
