"""A subclass that changes a model's loss has its own loss minimised."""

import numpy as np
import pytest

import torchopt_ls as tls

from ..support import assert_close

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
