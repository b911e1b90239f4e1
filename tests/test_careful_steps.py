"""max_step, recover_from, gentle trials and small budgets."""

import itertools
import math
from functools import partial

import pytest
import torch

import torchopt_ls as tls

from .support import METHODS, assert_close, every_method, leaf, minimise

ALL = {
    **METHODS,
    "fixed": partial(tls.GradientDescent, lr=0.2),
    "HeavyBall-fixed": partial(tls.HeavyBall, lr=0.2, momentum=0.5),
    "Nesterov-fixed": partial(tls.Nesterov, lr=0.2, momentum=0.5),
    "LBFGS-fixed": partial(tls.LBFGS, line_search_fn=None),
    "GaussNewton": tls.GaussNewton,
    "LevenbergMarquardt": tls.LevenbergMarquardt,
    "MM": tls.MM,
    "SQUAREM": partial(tls.MM, accelerate=True),
}


def towards(name, x, target, look, **options):
    """An optimiser and its closure for ``|x - target|^2``. ``look`` sees each call."""

    def closure():
        look()
        residuals = x - x.new_tensor(target)
        return residuals if name in ("GaussNewton", "LevenbergMarquardt") else residuals.dot(residuals)

    update = {"update": lambda: x.lerp_(x.new_tensor(target), 0.5)} if name in ("MM", "SQUAREM") else {}
    return ALL[name]([x], **update, **options), closure


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_no_trial_passes_max_step(name, dtype, device):
    x, moves = leaf([0.0, 5.0], device, dtype), []
    accepted = [x.detach().clone()]
    optimizer, closure = towards(
        name,
        x,
        [3.0, 4.0],
        lambda: moves.append((x.detach() - accepted[-1]).abs().max()),
        max_step=0.1,
        callbacks=lambda record: accepted.append(x.detach().clone()),
    )
    assert optimizer.solve(closure).converged
    assert_close(x, [3, 4], 1e-4)
    assert 0.099 < max(moves) <= 0.1


@every_method
@pytest.mark.parametrize("start", [1.03, 1.1, 1.2])
def test_max_step_keeps_out_of_a_hole_beside_the_minimum(method, start, device):
    def buckingham(r):
        return 6 / 7 * (13 * (1 - r)).exp() - 13 / 7 * r**-6

    assert_close(minimise(partial(method, max_step=0.1), buckingham, [start], device)[0], [1])


def test_max_step_without_a_closure_and_in_a_checkpoint(device):
    x = leaf([0.0, 0.0], device)
    optimizer = tls.GradientDescent([x], lr=1.0)
    optimizer.load_state_dict(tls.GradientDescent([x], lr=1.0, max_step=0.5).state_dict())
    x.grad = x.new_tensor([4.0, -1.0])
    optimizer.step()
    assert x.tolist() == [-0.5, 0.125]


@pytest.mark.parametrize("name", ALL)
def test_recover_from(name, device):
    x, calls = leaf([0.0, 5.0], device), itertools.count(1)

    def look():
        if next(calls) in (2, 3) and x.tolist() != [0, 5]:
            raise ArithmeticError("outside the domain")

    optimizer, closure = towards(name, x, [3.0, 4.0], look)
    with pytest.raises(ArithmeticError) as caught:
        optimizer.solve(closure)
    assert "recover_from=(ArithmeticError,)" in caught.value.__notes__[0]
    assert x.tolist() == [0, 5]
    calls = itertools.count(1)
    optimizer, closure = towards(name, x, [3.0, 4.0], look, recover_from=(KeyError, ArithmeticError))
    assert optimizer.solve(closure).converged
    assert_close(x, [3, 4])


@every_method
def test_an_exception_at_the_start_reaches_the_caller(method, device):
    with pytest.raises(ZeroDivisionError) as caught:
        method([leaf([1.0], device)], recover_from=ZeroDivisionError).step(lambda: 1 / 0)
    assert not hasattr(caught.value, "__notes__")


def normal_scale(method, device, trials):
    scale = leaf(1.0, device)

    def loss():
        trials.append(scale.item())
        return -torch.distributions.Normal(0, scale).log_prob(scale.new_tensor([0.3, -0.3])).mean()

    method([scale]).solve(loss)
    return scale


@every_method
def test_recovery_from_a_distributions_own_check(method, device):
    assert_close(normal_scale(partial(method, recover_from=ValueError), device, []), 0.3)


@pytest.mark.parametrize("method", [tls.BFGS, tls.LBFGS, tls.SR1])
def test_trials_grow_gently(method, device):
    trials = []
    normal_scale(partial(method, lr=0.01, recover_from=ValueError), device, trials)
    assert_close(trials[:6], [1, 0.99, 0.96, 0.84, 0.36, 0.1])


def test_a_guess_does_not_send_a_large_parameter_far_past_zero(device):
    trials, x = [], leaf([5000.0, 3.0], device)

    def loss():
        trials.append(x[0].item())
        return (1 + (x[0] - 100) ** 2).sqrt() + (x[1] - 1) ** 2

    tls.LBFGS([x]).solve(loss)
    assert_close(x, [100, 1], 1e-6)
    assert min(trials) > -100


@pytest.mark.parametrize(
    "settings", [{"max_step": 0}, {"max_step": math.nan}, {"recover_from": [KeyboardInterrupt]}]
)
def test_bad_settings(settings, device):
    with pytest.raises((ValueError, TypeError), match=next(iter(settings))):
        tls.LBFGS([leaf([0.0], device)], **settings)
