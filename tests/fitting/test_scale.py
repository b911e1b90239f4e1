"""The fast paths give the exact optimum."""

import numpy as np
import pytest
import torch
from scipy.special import expit
from sklearn import linear_model

import torchopt_ls as tls
from benchmarks import datasets
from torchopt_ls.losses.kernels import compiled

from ..support import as_array, assert_close, estimates, fitted, logistic_data, regression_data

ROWS = 100_000


@pytest.fixture(params=["compiled", "plain"])
def either_kernel(request, monkeypatch):
    if request.param == "plain":
        monkeypatch.setattr(compiled, "library", lambda dtype: None)


def newton_step_left(model, X, y):
    """How far an exact Newton step would still move any row's logit, and the loss."""
    Z, theta = np.column_stack([np.ones(len(y)), X - X.mean(axis=0)]), estimates(model).astype(float)
    p, ridge = expit(X @ theta[1:] + theta[0]), np.append(0, np.full(X.shape[1], model.l2))
    gradient = Z.T @ (p - y) + ridge * theta
    step = np.linalg.solve(Z.T * (p * (1 - p)) @ Z + np.diag(ridge), gradient)
    return np.abs(Z @ step)[(p > 1e-9) & (p < 1 - 1e-9)].max(), gradient @ step / 2


def awkward(kind):
    random = np.random.default_rng(1)
    X = random.standard_normal((ROWS, 6))
    if kind == "rare dummies":
        X[:, :3] = random.random((ROWS, 3)) < [1.5e-4, 1e-3, 1e-2]
    if kind == "heavy tails":
        X[:, :3] = np.column_stack(
            [random.standard_cauchy(ROWS), random.lognormal(0, 3, ROWS), random.pareto(0.7, ROWS)]
        )
    y = (
        random.random(ROWS) < expit(X @ [0.3, -0.2, 0.01, 1, 0, -1] - (8 if kind == "rare class" else 0))
    ) * 1.0
    if kind == "large offsets":
        X += [1e7, 0, -1e5, 3, 0, 1e3]
    order = np.argsort(y) if kind == "sorted" else slice(None)
    return X[order], y[order]


@pytest.mark.parametrize(
    "kind", ["plain", "rare dummies", "rare class", "heavy tails", "sorted", "large offsets"]
)
@pytest.mark.parametrize("l2", [0.0, 1.0])
def test_awkward_data_gives_the_exact_optimum(either_kernel, kind, l2, device):
    X, y = awkward(kind)
    model, state = tls.LogisticRegression(X, y, l2=l2).to(device), torch.get_rng_state()
    result = tls.fit(model)
    change, gap = newton_step_left(model, X, y)
    assert change < 1e-6
    assert gap < 1e-10
    assert result.evaluations <= (12 if kind in ("plain", "sorted", "rare class") else 60)
    assert torch.equal(state, torch.get_rng_state())


def test_the_loosest_default_tolerance_still_meets_the_benchmarks_accuracy(either_kernel, device):
    for kind in ("plain", "rare dummies", "heavy tails"):
        X, y = awkward(kind)
        change, gap = newton_step_left(fitted(tls.LogisticRegression(X, y), device, tolerance=1e-10), X, y)
        assert change < 1e-3
        assert gap / ROWS < 1e-9


def test_float32_and_mapped_data_are_not_copied(either_kernel, tmp_path, device):
    X, y = awkward("plain")
    np.save(tmp_path / "X.npy", X.astype("float32"))
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    model = tls.LogisticRegression(mapped, y, l2=1.0)
    assert model.X.data_ptr() == mapped.ctypes.data
    assert fitted(model, device).coef.dtype == torch.float32
    assert newton_step_left(model, mapped.astype(float), y)[0] < 1e-4


@pytest.mark.parametrize("shape", [(3000, 60), (20_000, 600), (500, 20_000)])
@pytest.mark.parametrize("source", ["scipy", "torch"])
@pytest.mark.filterwarnings("ignore:Sparse")
def test_sparse_fits_match_scikit_learn(either_kernel, shape, source, device):
    X, y = datasets.sparse_logistic(*shape, per_row=8)
    peer = linear_model.LogisticRegression(solver="newton-cg", tol=1e-12).fit(X, y)
    data = X if source == "scipy" else torch.sparse_csr_tensor(X.indptr, X.indices, X.data, X.shape)
    model = fitted(tls.LogisticRegression(data, y, l2=1.0), device)
    assert_close(model.coef, peer.coef_[0], 1e-6)
    assert_close(model.predict_proba(data), peer.predict_proba(X)[:, 1], 1e-6)


def test_more_columns_than_rows(device, monkeypatch):
    monkeypatch.delattr("torchopt_ls.design.matrix.Design.gram")
    X, y = logistic_data(60, 30_000)
    model = fitted(tls.LogisticRegression(X, y, l2=1e5), device)
    slopes = expit(X @ as_array(model.coef) + model.intercept.item()) - y
    assert_close(model.coef, -(X - X.mean(axis=0)).T @ slopes / 1e5, 1e-10)
    with pytest.raises(ValueError, match="covariance needs a 30,001 x 30,001"):
        model.covariance()


def test_a_large_multinomial_fit_is_confirmed_in_float64(device):
    X, y = datasets.classification("embedding", 4000, 128, 10)
    peer = linear_model.LogisticRegression(solver="newton-cg", tol=1e-10).fit(X, y)
    assert_close(
        fitted(tls.MultinomialRegression(X, y, l2=1.0), device, tolerance=1e-10).predict_proba(),
        peer.predict_proba(X),
        1e-4,
    )


@pytest.mark.parametrize("kind", ["plain", "weighted", "tied", "rare dummy", "ridge"])
def test_the_reduced_quantile_fit_equals_the_whole_one(kind, device, monkeypatch):
    X, y = regression_data(20_000)
    X[:, 0] = np.arange(20_000) % 4000 == 1 if kind == "rare dummy" else X[:, 0]
    X, y = (np.round((X - X.mean(axis=0)) / X.std(axis=0)), y.round()) if kind == "tied" else (X, y)
    settings = {
        "weights": np.arange(20_000) % 3 if kind == "weighted" else None,
        "l2": 5.0 * (kind == "ridge"),
    }
    reduced = tls.fit(tls.QuantileRegression(X, y, 0.8, **settings).to(device))
    monkeypatch.setattr("torchopt_ls.fitting.quantile.solver.LARGEST_SHARE", 0)
    whole = tls.fit(tls.QuantileRegression(X, y, 0.8, **settings).to(device))
    assert reduced.loss == pytest.approx(whole.loss, rel=1e-12)
    assert reduced.iterations < whole.iterations


def test_a_sampled_huber_fit_solves_its_equations(device):
    X, y = regression_data(ROWS)
    model = fitted(tls.HuberRegression(X, y), device)
    residuals, delta = y - as_array(model.predict()), model.delta.item()
    assert delta == pytest.approx(1.345 * np.median(np.abs(residuals)) / 0.6745, rel=1e-8)
    assert_close(np.clip(residuals, -delta, delta) @ (X / X.std(axis=0)) / ROWS, [0] * 4)
