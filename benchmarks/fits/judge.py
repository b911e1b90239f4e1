"""What can still be gained near an answer, found in float64 by NumPy and SciPy alone."""

import warnings

import numpy as np
import scipy.optimize

# Nearby is within this share of an unknown's value and its usual size together.
NEARBY = 0.25
# A gain is much if it passes this share of the loss, and nothing if it is under the second.
MUCH = {"float64": 1e-6, "float32": 1e-3}
NOTHING = {"float64": 1e-10, "float32": 1e-6}
LENGTHS = 0.5 ** np.arange(50)


class Fit:
    """One problem. Its methods take points along the last dimension of ``x``."""

    def __init__(self, family, problem):
        self.family, self.problem = family, problem

    def terms(self, x):
        return self.family.terms(np.moveaxis(x, -1, 0)[..., None], self.problem.t, self.problem.y, np)

    def loss(self, x):
        terms = self.terms(x)
        return (terms**2).sum(axis=-1) / 2 if self.family.squares else terms.sum(axis=-1)

    def jacobian(self, x):
        """By a complex step, which has no cancellation."""
        steps = 1e-30 * self.problem.sizes
        return self.terms(x + 1j * np.diag(steps)).imag.T / steps

    def gradient(self, x):
        jacobian = self.jacobian(x)
        return self.terms(x) @ jacobian if self.family.squares else jacobian.sum(axis=0)

    def magnitude(self, x):
        """Of the loss: a likelihood's terms may cancel, and it is not read to less than 1."""
        return self.loss(x) if self.family.squares else 1 + np.abs(self.terms(x)).sum()

    def restart(self, x, lower, upper, **settings):
        """SciPy's answer from ``x``, in the unknowns' own units."""
        units = self.problem.sizes + np.abs(x)
        size = self.magnitude(x) or 1.0
        if self.family.squares:
            found = scipy.optimize.least_squares(
                lambda z: self.terms(z * units) / size**0.5,
                x / units,
                lambda z: self.jacobian(z * units) * units / size**0.5,
                (lower / units, upper / units),
                **settings,
            )
        else:
            found = scipy.optimize.minimize(
                lambda z: (self.loss(z * units) / size, self.gradient(z * units) * units / size),
                x / units,
                jac=True,
                method="L-BFGS-B",
                bounds=scipy.optimize.Bounds(lower / units, upper / units),
                options=settings,
            )
        return (found.x * units).clip(lower, upper)


def gain_nearby(family, problem, x):
    """As a share of the loss: the most that a restart, or a move along the projected gradient, gains."""
    fit = Fit(family, problem)
    reach = NEARBY * (problem.sizes + np.abs(x))
    lower, upper = np.maximum(problem.lower, x - reach), np.minimum(problem.upper, x + reach)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if not np.isfinite(fit.loss(x)):
            return np.inf
        slopes = fit.gradient(x) * reach
        # The width of a peak of height 0 has no effect. Any value of it is the same answer, so it stays.
        ends = fit.terms(np.vstack([np.where(np.eye(len(x)), side, x) for side in (lower, upper)]))
        idle = np.isclose(ends, fit.terms(x), 1e-14, 0).all(axis=1).reshape(2, -1).all(axis=0)
        lower, upper = np.where(idle, x - 1e-9 * reach, lower), np.where(idle, x + 1e-9 * reach, upper)
        # Each unknown alone too: at a saddle on a bound its slope is 0, and the way in is still down.
        alone = np.diag(np.where((slopes > 0) | (x == upper), -reach, reach))
        directions = np.vstack([-reach * slopes / np.abs(slopes).max(), alone])
        paths = (x + LENGTHS[:, None, None] * directions).clip(lower, upper)
        least = np.nanmin([_first_minimum(fit.loss(path), fit, x) for path in paths.swapaxes(0, 1)])
        limit = {"max_nfev": 200, "xtol": 1e-14} if family.squares else {"maxfun": 200}
        if np.isfinite(slopes).all():
            least = np.fmin(least, fit.loss(fit.restart(x, lower, upper, ftol=1e-14, gtol=1e-12, **limit)))
        return max(fit.loss(x) - least, 0) / (fit.magnitude(x) or 1.0)


def _first_minimum(losses, fit, x):
    """The least loss that a walk outwards meets before it must climb."""
    losses = np.concatenate([[fit.loss(x)], losses[::-1]])
    climbs = ~(losses <= np.minimum.accumulate(losses) + 1e-12 * fit.magnitude(x))
    return losses[: climbs.argmax() if climbs.any() else None].min(initial=losses[0])
