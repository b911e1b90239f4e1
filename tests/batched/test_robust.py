"""Robust losses at every door, against SciPy, statsmodels and simulation."""

import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
import torch

import torchopt_ls as tls

from ..support import assert_close, leaf

every_loss = pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy", "arctan"])
T = torch.linspace(0, 4, 60, dtype=torch.float64)
TRUTH, START = torch.tensor([2.5, 1.3, 0.5], dtype=torch.float64), [2.0, 1.0, 0.4]


def decay(b, y):
    return b[0] * torch.exp(-b[1] * T.to(b)) + b[2] - y


def curves(count):
    """A tenth of the points have twenty times the noise."""
    generator = torch.Generator().manual_seed(0)
    noise = 0.05 * torch.randn(count, len(T), generator=generator, dtype=torch.float64)
    return decay(TRUTH, 0) + noise * torch.where(torch.rand(noise.shape, generator=generator) < 0.1, 20, 1)


def by_scipy(y, loss, weights=1.0):
    def residuals(b):
        return (weights**0.5 * decay(torch.from_numpy(b), y)).numpy()

    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    return scipy.optimize.least_squares(residuals, START, "3-point", loss=loss, f_scale=0.15, **tight)


@every_loss
@pytest.mark.parametrize("method", [tls.LevenbergMarquardt, tls.GaussNewton])
@pytest.mark.parametrize("solver", ["dense", "cg"])
def test_an_optimiser_reaches_scipys_minimum(loss, method, solver, device):
    (y,), b = curves(1), leaf(START, device)
    result = method([b], loss=loss, f_scale=0.15, solver=solver).solve(lambda: decay(b, y.to(b)))
    peer = by_scipy(y, loss)
    assert result.loss == pytest.approx(peer.cost, rel=1e-12)
    assert_close(b, peer.x, 1e-6)


@every_loss
@pytest.mark.parametrize("method", [None, "bfgs", "newton"])
def test_a_weighted_batch_reaches_scipys_minimum(loss, method, device):
    y, weights, start = curves(4), torch.arange(60.0).double()[None] % 3, leaf([START], device).detach()
    settings = {"loss": loss, "f_scale": 0.15, "method": method}
    fits = tls.least_squares(
        decay, start, (y.to(start),), batch_dims=1, weights=weights.to(start), **settings
    )
    alone = tls.least_squares(decay, start[0], (y[0].to(start),), weights=weights[0].to(start), **settings)
    assert_close(fits.loss, [by_scipy(row, loss, weights[0]).cost for row in y], 0, relative=1e-10)
    assert_close(alone.x, fits.x[0], 1e-6)
    assert_close(alone.standard_errors(), fits.standard_errors()[0], 0, relative=1e-4)


@every_loss
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_intervals_cover_the_truth(loss, dtype, device):
    y = curves(1000).to(device, dtype)
    start = y.new_tensor([START])
    fits = tls.least_squares(decay, start, (y,), batch_dims=1, loss=loss, f_scale=0.15)
    covered = (fits.x - TRUTH.to(y)).abs() < 2 * fits.standard_errors()
    assert 0.91 < covered.double().mean() < 0.975


def test_standard_errors_match_statsmodels():
    (y,), X = curves(1), torch.vander(T, 3)
    peer = sm.RLM(y.numpy(), X.numpy(), sm.robust.norms.HuberT()).fit(tol=1e-14, maxiter=500)
    settings, b = {"loss": "huber", "f_scale": 1.345 * peer.scale}, leaf([0.0] * 3, "cpu")
    optimizer = tls.LevenbergMarquardt([b], **settings)
    optimizer.solve(lambda: X @ b - y)
    assert_close(optimizer.standard_errors(lambda: X @ b - y), peer.bse, 0, relative=1e-6)
    solution = tls.least_squares(lambda b: X @ b[0] - y, torch.zeros(1, 3).double(), **settings)
    assert_close(solution.standard_errors(), peer.bse[None], 0, relative=1e-6)


@every_loss
def test_implicit_gradients_match_differences_of_scipys_answer(loss):
    y, change = curves(1).requires_grad_(), 1e-5 * T.cos()
    start = torch.tensor([START], dtype=torch.float64)
    fits = tls.least_squares(decay, start, (y,), batch_dims=1, loss=loss, f_scale=0.15, differentiable=True)
    fits.x[0, 1].backward()
    above, below = (by_scipy(y[0].detach() + sign * change, loss).x[1] for sign in (1, -1))
    assert y.grad[0].dot(change).item() == pytest.approx((above - below) / 2, rel=5e-3)


@every_loss
def test_an_exact_fit(loss, device):
    b = leaf(START, device)
    tls.LevenbergMarquardt([b], loss=loss).solve(lambda: decay(b, decay(TRUTH, 0).to(b)))
    assert_close(b, TRUTH, 1e-10)


@pytest.mark.parametrize("settings", [{"loss": "l1"}, {"f_scale": 0}, {"f_scale": np.nan}], ids=str)
def test_a_bad_setting_is_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        tls.GaussNewton([leaf(START, "cpu")], **settings)
    with pytest.raises(ValueError, match=next(iter(settings))):
        tls.least_squares(decay, TRUTH, (T,), **settings)
