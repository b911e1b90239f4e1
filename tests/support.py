import pickle
from functools import partial

import numpy as np
import pytest
import torch
from scipy.special import expit
from sklearn.datasets import load_breast_cancer

import torchopt_ls as tls
from torchopt_ls.cli.comparison import METHODS as COMPARED

EIGHT = {method.__name__: method for method in COMPARED}
METHODS = {
    **EIGHT,
    "GradientDescent": tls.GradientDescent,
    "ProximalGradient": tls.ProximalGradient,
    "ssbfgs": partial(tls.BFGS, update="ssbfgs"),
    "ssbroyden": partial(tls.BFGS, update="ssbroyden"),
    "SR1-search": partial(tls.SR1, line_search=tls.StrongWolfe()),
    "Newton-cg": partial(tls.DampedNewton, solver="cg"),
    "LBFGS-bounds": partial(tls.LBFGS, bounds=(-1e40, 1e40)),
}
SEARCHES = [tls.Backtracking(), tls.Interpolating(), tls.StrongWolfe(), tls.WeakWolfe(), tls.Exact()]

every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
the_eight = pytest.mark.parametrize("method", EIGHT.values(), ids=EIGHT)
every_search = pytest.mark.parametrize("search", SEARCHES, ids=lambda search: type(search).__name__)
needs_fp32_precision = pytest.mark.skipif(
    torch.__version__ < "2.9", reason="fp32_precision came in torch 2.9"
)
may_not_converge = pytest.mark.filterwarnings("ignore::torchopt_ls.ConvergenceWarning")


def leaf(values, device, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, device=device, requires_grad=True)


def closure_for(optimizer, loss):
    """The usual closure."""

    def closure():
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value

    return closure


def minimise(method, loss, start, device, dtype=torch.float64, **limits):
    x = leaf(start, device, dtype)
    optimizer = method([x])
    return x, optimizer.solve(closure_for(optimizer, lambda: loss(x).sum()), **limits)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def as_array(values):
    return values.detach().cpu().numpy() if isinstance(values, torch.Tensor) else np.asarray(values)


def assert_close(actual, expected, tolerance=1e-8, relative=0.0):
    np.testing.assert_allclose(as_array(actual), as_array(expected), atol=tolerance, rtol=relative)


def estimates(model):
    """The intercept, then the coefficients, as statsmodels orders them."""
    return np.append(as_array(model.intercept), as_array(model.coef))


def fitted(model, device, **options):
    result = tls.fit(model.to(device), **options)
    assert result.converged
    rounding = 1e-9 if model().dtype == torch.float64 else 1e-5
    assert result.loss == pytest.approx(model().item(), rel=rounding, abs=rounding)
    return model


def wdbc(columns=10):
    data = load_breast_cancer()
    X = data.data[:, :columns]
    return (X - X.mean(axis=0)) / X.std(axis=0, ddof=1), 1.0 - data.target


def unscaled(rows=300, columns=4, seed=0):
    """Columns of very different sizes and offsets, a linear predictor, and a generator."""
    random = np.random.default_rng(seed)
    Z = random.standard_normal((rows, columns))
    X = (Z + 3 * random.standard_normal(columns)) * np.logspace(-2, 3, columns)
    return X, Z @ random.normal(0, 1.5 / columns**0.5, columns) - 0.5, random


def logistic_data(rows=300, columns=4, seed=0):
    X, eta, random = unscaled(rows, columns, seed)
    return X, (random.random(rows) < expit(eta)).astype(float)


def regression_data(rows=300, columns=4, seed=0):
    X, eta, random = unscaled(rows, columns, seed)
    return X, eta + 0.5 * random.standard_t(3, rows)


def convex_problem(seed, device, size=5):
    """A smooth, strictly convex loss that is not quadratic."""
    generator = torch.Generator().manual_seed(seed)
    A, b = (
        torch.randn(shape, generator=generator, dtype=torch.float64).to(device)
        for shape in ((2 * size, size), 2 * size)
    )
    return lambda x: (
        torch.nn.functional.softplus(A @ x + b, threshold=50).sum() + 0.05 * (x - 1).square().sum()
    )


def path_of(optimizer, x, closure, iterations):
    """The start and each iterate."""
    path = [x.detach().clone()]
    optimizer.callbacks.append(lambda record: path.append(x.detach().clone()))
    optimizer.param_groups[0]["max_iter"] = iterations
    optimizer.step(closure)
    optimizer.callbacks.pop()
    return torch.stack(path)


def gradient_of(loss, x):
    return torch.func.grad(loss)(x.detach())


def unpickled(stored):
    if b"numpy._core" in stored and np.lib.NumpyVersion(np.__version__) < "1.26.1":
        pytest.skip("NumPy reads the pickles of NumPy 2 from 1.26.1 on")
    return pickle.loads(stored)
