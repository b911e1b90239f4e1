"""max_step, recover_from, gentle trials and small budgets."""

import itertools
import math
import traceback
from functools import partial

import pytest
import torch

import torchopt_ls as tls

from ..support import METHODS, assert_close, closure_for, every_method, leaf, minimise, rosenbrock
from .test_verdicts import decay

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
    trials, x = [], leaf([5000.0], device)
    optimizer = tls.BFGS([x])
    optimizer.solve(lambda: (x - 4000).square().sum() / 2)  # it learns a curvature of 1

    def loss():
        trials.append(x.item())
        return 5 * (x - 100).square().sum() + 1e12

    optimizer.solve(loss)
    assert_close(trials[:2], [4000, -16])  # and not 4000 - 39000
    assert_close(x, [100])


@pytest.mark.parametrize(
    "settings", [{"max_step": 0}, {"max_step": math.nan}, {"recover_from": [KeyboardInterrupt]}]
)
def test_bad_settings(settings, device):
    with pytest.raises((ValueError, TypeError), match=next(iter(settings))):
        tls.LBFGS([leaf([0.0], device)], **settings)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("budget", [2, 3])
def test_a_small_budget_makes_progress_and_comes_to_a_verdict(name, budget, device):
    x, calls = leaf([0.1, -0.2], device), []
    optimizer, closure = towards(name, x, [0.0, 0.01], lambda: calls.append(1), max_eval=budget, max_iter=20)
    for _ in range(250):
        calls.clear()
        optimizer.step(closure)
        assert len(calls) <= budget
        if optimizer.result.converged:
            break
    assert_close(x, [0, 0.01], 1e-10)
    assert optimizer.result.converged or name == "Nesterov-fixed"  # it spends its call on the look-ahead


@pytest.mark.parametrize("name", ["LBFGS", "BFGS", "SR1", "DampedNewton", "ArmijoGD"])
def test_a_verdict_is_spread_over_steps_and_checkpoints(name, device):
    x, state = leaf([4000, 1.5e-5], device, torch.float32), None
    for _ in range(400):
        optimizer = ALL[name]([x], max_eval=3, max_iter=20)
        if state is not None:
            optimizer.load_state_dict(state)
        optimizer.step(partial(decay, x))
        state = optimizer.state_dict()
        if optimizer.result.converged:
            break
    assert optimizer.result.converged
    assert_close(x, [5000, 1e-5], 0, relative=1e-4)


def test_a_small_budget_covers_a_hessian_by_differences(device):
    x = leaf([1.0, 2.0, 3.0], device)
    optimizer = tls.DampedNewton([x], max_eval=2)

    def closure():
        x.grad = x.detach().sinh()
        return x.detach().cosh().sum()

    for _ in range(60):
        optimizer.step(closure)
    assert_close(x, [0, 0, 0])


def test_a_small_budget_with_a_new_batch_in_each_step(device):
    x = leaf([0.001], device)
    optimizer = tls.LBFGS([x], max_eval=2)
    for count in range(30):
        optimizer.step(lambda count=count: x.dot(x) + count)
    assert_close(x, [0], 1e-6)


def test_one_call_a_step_follows_torchs_fixed_steps(device):
    ends = []
    for method in (tls.LBFGS, torch.optim.LBFGS):
        x = leaf([-0.5, 0.5], device)
        optimizer = method([x], lr=0.5, max_iter=1, max_eval=1, line_search_fn=None)
        losses = [optimizer.step(closure_for(optimizer, partial(rosenbrock, x))).item() for _ in range(12)]
        ends.append([*losses, *x.tolist()])
    assert_close(*ends, 1e-9)


def test_an_unchecked_step_out_of_the_domain_is_taken_back(device):
    x = leaf([3.0], device)
    optimizer = tls.GradientDescent([x], lr=6.0, max_eval=1)
    path = []
    for _ in range(2):
        optimizer.step(lambda: (x - x.log()).sum())
        path.append(x.item())
    assert_close(path, [-1, 1])


def test_one_call_a_step_leaves_none_for_a_search_and_says_so(device):
    x = leaf([0.1], device)
    with pytest.warns(tls.ConvergenceWarning, match="did not move.*max_eval=1"):
        tls.LBFGS([x], max_eval=1).step(lambda: x.dot(x))


def test_the_advice_is_in_the_traceback():
    x = leaf([0.0], "cpu")

    def loss():
        if x != 0:
            raise ValueError("outside the domain")
        return (x - 1).square().sum()

    with pytest.raises(ValueError, match="outside the domain") as caught:
        tls.BFGS([x]).solve(loss)
    assert "recover_from=(ValueError,)" in "".join(traceback.format_exception(caught.value))
