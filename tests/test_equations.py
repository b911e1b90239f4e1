import math

import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

import torchopt_ls as tls
from benchmarks import classic

from .support import assert_close

SCALAR = {
    "bisect": lambda f, a, b, **options: tls.bisect(f, a, b, **options),
    "secant": lambda f, a, b, **options: tls.secant(f, a, b, **options),
    "secant from one": lambda f, a, b, **options: tls.secant(f, b, **options),
    "newton": lambda f, a, b, **options: tls.newton_raphson(f, b, **options),
}
every_scalar = pytest.mark.parametrize("solve", SCALAR.values(), ids=SCALAR)


@every_scalar
@given(root=st.floats(-3, 3), scale=st.sampled_from([1e-200, 1e-9, 1.0, 1e9]))
def test_scalar_roots_at_any_scale(solve, root, scale):
    result = solve(lambda x: scale * ((x - root).atan() + (x - root) ** 3 / 100), -7.0, 9.0)
    assert result.x == pytest.approx(root, abs=1e-14)


@every_scalar
def test_stationary_points_and_domains(solve, device):
    a, b = torch.tensor([0.5, 10.0], device=device)
    result = solve(lambda x: x.log() / (1 + x), a * 4, b / 2, stationary=True)
    assert (result.x.device.type, result.x.dtype) == (device.type, torch.float32)
    assert result.x.item() == pytest.approx(3.59112148, abs=1e-5)  # where 1 + 1/x = ln x
    assert solve(torch.log, 0.1, 30.0).x == pytest.approx(1, abs=1e-15)


@every_scalar
def test_a_triple_root(solve):
    assert solve(lambda x: (x - 1) ** 3, 0.3, 3.0).x == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("name", ["secant", "secant from one", "newton"])
@pytest.mark.parametrize(
    "function", [lambda x: x * x + 1, lambda x: x * x + 1e-12, lambda x: 1 / x, lambda x: (-x).exp()]
)
def test_no_root_is_not_called_one(name, function):
    with pytest.warns(tls.ConvergenceWarning):
        assert not SCALAR[name](function, 1.0, 2.0).converged


@pytest.mark.parametrize(
    "function", [lambda x: 1 / (x - 1 / 3), lambda x: 1.0 if x > 0.4 else -1.0, lambda x: (x + 1).tan()]
)
def test_bisection_tells_a_pole_or_step_from_a_root(function):
    with pytest.warns(tls.ConvergenceWarning, match="not a root"):
        tls.bisect(function, 0, 1)


def test_bisection_takes_plain_functions_and_checks_its_bracket():
    assert tls.bisect(math.cos, 3, 0, tolerance=1e-3).iterations == 12  # 3 / 2^12 < 1e-3
    with pytest.raises(ValueError, match="a and b must bracket"):
        tls.bisect(math.cos, 0, 1)


@pytest.mark.parametrize(("name", "order"), [("secant", 1.618), ("newton", 2)])
def test_orders_of_convergence(name, order):
    errors = [abs(x - math.log(2)) for x in SCALAR[name](lambda x: x.exp() - 2, 2.5, 2.0).path]
    assert tls.theory.observed_convergence(errors).order == pytest.approx(order, abs=0.06)


@pytest.mark.parametrize(
    "name",
    [
        "rosenbrock",
        "freudenstein_roth",
        "powell_badly_scaled",
        "helical_valley",
        "powell_singular",
        "broyden_tridiagonal",
    ],
)
@pytest.mark.parametrize("factor", [1, 10])
def test_systems_from_poor_starts(name, factor, device):
    problem = next(problem for problem in classic.PROBLEMS if problem.name == name)
    start = factor * torch.tensor(problem.start, dtype=torch.float64, device=device)
    kept = start.clone()
    assert problem.loss(tls.root(getattr(classic, name), start).x) < 1e-24
    assert torch.equal(start, kept)


def test_root_keeps_the_shape_of_its_start(device):
    A = torch.tensor([[4.0, 1.0], [1.0, 3.0]], device=device)
    x = tls.root(lambda x: x @ x - A, torch.eye(2, device=device)).x
    assert_close(x @ x, A, 1e-5)
    assert tls.root(torch.atan, 50.0).x == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x * x + 1,
        lambda x: 1e-20 * (x * x + 1),
        lambda x: (x.sum() - 1, x.sum() - 1.001),
        lambda x: (-x).exp(),
    ],
)
def test_a_residual_that_is_not_zero_is_never_a_root(function):
    with pytest.warns(tls.ConvergenceWarning, match="not a root"):
        assert not tls.root(function, [1.0, 2.0]).converged


@given(start=st.floats(-1e-3, 1e-3), root=st.sampled_from([1.0, -250.0]))
@example(start=-1e-4, root=1.0)
def test_the_secant_method_finds_a_double_root_that_its_first_points_straddle(start, root):
    assert tls.secant(lambda x: (x - root) ** 2, root * (1 + start)).x == pytest.approx(root, rel=1e-12)


def test_a_maximum_of_the_residual_is_not_called_a_minimum():
    with pytest.warns(tls.ConvergenceWarning, match="stationary point"):
        assert "minimum" not in tls.root(lambda x: x * x - 2, 0.0).message


@every_scalar
@pytest.mark.parametrize("start", [1j, torch.tensor(1j), [1.0, 2.0], torch.ones(2), "1", None])
def test_a_start_that_is_not_a_real_number(solve, start):
    with pytest.raises(ValueError, match=r"(a|b|x0|x1) must be (one|a real) number"):
        solve(torch.sin, start, start)


@every_scalar
@pytest.mark.parametrize("function", [lambda x: x.expand(2), lambda x: x * 1j, lambda x: None])
def test_a_function_that_does_not_return_a_real_number(solve, function):
    with pytest.raises(ValueError, match="function must return"):
        solve(function, -1.0, 2.0)


@pytest.mark.parametrize("root", [2.7e-40, -1e-200])
def test_a_tiny_root_is_not_taken_for_zero(root):
    for result in (
        tls.bisect(lambda x: x / root - 1, -1.0, 3.0),
        tls.secant(lambda x: x / root - 1, 1.0),
        tls.newton_raphson(lambda x: x / root - 1, 1.0),
    ):
        assert result.x == pytest.approx(root, rel=1e-12, abs=0)


@pytest.mark.parametrize(("big", "small"), [(1e12, 1e-9), (1e-20, 1.0), (1e5, 1e-5)])
def test_equations_in_very_different_units(big, small):
    result = tls.root(
        lambda x: torch.stack([big * (x[0] * x[1] - 2), small * (x[0] - x[1] ** 2)]), [3.0, 2.0]
    )
    assert result.x.tolist() == pytest.approx([2 ** (2 / 3), 2 ** (1 / 3)], rel=1e-10)
