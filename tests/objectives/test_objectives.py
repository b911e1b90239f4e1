"""What all objectives share: derivatives, weights, input checks, and the criteria."""

import math
from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from torch.autograd import gradcheck, gradgradcheck

import torchopt_ls as tls

from ..stored import OBJECTIVES
from ..support import assert_close, fitted, leaf

random = np.random.default_rng(0)
X, Y, COPIES = random.standard_normal((24, 3)), np.arange(24) % 2, random.integers(0, 4, 24)
REGRESSIONS = {
    "logistic": partial(tls.LogisticRegression, l2=0.3),
    "sparse": lambda X, y, **more: tls.LogisticRegression(scipy.sparse.csr_matrix(X), y, **more),
    "no intercept": partial(tls.LogisticRegression, intercept=False),
    "multinomial": partial(tls.MultinomialRegression, l2=0.3),
    "ridge": partial(tls.LeastSquares, l2=0.3),
    "sigmoid": partial(tls.SigmoidLeastSquares, l2=0.3),
    "huber": partial(tls.HuberRegression, delta=0.4),
}


def smooth(name):
    return OBJECTIVES[name]() if name in OBJECTIVES else REGRESSIONS[name](X, Y, weights=COPIES)


@pytest.mark.parametrize("name", [*REGRESSIONS, "BradleyTerry"])
@pytest.mark.parametrize("spread", [0.0, 0.5])
def test_analytic_derivatives(name, spread, device):
    model = smooth(name).to(device)
    torch.manual_seed(0)
    names, values = zip(
        *(
            (key, value.data.add_(spread * torch.randn_like(value)).clone().requires_grad_())
            for key, value in model.named_parameters()
        ),
        strict=True,
    )

    def loss(*parameters):
        return torch.func.functional_call(model, dict(zip(names, parameters, strict=True)), ())

    assert gradcheck(loss, values)
    assert gradgradcheck(loss, values)
    if name != "BradleyTerry":
        blocks = torch.autograd.functional.hessian(loss, values)
        rows = [
            torch.cat([block.reshape(value.numel(), -1) for block in row], dim=1)
            for row, value in zip(blocks, values, strict=True)
        ]
        assert_close(model.hessian(), torch.cat(rows), 1e-12)
        assert_close(
            model.hessian_operator()(model.theta().detach() + 1), torch.cat(rows) @ (model.theta() + 1), 1e-12
        )


@pytest.mark.parametrize("name", [*REGRESSIONS, "BradleyTerry"])
@pytest.mark.parametrize("method", [tls.LBFGS, tls.DampedNewton, tls.HeavyBall])
def test_general_optimisers_agree_with_fit(name, method, device):
    assert tls.fit(smooth(name).to(device), method).loss == pytest.approx(
        tls.fit(smooth(name).to(device)).loss, rel=1e-12
    )


@pytest.mark.parametrize(
    "make",
    [
        *REGRESSIONS.values(),
        tls.HuberRegression,
        partial(tls.QuantileRegression, quantile=0.37),
        partial(tls.LeastSquares, l1=2.0),
    ],
)
def test_a_weight_equals_copies(make, device):
    y = (
        Y + X[:, 0] ** 2
        if getattr(make, "func", make) in (tls.HuberRegression, tls.QuantileRegression)
        else Y
    )
    weighted, copied = make(X, y, weights=COPIES), make(X.repeat(COPIES, axis=0), y.repeat(COPIES))
    assert_close(fitted(weighted, device).theta(), fitted(copied, device).theta(), 1e-7)


@pytest.mark.parametrize("name", OBJECTIVES)
def test_a_callback_sees_and_stops_a_fit(name, device):
    model, seen = OBJECTIVES[name]().to(device), []
    with pytest.warns(tls.ConvergenceWarning, match="STOPPED"):
        result = tls.fit(
            model, callbacks=[lambda record: seen.append((record.loss, model().item())), lambda record: True]
        )
    assert (result.iterations, len(seen)) == (1, 1)
    assert result.loss == seen[0][0] == pytest.approx(seen[0][1])


def test_data_is_shared_and_integers_become_float64():
    single = torch.tensor(X, dtype=torch.float32)
    assert tls.LeastSquares(single, Y).X.data_ptr() == single.data_ptr()
    assert tls.LeastSquares(X, Y).X.data_ptr() == X.ctypes.data
    mixed = pd.DataFrame({"a": [1, 2], "b": [True, False], "c": pd.array([1, 2], "Int64")})
    for data in ([[1, 2], [3, 4]], torch.ones(2, 2, dtype=torch.long), mixed, X[1::-1]):
        assert tls.LeastSquares(data, [1, 2]).coef.dtype == torch.float64


def test_columns_whose_squares_overflow_are_refused(device):
    with pytest.raises(ValueError, match="X has values so large"):
        tls.fit(tls.LogisticRegression(1e200 * X, Y).to(device))


GOOD = {"X": [[0.0, 1.0], [1.0, 0.0], [2.0, 2.0]], "y": [0, 1, 1]}


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"X": [[0, 1], [1, 0], [2, math.nan]]}, "X is NaN or infinite at row 2, column 1"),
        (
            {"X": scipy.sparse.csr_matrix([[0, 1], [math.inf, 0], [2, 2]])},
            "X is NaN or infinite at row 1, column 0",
        ),
        (
            {"X": pd.DataFrame({"age": [1, 2, 3], "town": ["a", "b", "c"]})},
            "X must hold numbers.*column 'town'",
        ),
        (
            {"X": pd.DataFrame({"age": [1, 2, 3], "n": pd.array([1, None, 3], "Int64")})},
            "X .*row 1, column 'n'",
        ),
        ({"X": [[0, 1], [1, "x"], [2, 2]]}, "X must hold numbers.*row 1, column 1"),
        ({"X": [[0, 1], [1], [2, 2]]}, "X has rows of unequal length.*row 1"),
        ({"X": np.zeros((0, 2)), "y": []}, "X has no rows"),
        ({"X": np.zeros((3, 2, 2))}, "X must be a matrix"),
        ({"y": [0, 1]}, "y has length 2, but there are 3 rows"),
        ({"y": [0, math.nan, 1]}, "y is NaN or infinite at row 1"),
        ({"y": ["a", "b", None]}, "y is missing at row 2"),
        ({"y": [0, 1, 2]}, "y must have two classes.*row 2"),
        ({"y": [0, 3, 1], "trials": [2, 2, 2]}, "y has more successes than trials at row 1"),
        ({"weights": [1, 1, -1]}, "weights is negative at row 2"),
        ({"weights": [0, 0, 0]}, "weights is zero in every row"),
        ({"l2": -1}, "l2 must be at least 0"),
    ],
)
def test_bad_data_is_named(bad, message):
    with pytest.raises(ValueError, match=message):
        tls.LogisticRegression(**{**GOOD, **bad})


@pytest.mark.parametrize(
    ("model", "bad", "name"),
    [
        (tls.QuantileRegression, {"quantile": 0}, "quantile"),
        (tls.QuantileRegression, {"quantile": 1}, "quantile"),
        (tls.QuantileRegression, {"l1": 1}, "l1 is not supported"),
        (tls.QuantileRegression, {"X": scipy.sparse.eye(3)}, "sparse X is not supported"),
        (tls.MultinomialRegression, {"y": [0, 0.5, 1]}, "y must hold class labels"),
        (tls.SigmoidLeastSquares, {"l1": 1}, "l1 is not supported"),
        (tls.HuberRegression, {"delta": 0}, "delta"),
        (tls.HuberRegression, {"delta": "mad"}, "delta"),
    ],
)
def test_what_is_not_supported_is_refused(model, bad, name):
    with pytest.raises(ValueError, match=name):
        model(**{**GOOD, **bad})


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_extreme_logits(dtype, device):
    logits = leaf([0.0, 1000.0, -1000.0], device, dtype)
    losses = tls.BinomialLoss("none")(logits, torch.zeros(3, 1, device=device))
    (slopes,) = torch.autograd.grad(losses.sum(), logits, create_graph=True)
    (curvatures,) = torch.autograd.grad(slopes.sum(), logits)
    assert_close(
        torch.stack([losses, slopes, curvatures]), [[math.log(2), 1000, 0], [0.5, 1, 0], [0.25, 0, 0]], 1e-7
    )


@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
def test_criteria_against_torch(reduction, device):
    a, b, labels = leaf(X[:, 0], device), leaf(X[:, 1], device), torch.tensor(Y * 1.0, device=device)
    entropy = partial(torch.nn.functional.binary_cross_entropy_with_logits, reduction=reduction)
    assert_close(tls.BinomialLoss(reduction)(a, labels), entropy(a, labels))
    assert_close(tls.BinomialLoss(reduction)(a, labels, trials=4), 4 * entropy(a, labels / 4))
    assert_close(tls.BradleyTerryLoss(reduction)(a, b), entropy(a - b, torch.ones_like(a)))
    assert_close(
        tls.QuantileLoss(0.5, reduction)(a[:, None], b).squeeze(),
        torch.nn.functional.l1_loss(a, b, reduction=reduction) / 2,
    )
    assert gradgradcheck(lambda a: tls.BinomialLoss(reduction)(a, labels, 3, labels + 1), [a])


def test_criteria_weights_and_shapes(device):
    zeros, target = torch.zeros(2, device=device), torch.tensor([1.0, -2.0], device=device)
    assert_close(tls.QuantileLoss(0.9)(zeros, target, [3, 1]), (3 * 0.9 + 0.2) / 4, 1e-7)
    with pytest.raises(ValueError, match="target has shape"):
        tls.BinomialLoss()(zeros, torch.zeros(3))


@pytest.mark.parametrize("weights", [None, [2.0, 0.0, 3.0, 0.5]])
@pytest.mark.parametrize("trials", [None, 1])
def test_a_nearly_certain_row_keeps_its_digits(weights, trials, device):
    x, y = np.array([-60.0, -30.0, 30.0, 60.0]), np.array([0, 0, 1, 1])
    model = tls.LogisticRegression(x, y, trials, weights, intercept=False).to(device)
    model.coef.data.fill_(1)
    tails = np.exp(-np.abs(x)) * (1 if weights is None else weights)
    loss, gradient = model.loss_and_gradient()
    assert_close([loss.item(), gradient.item()], [tails.sum(), -tails @ np.abs(x)], 0, relative=1e-12)
