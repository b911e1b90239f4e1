"""Quantile, Huber, lasso and Bradley-Terry fits beside their usual packages."""

import choix
import numpy as np
import statsmodels.api as sm
from sklearn.linear_model import HuberRegressor, Lasso

import torchopt_ls as tls

from . import datasets
from .classifiers import fitted
from .harness import Peer, race


def data(options):
    X, y = datasets.regression(*((2000, 10) if options.quick else (200_000, 50)))
    return X, y, f"{X.shape[0]:,} x {X.shape[1]}"


def split(params):
    return params[1:], params[0]


def quantile(options):
    X, y, size = data(options)

    def loss(solution):
        r = y - X @ solution[0] - solution[1]
        return np.mean(r * (0.9 - (r < 0)))

    def reweighted(tolerance):
        return split(sm.QuantReg(y, sm.add_constant(X)).fit(0.9, p_tol=tolerance).params)

    def ours():
        return fitted(tls.QuantileRegression(X, y, 0.9), options.device)

    race(f"Quantile 0.9, {size}", ours, [Peer("statsmodels QuantReg", reweighted)], loss)


def huber(options):
    """The packages estimate the scale differently, so each is raced on its own problem."""
    X, y, size = data(options)

    def loss_at(delta):
        def loss(solution):
            r = np.abs(y - X @ solution[0] - solution[1])
            return np.mean(np.where(r < delta, r * r / 2, delta * (r - delta / 2)))

        return loss

    def rlm(tolerance):
        return split(sm.RLM(y, sm.add_constant(X)).fit(tol=tolerance, conv="coefs").params)

    def regressor(tolerance):
        model = HuberRegressor(epsilon=1.345, alpha=0, tol=tolerance, max_iter=1000).fit(X, y)
        return model.coef_, model.intercept_, 1.345 * model.scale_

    def ours(delta):
        return lambda: fitted(tls.HuberRegression(X, y, delta), options.device)

    model = tls.HuberRegression(X, y)
    tls.fit(model)
    peer = Peer("statsmodels RLM", rlm, 0.1)
    race(f"Huber, scale from the median, {size}", ours("auto"), [peer], loss_at(model.delta.item()))
    delta = regressor(1e-8)[2]
    peer = Peer("scikit-learn HuberRegressor", regressor, 1e3)
    race(f"Huber, at scikit-learn's scale, {size}", ours(delta), [peer], loss_at(delta))


def lasso(options):
    X, y, size = data(options)

    def loss(solution):
        return np.mean((y - X @ solution[0] - solution[1]) ** 2) / 2 + 0.05 * np.abs(solution[0]).sum()

    def peer(precompute):
        def fit(tolerance):
            model = Lasso(0.05, precompute=precompute, tol=tolerance).fit(X, y)
            return model.coef_, model.intercept_

        return Peer(f"scikit-learn Lasso(precompute={precompute})", fit, 0.1)

    def ours():
        return fitted(tls.LeastSquares(X, y, l1=0.05 * len(y)), options.device)

    race(f"Lasso, {size}", ours, [peer(False), peer(True)], loss)


def bradley_terry(options):
    import evalica

    items, count = (30, 3000) if options.quick else (1000, 10**6)
    winners, losers = datasets.games(items, count)
    pairs, outcomes = list(zip(winners.tolist(), losers.tolist(), strict=True)), [evalica.Winner.X] * count
    lists = winners.tolist(), losers.tolist()

    def ours():
        model = tls.BradleyTerry(winners, losers).to(options.device)
        tls.fit(model)
        return model.log_strength.cpu().numpy()

    def by_evalica(tolerance):
        return np.log(
            evalica.bradley_terry(*lists, outcomes, tolerance=tolerance, limit=1000)
            .scores.sort_index()
            .to_numpy()
        )

    peers = [
        Peer("evalica", by_evalica, 0.1),
        Peer("choix", lambda tolerance: choix.ilsr_pairwise(items, pairs, tol=tolerance), 0.1),
    ]
    title = f"Bradley-Terry, {items:,} items, {count:,} games"
    race(title, ours, peers, lambda s: np.mean(np.logaddexp(0, s[losers] - s[winners])))
