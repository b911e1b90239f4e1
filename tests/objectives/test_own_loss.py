"""A subclass that changes a model's loss has its own loss minimised."""

import numpy as np
import pytest

import torchopt_ls as tls

from ..support import assert_close, may_not_converge

X = np.random.default_rng(0).standard_normal((50, 3))
Y = X @ [1.0, -2.0, 3.0]
RIDGE = np.linalg.solve(X.T @ X + 200 * np.eye(3), X.T @ Y)


class BySuper(tls.LeastSquares):
    def forward(self):
        return super().forward() + 100 * self.coef.square().sum()


class BySmoothLoss(tls.LeastSquares):
    def smooth_loss(self):
        return super().smooth_loss() + 100 * self.coef.square().sum()


@pytest.mark.parametrize("kind", [BySuper, BySmoothLoss])
@pytest.mark.parametrize("optimizer", [None, tls.BFGS, tls.DampedNewton, tls.ProximalGradient])
def test_the_subclass_is_minimised(kind, optimizer):
    model = kind(X, Y, intercept=False)
    assert tls.fit(model, optimizer).converged
    assert_close(model.coef, RIDGE, 1e-6)
    assert "own forward" in model.summary()


def test_a_lasso_is_counted_once():
    model = BySuper(np.eye(2), [500.0, 1.0], l1=98.0, intercept=False)
    assert tls.fit(model).converged
    assert_close(model.coef, [2, 0], 1e-7)


def test_residuals_and_majorisers_of_another_loss_give_no_false_verdict():
    with pytest.raises(ValueError, match="forward of its own"):
        tls.fit(BySuper(X, Y), tls.LevenbergMarquardt)
    with pytest.warns(tls.ConvergenceWarning):
        tls.fit(BySuper(X, Y), tls.MM)


def test_a_penalty_of_ones_own_ends_separation():
    class Ridged(tls.LogisticRegression):
        def forward(self):
            return super().forward() + self.coef.square().sum() / 2

    result = tls.fit(Ridged(X, Y > 0))
    assert result.converged
    assert result.loss == pytest.approx(tls.fit(tls.LogisticRegression(X, Y > 0, l2=1.0)).loss)


def transformed(kind, transform):
    class Transformed(kind):
        def forward(self):
            return transform(super().forward())

    return Transformed


@pytest.mark.parametrize("factor", [1 / 300, 2.0])
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-6), ("float32", 1e-2)])
def test_a_scaled_lasso_has_the_same_minimum(factor, dtype, tolerance):
    kind = transformed(tls.LeastSquares, lambda loss: factor * loss)
    model = kind(np.eye(3, dtype=dtype), [5.0, 1.0, -9.0], l1=2.0, intercept=False)
    assert tls.fit(model).loss == pytest.approx(factor * (4.5 + 2 * 10), rel=tolerance)
    assert_close(model.coef, [3, 0, -7], tolerance)


def test_a_lasso_that_is_no_longer_a_sum_is_refused():
    model = transformed(tls.LeastSquares, lambda loss: loss.log())(X, Y, l1=2.0)
    with pytest.raises(ValueError, match="fixed, positive factor"):
        tls.fit(model)
    assert not model.theta().any()


@may_not_converge
@pytest.mark.parametrize("optimizer", [None, tls.BFGS])
@pytest.mark.parametrize("case", ["complete", "in one group", "one class"])
def test_a_mean_is_separated_as_the_sum_is(case, optimizer):
    group, noise = np.arange(50) < 6, np.arange(50) % 2 == 0
    data = {
        "complete": (X, Y > 0),
        "in one group": (np.column_stack([X, group]), noise | group),
        "one class": (X, np.ones(50)),
    }
    model = transformed(tls.LogisticRegression, lambda loss: loss / 50)(*data[case])
    assert tls.fit(model, optimizer).status is tls.Status.UNBOUNDED
