import math
from functools import partial

import pytest
import torch

import torchopt_ls as tls

from ..support import assert_close, closure_for, convex_problem, gradient_of, leaf, minimise


def newton_point(loss, x):
    return x.detach() - torch.linalg.solve(
        torch.autograd.functional.hessian(loss, x.detach()), gradient_of(loss, x)
    )


def one_step(x, closure, **settings):
    optimizer = tls.DampedNewton([x], line_search=None, **settings)
    optimizer.step(closure)
    return optimizer


@pytest.mark.parametrize("form", ["method", "function", "two backward calls", "loss only"])
def test_the_hessian_is_exact_for_an_ordinary_closure(form, device):
    if form == "function" and torch.__version__ < "2.13":
        pytest.skip("an older torch may hide torch.autograd.backward from a mode, so differences are used")
    loss, x = convex_problem(0, device), leaf([0.1] * 5, device)
    expected = newton_point(loss, x)

    def closure():
        if form == "two backward calls":
            (loss(x) / 4).backward()
            (3 * loss(x) / 4).backward()
        value = loss(x)
        if form == "method":
            value.backward()
        if form == "function":
            torch.autograd.backward([value])
        return value

    assert one_step(x, closure).result.evaluations == 2
    assert_close(x, expected, 1e-13)
    assert not x.grad.requires_grad


class OnceDifferentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.cosh()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, outer):
        return outer * ctx.saved_tensors[0].sinh()


@pytest.mark.parametrize("hidden", ["operator", "edited gradient"])
def test_differences_cover_what_autograd_cannot_see(hidden, device):
    x = leaf([1.0, -2.0], device)
    expected = newton_point(lambda x: (x.cosh() + x**4).sum(), x)

    def closure():
        loss = (x**4 + (OnceDifferentiable.apply(x) if hidden == "operator" else x.detach().cosh())).sum()
        loss.backward()
        if hidden == "edited gradient":
            x.grad += x.detach().sinh()
        return loss

    one_step(x, closure)
    assert_close(x, expected, 1e-6)


def test_an_operator_with_no_second_derivative(device):
    corners = torch.tensor(
        [[0.0, 0.0], [4.0, 0.0], [0.0, 4.0], [4.0, 4.0]], dtype=torch.float64, device=device
    )
    x, _ = minimise(tls.DampedNewton, lambda x: torch.cdist(x[None], corners), [1.0, 0.5], device)
    assert_close(x, [2, 2])


@pytest.mark.parametrize("modification", [None, "abs", "clip", "shift"])
def test_modifications(modification, device):
    A = torch.tensor([[1.0, 3.0], [3.0, 1.0]], dtype=torch.float64, device=device)  # eigenvalues -2 and 4
    x, floor = leaf([1.0, 0.0], device), 4 * 2.0**-26
    values = {None: [-2, 4], "abs": [2, 4], "clip": [2 * floor, 4], "shift": [2 + floor, 8 + floor]}[
        modification
    ]
    vectors = torch.linalg.eigh(A).eigenvectors
    expected = x - vectors @ (vectors.T @ A @ x / A.new_tensor(values))
    one_step(x, lambda: x @ A @ x / 2, modification=modification)
    assert_close(x, expected, 1e-12, relative=1e-9)


def test_a_large_problem_uses_products(device):
    target = torch.linspace(-1, 1, 50_000, dtype=torch.float64, device=device)
    x = torch.zeros_like(target, requires_grad=True)
    optimizer = tls.DampedNewton([x])
    optimizer.solve(
        closure_for(optimizer, lambda: (x - target).cosh().sum() + (x - target).diff().square().sum())
    )
    assert_close(x, target)


def test_mixture_density_values(device):
    def maximum(start, method=tls.DampedNewton, steps=None):
        model = tls.functions.NormalMixture(start).to(device)
        optimizer = method(model.parameters(), maximize=True)
        optimizer.step(model) if steps else optimizer.solve(model)
        return model.x, optimizer.result.loss

    x, value = maximum((1.5, 1.2))
    assert_close([*x.tolist(), value], [1.44109143, 1.15287314, 0.16601451])
    assert_close(maximum((0.0, 0.0))[0], [0.07355097, 0.05884078])
    assert_close(maximum((1.5, 1.2), steps=1)[0], [1.442365, 1.153892], 1e-6)
    assert_close(
        maximum((1.0, 0.0), partial(tls.GradientDescent, lr=1.0), steps=1)[0], [0.9333, 0.0705], 1e-4
    )


@pytest.mark.parametrize("start", [[1.0, 0.0], [2.0, 1.0], [0.0, -1.0]])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_hessian_by_differences_is_trusted_only_as_far_as_it_is_accurate(start, dtype, device):
    def cliff(p):
        return ((p[0] - 3) / 100) ** 2 - (p[0] - p[1]) + (20 * (p[0] - p[1])).exp()

    def closure():
        x.grad, value = torch.func.grad_and_value(cliff)(x.detach())
        return value

    x = leaf(start, device, dtype)
    result = tls.DampedNewton([x]).solve(closure, max_eval=200)
    assert result.loss == pytest.approx((1 + math.log(20)) / 20, rel=1e-6)
