"""A float64 solver in NumPy and SciPy, which shares no code with the library. It goes on from a fit."""

import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.special import expit, log_softmax, softmax


class Judge:
    """It works on centred and scaled columns ``Z``, with a table that has a column for each output."""

    def __init__(self, draw, delta=None):
        settings, self.family, self.delta = draw.settings, draw.family, delta
        X = (draw.X.toarray() if scipy.sparse.issparse(draw.X) else draw.X).astype(float)
        weights = np.ones(len(X)) if settings["weights"] is None else settings["weights"]
        kept = weights > 0
        X, self.y, self.weights = X[kept], draw.y[kept, None], weights[kept, None]
        self.offset = settings.get("offset", np.zeros(len(kept)))[kept, None]
        self.quantile, self.intercept = settings.get("quantile"), settings["intercept"]
        if self.family == "multinomial":
            self.y = np.eye(int(draw.y.max()) + 1)[draw.y[kept].astype(int)]

        mean = X[0] + np.average(X - X[0], axis=0, weights=weights[kept])
        deviations = np.average((X - mean) ** 2, axis=0, weights=weights[kept]) ** 0.5
        if self.intercept:  # as the manual says, a column that varies only by its rounding is constant
            X = np.where(deviations > 4 * np.finfo(draw.X.dtype).eps * abs(mean), X, mean)
        self.center = mean * self.intercept
        self.units = np.abs(X - self.center).max(axis=0)
        self.units[self.units == 0] = 1
        self.Z = np.column_stack([(X - self.center) / self.units, np.full(len(X), float(self.intercept))])
        scales = np.append((deviations if settings.get("standardize") else 1) / self.units, 0)[:, None]
        self.l1, self.l2 = settings.get("l1", 0) * scales, settings.get("l2", 0) * scales**2

    def table(self, coef, intercept):
        coef = np.atleast_2d(coef).astype(float)
        return np.column_stack([coef * self.units, intercept + coef @ self.center]).T

    def rows(self, eta):
        """Each one's loss, slope and curvature."""
        y, error = self.y, eta - self.y
        match self.family:
            case "logistic":
                sign = 1 - 2 * y
                return np.logaddexp(0, sign * eta), sign * expit(sign * eta), expit(eta) * expit(-eta)
            case "multinomial":
                shares = softmax(eta, axis=1)
                rivals = (shares * (1 - y)).sum(axis=1, keepdims=True)
                own = np.where(rivals < 0.1, np.log1p(-rivals.clip(max=0.1)), log_softmax(eta, axis=1))
                return -y * own, np.where(y, -rivals, shares), shares
            case "poisson":
                excess = eta - np.log(np.where(y > 0, y, 1))
                return (
                    np.where(y > 0, y * (np.expm1(excess) - excess), np.exp(eta)),
                    np.exp(eta) - y,
                    np.exp(eta),
                )
            case "sigmoid":
                slope, error = expit(eta) * expit(-eta), np.where(y, -expit(-eta), expit(eta))
                return error**2 / 2, error * slope, slope**2 + np.abs(error) * slope
            case "quantile":
                return error * ((error > 0) - self.quantile), None, None
        clipped = error if self.delta is None else error.clip(-self.delta, self.delta)
        return clipped * (error - clipped / 2), clipped, np.where(clipped == error, 1, 1e-6 * clipped / error)

    def loss(self, table):
        data = (self.weights * self.rows(self.Z @ table + self.offset)[0]).sum()
        return data + (self.l1 * np.abs(table) + self.l2 / 2 * table**2).sum()

    def rounding(self, table, eps):
        """What a few roundings of each term of the linear predictors add to the loss."""
        slopes = table[:-1] / self.units[:, None]
        terms = np.abs(self.Z[:, :-1] * self.units + self.center) @ np.abs(slopes) + np.abs(self.offset)
        errors = 4 * eps * (terms + np.abs(table[-1] - self.center @ slopes))
        eta = self.Z @ table + self.offset
        ends = sum(self.rows(eta + side * errors)[0] for side in (-1, 1))
        return (self.weights * np.abs(ends - 2 * self.rows(eta)[0])).sum()

    def least_loss(self, table, steps=30):
        """By damped Newton steps that keep each coefficient's sign, for as long as they gain."""
        if self.family == "quantile":
            return min(self.loss(table), self.loss(self._by_linear_programme()))
        loss = self.loss(table)
        for _ in range(steps):
            trial = min(self._trials(table), key=lambda each: np.nan_to_num(self.loss(each), nan=np.inf))
            if not self.loss(trial) < loss * (1 - 1e-10):
                break
            table, loss = trial, self.loss(trial)
        return loss

    def is_separated(self):
        """Whether a linear programme finds a direction that improves some rows, and harms none."""
        if self.family == "multinomial":
            rows, rivals = np.nonzero(1 - self.y)
            contrasts = self.y[rows] - np.eye(self.y.shape[1])[rivals]
            gains = (self.Z[rows, :, None] * contrasts[:, None]).reshape(len(rows), -1)
        else:
            gains = self.Z * np.where(self.y > 0, 1, -1)
        pinned = self.y[:, 0] > 0 if self.family == "poisson" else np.zeros(len(gains), bool)
        left, values, _ = np.linalg.svd(gains, full_matrices=False)
        basis = left[:, values > 1e-13 * values[0]] * len(gains) ** 0.5
        if not basis.size:
            return False
        equal, unequal = basis[pinned], -basis[~pinned]
        found = scipy.optimize.linprog(
            unequal.sum(axis=0), unequal, 0 * unequal[:, 0], equal, 0 * equal[:, 0], bounds=(-1, 1)
        )
        return bool(found.success and found.fun < -1e-3)

    def _trials(self, table):
        _, slopes, curvatures = self.rows(self.Z @ table + self.offset)
        gradient = self.Z.T @ (self.weights * slopes) + self.l2 * table
        gradient += np.where(table != 0, self.l1 * np.sign(table), -gradient.clip(-self.l1, self.l1))
        hessian = self._hessian(curvatures) + np.diag((self.l2 + 0 * table).ravel())
        free = ((table != 0) | (gradient != 0)).ravel() & (hessian.diagonal() > 0)
        units = hessian.diagonal()[free] ** -0.5
        values, vectors = np.linalg.eigh(hessian[free][:, free] * units * units[:, None])
        signs = np.sign(np.where(table != 0, table, -gradient))
        for damping in (1e-14, 1e-9, 1e-4, 1):
            step = np.zeros(table.size)
            step[free] = -units * (
                vectors @ (vectors.T @ (units * gradient.ravel()[free]) / (abs(values) + damping))
            )
            for length in (1, 0.3, 0.03, 1e-3):
                trial = table + length * step.reshape(table.shape)
                yield np.where((self.l1 > 0) & (trial * signs < 0), 0, trial)

    def _hessian(self, curvatures):
        if self.family != "multinomial":
            return self.Z.T @ (self.weights * curvatures * self.Z)
        between = curvatures[:, :, None] * curvatures[:, None] * (np.eye(self.y.shape[1]) - 1)
        between -= np.eye(self.y.shape[1]) * between.sum(axis=2, keepdims=True)
        left = self.Z[:, :, None, None] * (self.weights[:, :, None] * between)[:, None]
        size = self.Z.shape[1] * self.y.shape[1]
        return np.tensordot(left, self.Z, (0, 0)).transpose(0, 1, 3, 2).reshape(size, size)

    def _by_linear_programme(self):
        """The coefficients are the multipliers of the dual problem."""
        y, weights = (self.y - self.offset)[:, 0], self.weights[:, 0] / self.weights.mean()
        unit = np.median(np.abs(y - np.median(y))) or 1.0
        bounds = weights[:, None] * [self.quantile - 1, self.quantile]
        found = scipy.optimize.linprog(-y / unit, A_eq=self.Z.T, b_eq=0 * self.Z[0], bounds=bounds)
        return -unit * found.eqlin.marginals[:, None] if found.success else 0 * self.Z[:1].T
