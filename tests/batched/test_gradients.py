"""Gradients through a solution, against differences and closed forms."""

import pytest
import torch

import torchopt_ls as tls

from ..support import assert_close
from .test_interface import START, T, decay, decays


def leaves(*tensors):
    return tuple(torch.as_tensor(tensor, dtype=torch.float64).clone().requires_grad_() for tensor in tensors)


@pytest.mark.parametrize("method", ["lm", "bfgs"])
def test_data_weights_bounds_and_captured_tensors(method):
    def estimates(y, weights, upper, t):
        settings = {"batch_dims": 1, "bounds": (0, upper), "method": method, "differentiable": True}
        return tls.least_squares(lambda x, y: decay(x, y, t), START, (y,), weights=weights, **settings).x

    inputs = leaves(decays(2), 1 + T[None], [[9, 0.3], [9, 9]], T)
    assert estimates(*inputs)[0, 1] == 0.3
    assert torch.autograd.gradcheck(estimates, inputs, fast_mode=True)


def test_one_problem():
    assert torch.autograd.gradcheck(
        lambda y: tls.least_squares(decay, START[0], (y,), differentiable=True).x,
        leaves(decays()),
        fast_mode=True,
    )


@pytest.mark.parametrize("unknowns", [5, 300])
def test_ridge_regression_against_its_closed_form(unknowns):
    torch.manual_seed(0)
    A, b, penalties = leaves(torch.randn(400, unknowns), torch.randn(2, 400), [3.0, 50.0])
    systems = A.T @ A + penalties[:, None, None] * torch.eye(unknowns)
    exact = torch.linalg.solve(systems, b @ A)

    def loss(x, b, penalty):
        return (A @ x - b).square().sum() + penalty * x.dot(x)

    found = tls.minimize(loss, A.new_zeros(1, unknowns), (b, penalties), batch_dims=1, differentiable=True).x
    attached = tls.implicit(loss, exact, (b, penalties), batch_dims=1)
    expected = torch.autograd.grad(exact.sin().sum(), (A, b, penalties))
    for x in (found, attached):
        for ours, theirs in zip(torch.autograd.grad(x.sin().sum(), (A, b, penalties)), expected, strict=True):
            assert_close(ours, theirs, 1e-8)


def test_a_failed_or_singular_problem_gives_zero():
    y, t = decays(3), T.repeat(3, 1)
    y[0], t[1] = torch.nan, 1.0
    y, shared, alone = leaves(y, 1.0, 1.0)

    def fit(y, t, factor):
        return tls.least_squares(
            lambda x, y, t: decay(x, factor * y, t), START, (y, t), batch_dims=1, differentiable=True
        ).x

    with pytest.warns(
        tls.ConvergenceWarning, match="1 NON_FINITE.*1 of 3 .* singular.*zero gradient"
    ) as caught:
        fit(y, t, shared).sum().backward()
    assert len(caught) == 1 and not y.grad[:2].any()
    fit(y[2:].detach(), t[2:], alone).sum().backward()
    assert_close(shared.grad, alone.grad)


def test_backward_works_when_every_problem_failed():
    (y,) = leaves(decays(2) * torch.nan)
    with pytest.warns(tls.ConvergenceWarning):
        tls.least_squares(decay, START, (y,), batch_dims=1, differentiable=True).x.sum().backward()
    assert not y.grad.any()


def test_an_absent_observation_puts_no_nan_into_the_gradients():
    y, t, weights = decays(1), T[None].clone(), (T[None] < 2).double()
    y[weights == 0] = t[weights == 0] = torch.nan
    y, t = leaves(y, t)
    tls.least_squares(
        decay, START, (y, t), batch_dims=1, weights=weights, differentiable=True
    ).x.sum().backward()
    assert torch.equal(y.grad != 0, weights > 0) and t.grad.isfinite().all()


def test_equal_bounds_are_followed():
    (fixed,) = leaves([2.0, -2.0])
    x = tls.minimize(
        lambda x: x**2, torch.zeros(1).double(), batch_dims=1, bounds=(fixed, fixed), differentiable=True
    ).x
    assert_close(torch.autograd.grad(x.sum(), fixed)[0], [1, 1])


def test_a_second_derivative_raises():
    (a,) = leaves(4.0)
    root = tls.minimize(lambda x: (x**2 - a) ** 2, 1.0, differentiable=True).x
    (slope,) = torch.autograd.grad(root, a, create_graph=True)
    assert_close(slope, 0.25)
    with pytest.raises(RuntimeError, match="second derivatives"):
        slope.backward()


@pytest.mark.parametrize(("x", "bounds"), [(1.5, None), (1.0, (1, 3))])
def test_implicit_warns_of_a_point_that_is_not_stationary(x, bounds):
    (a,) = leaves(2.0)
    with pytest.warns(tls.ConvergenceWarning, match="not stationary"):
        assert tls.implicit(lambda x: (x - a) ** 2, x, bounds=bounds) == x


class CachedSinh(torch.autograd.Function):
    """``sinh(x * gain)``, whose backward treats ``cached`` of its two arguments as constants."""

    @staticmethod
    def forward(ctx, x, gain, cached):
        ctx.save_for_backward(x, gain)
        ctx.cached = cached
        return (x * gain).sinh()

    @staticmethod
    def backward(ctx, outer):
        x, gain = (
            v.detach() if name in ctx.cached else v for name, v in zip("xg", ctx.saved_tensors, strict=True)
        )
        slope = outer * (x * gain).cosh()
        return slope * gain, slope * x, None


@pytest.mark.parametrize("cached", ["", "x", "g"])
@pytest.mark.parametrize("start", [0.0, 0.1])
def test_a_custom_backward_gives_the_right_gradient_or_is_refused(cached, start):
    gain = torch.tensor(1.5, dtype=torch.float64, requires_grad=True)

    def solved(sinh, **options):
        return tls.minimize(lambda x: (sinh(x) - 3) ** 2 + 2 * x**2, gain.new_tensor(start), **options)

    def custom(x):
        return CachedSinh.apply(x, gain, cached)

    plain = solved(lambda x: (x * gain).sinh(), differentiable=True)
    assert_close(solved(custom).covariance(), plain.covariance(), 1e-7)
    if cached:
        with pytest.raises(ValueError, match="second derivatives"):
            solved(custom, differentiable=True)
    else:
        (slope,) = torch.autograd.grad(solved(custom, differentiable=True).x, gain)
        assert_close(slope, torch.autograd.grad(plain.x, gain)[0])


def test_a_weight_of_zero_has_a_gradient_unless_its_observation_is_absent():
    y = torch.tensor([1, 2, 3, 10, torch.nan], dtype=torch.float64)
    weights = y.new_tensor([1, 1, 1, 0, 0]).requires_grad_()
    tls.least_squares(lambda x, y: x - y, 0.0, (y,), weights=weights, differentiable=True).x.backward()
    assert_close(weights.grad, [-1 / 3, 0, 1 / 3, 8 / 3, 0])


@pytest.mark.parametrize(("dtype", "orders"), [(torch.float64, 4), (torch.float32, 2)])
def test_conjugate_gradients_solve_a_hessian_that_is_only_ill_scaled(dtype, orders):
    generator = torch.Generator().manual_seed(0)
    X = torch.randn(600, 300, generator=generator, dtype=torch.float64)
    X = X * torch.logspace(-orders, orders, 300, dtype=X.dtype)
    y = torch.randn(600, generator=generator, dtype=X.dtype)
    penalty = X.new_tensor(1.0).requires_grad_()
    exact = torch.linalg.solve(X.T @ X + penalty * torch.eye(300, dtype=X.dtype), X.T @ y)
    (expected,) = torch.autograd.grad(exact.square().sum(), penalty)

    def ridge(w):
        return (X.to(dtype) @ w - y.to(dtype)).square().sum() + penalty.to(dtype) * w.square().sum()

    tls.implicit(ridge, exact.detach().to(dtype)).square().sum().backward()
    assert_close(penalty.grad, expected, 0, relative=torch.finfo(dtype).eps ** 0.5)


def test_a_hessian_that_is_nan_keeps_out_of_the_gradient():
    points = torch.tensor([[-1.0, 0], [0, 0], [1, 0]], dtype=torch.float64, requires_grad=True)
    with pytest.warns(tls.ConvergenceWarning, match="not finite"):
        x = tls.implicit(lambda x: (x - points).norm(dim=1).square().sum(), points.new_zeros(2))
    x.sum().backward()
    assert not points.grad.any()


@pytest.mark.parametrize("batch_dims", [0, 1])
def test_residuals_that_only_level_off_give_no_gradient(batch_dims):
    level = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    with pytest.warns(tls.ConvergenceWarning, match="no strict minimum"):
        fit = tls.least_squares(
            lambda x: level + (-x).exp(), level.new_ones(1), batch_dims=batch_dims, differentiable=True
        )
    (fit.x.sum() + level).backward()
    assert level.grad == 1


class Sine(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x):
        return x.sin()

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx, outer):
        return outer * ctx.saved_tensors[0].cos()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_sound_custom_backward_is_not_refused(dtype, noise):
    t = T.to(dtype)
    y = (
        2 * (torch.linspace(0.9, 1.3, 6, dtype=dtype)[:, None] * t).sin() + noise * (50 * t).cos()
    ).requires_grad_()

    def slopes(sine):
        def loss(x, y):
            return (x[0] * sine(x[1] * t) - y).square().sum()

        fits = tls.minimize(loss, t.new_ones(1, 2), (y,), batch_dims=1, differentiable=True)
        return torch.autograd.grad(fits.x.sum(), y)[0]

    assert_close(slopes(Sine.apply), slopes(torch.sin), 1e-4)
