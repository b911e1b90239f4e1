"""Weight decay against ridge regression's closed form, and against torch's SGD."""

from functools import partial

import pytest
import torch

import torchopt_ls as tls

from ..support import METHODS, assert_close, closure_for, convex_problem, every_method, leaf, the_eight

DECAYS = [3.0, 3.0, 0.0]
SQUARES = [tls.GaussNewton, tls.LevenbergMarquardt]


class Ridge:
    """Two weights that decay and one that does not, in two groups."""

    def __init__(self, device, column_sizes=(1.0, 1.0, 1.0)):
        generator = torch.Generator().manual_seed(0)
        X, y = (torch.randn(shape, generator=generator, dtype=torch.float64) for shape in ((12, 3), 12))
        self.X, self.y = (X * X.new_tensor(column_sizes)).to(device), y.to(device)
        self.a, self.b = leaf([1.0, -1.0], device), leaf([0.5], device)
        self.groups = [{"params": [self.a], "weight_decay": DECAYS[0]}, {"params": [self.b]}]
        self.hessian = self.X.T @ self.X + self.X.new_tensor(DECAYS).diag()
        self.optimum = torch.linalg.solve(self.hessian, self.X.T @ self.y)

    @property
    def x(self):
        return torch.cat([self.a, self.b])

    def residuals(self):
        return self.X @ self.x - self.y

    def loss(self):
        return self.residuals().square().sum() / 2


@every_method
@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("backward", [False, True])
def test_it_is_a_ridge_penalty(method, maximize, backward, device):
    ridge, sign = Ridge(device), -1 if maximize else 1
    optimizer = method(ridge.groups, maximize=maximize)

    def loss():
        return sign * ridge.loss()

    result = optimizer.solve(closure_for(optimizer, loss) if backward else loss)
    assert_close(ridge.x, ridge.optimum, 1e-7)
    assert sign * result.loss == pytest.approx((ridge.loss() + 1.5 * ridge.a.square().sum()).item())
    assert optimizer.step(loss).item() == pytest.approx(loss().item())
    assert_close(ridge.a.grad, torch.autograd.grad(loss(), ridge.a)[0])


@pytest.mark.parametrize("name", ["LBFGS", "BFGS", "HeavyBall", "ArmijoGD"])
def test_it_stays_in_the_users_units(name, device):
    ridge = Ridge(device, column_sizes=(1e9, 1.0, 1e-9))
    METHODS[name](ridge.groups).solve(ridge.loss)
    assert_close(ridge.x, ridge.optimum, 0, relative=1e-4)


@pytest.mark.parametrize("method", [tls.DampedNewton, tls.GaussNewton])
def test_the_curvature_has_it_too(method, device):
    ridge = Ridge(device)
    method(ridge.groups).step(ridge.residuals if method in SQUARES else ridge.loss)
    assert_close(ridge.x, ridge.optimum, 1e-12)


@pytest.mark.parametrize("method", SQUARES)
def test_least_squares_counts_it_as_more_residuals(method, device):
    ridge = Ridge(device)
    optimizer = method(ridge.groups)
    result = optimizer.solve(ridge.residuals)
    assert_close(ridge.x, ridge.optimum, 1e-9)
    variance = 2 * result.loss / (12 + 2 - 3)
    assert_close(optimizer.covariance(ridge.residuals), variance * ridge.hessian.inverse())


@the_eight
def test_separable_classes_have_an_optimum_under_it(method, device):
    model = tls.LogisticRegression([-2.0, -1.0, 1.0, 2.0], [0, 0, 1, 1], intercept=False).to(device)
    assert method(model.parameters(), weight_decay=1.0).solve(model).converged
    w = model.coef
    assert_close(w, 2 * torch.sigmoid(-w) + 4 * torch.sigmoid(-2 * w), 1e-7)


@pytest.mark.parametrize("with_closure", [False, True])
@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize(("method", "given"), [(tls.GradientDescent, {}), (tls.HeavyBall, {"momentum": 0.8})])
def test_fixed_steps_follow_sgd(method, given, with_closure, maximize, device):
    ends, loss, sign = [], convex_problem(0, device), -1 if maximize else 1
    for make in (method, torch.optim.SGD):
        a, b = leaf([1.0] * 2, device), leaf([1.0] * 3, device)
        groups = [{"params": [a], "weight_decay": 0.0}, {"params": [b]}]
        optimizer = make(groups, lr=0.05, weight_decay=0.3, maximize=maximize, **given)
        closure = closure_for(optimizer, lambda a=a, b=b: sign * loss(torch.cat([a, b])))
        for _ in range(10):
            closure()
            optimizer.step(closure if with_closure else None)
        ends.append(torch.cat([a, b]))
    assert_close(*ends, 1e-13)


def test_without_a_closure_a_parameter_with_no_gradient_does_not_decay(device):
    x, unused = leaf([1.0], device), leaf([1.0], device)
    x.sum().backward()
    tls.GradientDescent([x, unused], lr=0.25, weight_decay=1.0).step()
    assert (x.item(), unused.item()) == (0.5, 1.0)


@pytest.mark.parametrize(
    ("method", "value"), [(tls.LBFGS, -1.0), (tls.ArmijoGD, "0.1"), (partial(tls.MM, update=print), 0.1)]
)
def test_a_decay_that_cannot_be_applied_is_refused(method, value):
    with pytest.raises((TypeError, ValueError), match="weight_decay"):
        method([{"params": [leaf([1.0], "cpu")], "weight_decay": value}])
