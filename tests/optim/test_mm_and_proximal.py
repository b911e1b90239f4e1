import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchopt_ls as tls

from ..support import assert_close, estimates, fitted, leaf, logistic_data, regression_data, the_eight


def league(seed, l2):
    random = np.random.default_rng(seed)
    ring = np.arange(6)
    winners = np.append(random.integers(6, size=40), [ring, ring])
    losers = np.append((winners[:40] + random.integers(1, 6, size=40)) % 6, [(ring + 1) % 6] * 2)
    home = np.append(random.integers(-1, 2, size=40), [1] * 6 + [-1] * 6)
    return tls.BradleyTerry(winners, losers, random.random(52) + 0.1, l2, home)


def weights(seed):
    return np.random.default_rng(seed).integers(0, 4, 80)


MODELS = {
    "quantile": lambda seed, l2: tls.QuantileRegression(
        *regression_data(80, 3, seed), 0.3, weights(seed), l2
    ),
    "huber": lambda seed, l2: tls.HuberRegression(*regression_data(80, 3, seed), 0.4, weights(seed), l2),
    "logistic": lambda seed, l2: tls.LogisticRegression(*logistic_data(80, 3, seed), 2, weights(seed), l2),
    "ranking at once": league,
    "ranking by item": league,
}


def update_of(name, model):
    return model.mm_update(simultaneous=False) if name == "ranking by item" else model.mm_update()


@pytest.mark.parametrize("name", MODELS)
@given(seed=st.integers(0, 10**6), l2=st.sampled_from([0.0, 0.7]))
def test_no_update_raises_the_loss(name, seed, l2, device):
    model = MODELS[name](seed, l2).to(device)
    generator = torch.Generator().manual_seed(seed)
    for parameter in model.parameters():
        parameter.data.copy_(torch.randn(parameter.shape, generator=generator))
    update, losses = update_of(name, model), [model().item()]
    for _ in range(8):
        update()
        losses.append(model().item())
    assert np.diff(losses).max() <= 1e-12 * losses[0]
    assert losses[-1] < losses[0]


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("l2", [0.0, 0.7])
def test_mm_reaches_the_optimum_and_acceleration_shortens_the_way(name, l2, device):
    best, iterations = tls.fit(MODELS[name](1, l2).to(device)).loss, []
    for accelerate in (False, True):
        model = MODELS[name](1, l2).to(device)
        result = tls.MM(model.parameters(), update_of(name, model), accelerate).solve(model)
        assert result.loss == pytest.approx(best, rel=1e-7 if name == "quantile" else 1e-12)
        iterations.append(result.iterations)
    assert iterations[1] < iterations[0]


def test_mm_leaves_a_kink(device):
    model = tls.QuantileRegression(np.zeros((5, 0)), [1, 2, 3, 4, 5], 0.25).to(device)
    model.intercept.data.fill_(3)
    tls.fit(model, tls.MM)
    assert_close(model.intercept, 2, 1e-6)


@pytest.mark.parametrize("accelerate", [False, True])
def test_a_users_surrogate_needs_no_gradient(accelerate, device):
    corners = torch.tensor([[0.0, 0.0], [2.0, 0.0], [1.0, 3.0]], dtype=torch.float64, device=device)
    x = corners.new_tensor([0.3, 2.0])

    def weiszfeld():
        nearness = 1 / (corners - x).norm(dim=1)
        x.copy_(nearness @ corners / nearness.sum())

    tls.MM([x], weiszfeld, accelerate).solve(lambda: (corners - x).norm(dim=1).sum().item())
    assert_close(x, [1, 3**-0.5])  # the point that sees each side at 120 degrees


@pytest.mark.parametrize(("factor", "message"), [(1.5, "raised the loss"), (torch.nan, "NaN")])
def test_a_bad_surrogate_is_reported_and_undone(factor, message, device):
    x = leaf([2.0], device)
    with pytest.warns(tls.ConvergenceWarning, match=message):
        tls.MM([x], lambda: x.mul_(factor)).solve(lambda: x.dot(x))
    assert x.item() == 2


@pytest.mark.parametrize("accelerate", [False, True])
def test_proximal_gradient_soft_thresholds(accelerate, device):
    x, free = leaf([5.0, 5.0, 5.0], device), leaf([0.0], device)
    optimizer = tls.ProximalGradient(
        [{"params": [x]}, {"params": [free], "l1": 0}], l1=1.0, accelerate=accelerate
    )
    target, curvatures = x.new_tensor([3.0, -0.2, -2.0]), x.new_tensor([1.0, 4.0, 10.0])
    result = optimizer.solve(lambda: (curvatures * (x - target) ** 2).sum() / 2 + (free - 0.1).square().sum())
    assert_close(torch.cat([x, free]), [2, 0, -1.9, 0.1])
    assert x[1] == 0
    assert result.loss == pytest.approx(0.5 + 0.08 + 0.05 + 3.9)


@pytest.mark.parametrize(
    ("model", "data"), [(tls.LeastSquares, regression_data), (tls.LogisticRegression, logistic_data)]
)
def test_an_objective_brings_its_l1(model, data, device):
    X, y = data(200, 8)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    ours, reference = (
        fitted(model(X, y, l1=20.0, l2=0.5), device, optimizer=choice)
        for choice in (tls.ProximalGradient, None)
    )
    assert_close(estimates(ours), estimates(reference))
    assert torch.equal(ours.coef == 0, reference.coef == 0)
    assert 0 < ours.coef.count_nonzero() < 8


@the_eight
def test_a_smooth_method_points_to_proximal_gradient(method, device):
    with pytest.raises(ValueError, match="ProximalGradient"):
        tls.fit(tls.LeastSquares(*regression_data(), l1=1.0).to(device), method)
