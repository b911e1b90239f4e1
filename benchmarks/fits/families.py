"""Kinds of fit. Each problem has its own truth, units, noise, bounds and start."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# The share of curves that are only noise, and of starts that have one unknown far off.
ONLY_NOISE, FAR_OFF = 0.1, 0.3
# Such an unknown is up to ten to this power times too large or too small.
DECADES = 6


@dataclass(frozen=True)
class Draw:
    """Each array has a row for each problem. ``sizes`` are the unknowns' usual magnitudes."""

    t: np.ndarray
    y: np.ndarray
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    sizes: np.ndarray

    def rounded(self, dtype):
        """To what a solver in that dtype is given."""
        return Draw(*(values.astype(dtype).astype(float) for values in vars(self).values()))

    def row(self, index):
        return Draw(*(values[index] for values in vars(self).values()))


@dataclass(frozen=True)
class Family:
    """``terms(x, t, y, xp)`` are residuals if ``squares``, or else add up to the loss."""

    terms: Callable
    draw: Callable
    squares: bool = True


def _decades(rng, low, high, count):
    return 10 ** rng.uniform(low, high, count)


def _columns(*values):
    return np.stack(np.broadcast_arrays(*values), axis=1).astype(float)


def _clean(model, truth, t):
    return model(truth.T[:, :, None], t, np)


def _noisy(rng, clean, height):
    """Noise of 0.1% to 30% of the height. Some curves lose their signal."""
    count = len(clean)
    level = (height * _decades(rng, -3, -0.5, count))[:, None]
    present = rng.random((count, 1)) > ONLY_NOISE
    return present * clean + level * rng.standard_normal(clean.shape)


def _posed(rng, t, y, sizes, least, most=math.inf, guess=None):
    """With a start near ``guess``, and the natural limits as bounds: alone, or within a box."""
    count, unknowns = sizes.shape
    start = (sizes if guess is None else guess) * _decades(rng, -0.3, 0.3, sizes.shape)
    far = np.flatnonzero(rng.random(count) < FAR_OFF)
    start[far, rng.integers(unknowns, size=len(far))] *= _decades(rng, -DECADES, DECADES, len(far))
    boxed = rng.random((count, 1)) < 0.5
    widths = np.where(boxed, sizes * _decades(rng, 0.3, 2, sizes.shape), math.inf)
    lower = np.maximum(least, -widths)
    upper = np.minimum(most, widths)
    return Draw(t, y, start.clip(lower, upper), lower, upper, sizes)


def _decay(x, t, xp):
    return x[0] * xp.exp(-x[1] * t) + x[2]


def decays(rng, count):
    height, time = _decades(rng, -6, 6, count), _decades(rng, -6, 3, count)
    t = time[:, None] * np.linspace(0, 4, 24)
    truth = _columns(height, rng.uniform(0.4, 3, count) / time, height * rng.uniform(0, 0.3, count))
    y = _noisy(rng, _clean(_decay, truth, t), height)
    floor = np.where(rng.random(count) < 0.5, 0, -math.inf)
    return _posed(rng, t, y, _columns(height, 1 / time, 0.1 * height), _columns(floor, 0, floor))


def _dose_response(x, dose, xp):
    return x[0] + x[1] / (1 + (dose / x[2]) ** x[3])


def dose_responses(rng, count):
    """Each has an untreated control, where the derivative of the power is 0 times infinity."""
    height, dose = _decades(rng, -3, 5, count), _decades(rng, -9, 2, count)
    t = dose[:, None] * np.concatenate([[0, 0], np.geomspace(0.01, 100, 14)])
    half = dose * _decades(rng, -1, 1, count)
    truth = _columns(height * rng.uniform(0, 0.2, count), height, half, rng.uniform(0.5, 2.5, count))
    y = _noisy(rng, _clean(_dose_response, truth, t), height)
    least, most = _columns(-math.inf, 0, 1e-4 * dose, 0.1), _columns(math.inf, math.inf, 1e4 * dose, 10)
    return _posed(rng, t, y, _columns(0.1 * height, height, dose, 1), least, most)


def _peak(x, t, xp):
    return x[0] * xp.exp(-(((t - x[1]) / x[2]) ** 2) / 2) + x[3]


def peaks(rng, count):
    height, width = _decades(rng, -6, 6, count), _decades(rng, -7, 3, count)
    t = width[:, None] * np.linspace(0, 8, 32)
    shape = width * rng.uniform(3, 5, count), width * rng.uniform(0.6, 1.6, count)
    truth = _columns(height, *shape, height * rng.uniform(-0.2, 0.2, count))
    y = _noisy(rng, _clean(_peak, truth, t), height)
    sizes = _columns(height, 4 * width, width, 0.1 * height)
    least, most = _columns(0, 0, 0.2 * width, -math.inf), _columns(math.inf, 8 * width, math.inf, math.inf)
    return _posed(rng, t, y, sizes, least, most)


def _two_pools(x, b, xp):
    return x[0] * (x[1] * xp.exp(-b * x[2]) + (1 - x[1]) * xp.exp(-b * x[3]))


def diffusion_signals(rng, count):
    """Le Bihan's intravoxel incoherent motion: a fast and a slow decay, which the data barely tells apart."""
    height, unit = _decades(rng, 0, 5, count), _decades(rng, 0, 6, count)
    t = unit[:, None] * np.array([0, 10, 20, 40, 80, 150, 300, 500, 800, 1000])
    rates = rng.uniform(0.008, 0.08, count) / unit, rng.uniform(5e-4, 2e-3, count) / unit
    truth = _columns(height, rng.uniform(0, 0.3, count), *rates)
    y = _noisy(rng, _clean(_two_pools, truth, t), height)
    least, most = _columns(0, 0, 0.003 / unit, 0), _columns(math.inf, 1, 0.5 / unit, 0.003 / unit)
    return _posed(rng, t, y, _columns(height, 0.1, 0.02 / unit, 0.001 / unit), least, most)


def _smile(x, k, xp):
    return x[0] + x[1] * (x[2] * (k - x[3]) + xp.sqrt((k - x[3]) ** 2 + x[4] ** 2))


def smiles(rng, count):
    """Gatheral's raw SVI curve of implied variance."""
    level = _decades(rng, -3, -1, count)
    t = np.tile(np.linspace(-0.6, 0.6, 21), (count, 1))
    shape = rng.uniform(-0.95, 0.3, count), rng.uniform(-0.1, 0.1, count), rng.uniform(0.03, 0.3, count)
    truth = _columns(level, level * rng.uniform(1, 5, count), *shape)
    y = _noisy(rng, _clean(_smile, truth, t), 0.3 * level)
    sizes = _columns(level, 3 * level, 0.5, 0.1, 0.1)
    least, most = np.array([0, 0, -0.999, -1, 1e-4]), np.array([math.inf, math.inf, 0.999, 1, 2])
    return _posed(rng, t, y, sizes, least, most, sizes * [1, 1, -1, 1, 1])


def _poisson(mean, counts, xp):
    return mean - counts * xp.log(mean)


def _fluorescence(x, t, counts, xp):
    return _poisson(x[0] * xp.exp(-t / x[1]) + x[2], counts, xp)


def photon_counts(rng, count):
    """A lifetime in any unit, over a background that is often at its bound."""
    height, time = _decades(rng, 0.5, 4, count), _decades(rng, -9, 1, count)
    t = time[:, None] * np.linspace(0, 6, 32)
    background = _decades(rng, -2, 1, count)
    present = rng.random(count) > ONLY_NOISE
    signal = (present * height)[:, None] * np.exp(-t / (time * rng.uniform(0.4, 2, count))[:, None])
    y = rng.poisson(signal + background[:, None]).astype(float)
    least = _columns(0, 0.02 * time, _decades(rng, -9, -4, count))
    return _posed(rng, t, y, _columns(height, time, 1), least, _columns(math.inf, 50 * time, math.inf))


def rates(rng, count):
    """Events in known exposures, from a constant rate and one that grows with time."""
    unit = _decades(rng, -6, 6, count)
    t = unit[:, None] * rng.uniform(0.5, 2, (count, 12))
    truth = _columns(_decades(rng, -1.5, 1.5, count), _decades(rng, -2, 1, count)) / unit[:, None]
    y = rng.poisson(t * (truth[:, :1] + truth[:, 1:] * np.linspace(0, 1, 12))).astype(float)
    least = _columns(_decades(rng, -10, -4, count) / unit, 0)
    return _posed(rng, t, y, _columns(1 / unit, 1 / unit), least)


def _events(x, exposure, counts, xp):
    time = xp.cumsum(xp.ones_like(exposure), 0) - 1
    return _poisson(exposure * (x[0] + x[1] * time / 11), counts, xp)


def _random_effects(mean, between, within, y, xp):
    return (xp.log(within + between) + (y - mean) ** 2 / (within + between)) / 2


def meta_analyses(rng, count, power):
    """A mean, and the spread between studies to that ``power``. Half have no spread."""
    unit = _decades(rng, -4, 4, count)
    within = unit[:, None] ** 2 * rng.uniform(0.03, 0.3, (count, 10))
    between = (rng.random(count) < 0.5) * (unit * rng.uniform(0, 0.8, count)) ** 2
    mean = unit * rng.uniform(-1, 1, count)
    y = mean[:, None] + np.sqrt(within + between[:, None]) * rng.standard_normal(within.shape)
    return _posed(rng, within, y, _columns(unit, (0.5 * unit) ** power), np.array([-math.inf, 0]))


def _curve(model, draw):
    return Family(lambda x, t, y, xp: model(x, t, xp) - y, draw)


FAMILIES = {
    "decays": _curve(_decay, decays),
    "dose responses": _curve(_dose_response, dose_responses),
    "peaks": _curve(_peak, peaks),
    "diffusion signals": _curve(_two_pools, diffusion_signals),
    "volatility smiles": _curve(_smile, smiles),
    "photon counts": Family(_fluorescence, photon_counts, squares=False),
    "rates": Family(_events, rates, squares=False),
    "variances": Family(
        lambda x, within, y, xp: _random_effects(x[0], x[1], within, y, xp),
        lambda rng, count: meta_analyses(rng, count, 2),
        squares=False,
    ),
    "deviations": Family(
        lambda x, within, y, xp: _random_effects(x[0], x[1] ** 2, within, y, xp),
        lambda rng, count: meta_analyses(rng, count, 1),
        squares=False,
    ),
}
