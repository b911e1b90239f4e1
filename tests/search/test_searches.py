import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchopt_ls as tls
from torchopt_ls.search.line import FunctionLine

from ..support import every_search


def wavy(minimum, wobble, scale):
    def phi(a):
        t = a / minimum
        value = (t - 1) ** 2 + t**4 / 10 + wobble * math.sin(9 * t) ** 2
        return scale * value, scale * (2 * (t - 1) + 0.4 * t**3 + 9 * wobble * math.sin(18 * t)) / minimum

    return phi


powers = st.floats(-6, 6).map(lambda exponent: 10**exponent)


@every_search
@settings(max_examples=150)
@given(minimum=powers, wobble=st.floats(0, 0.3), scale=powers, first=powers)
def test_conditions_hold_at_the_step_returned(search, minimum, wobble, scale, first):
    phi = wavy(minimum, wobble, scale)
    trial = search(FunctionLine(phi, noise=1e-15 * scale), first)
    (start, start_slope), (value, slope) = phi(0.0), phi(trial.step)
    assert value <= start + search.c1 * trial.step * start_slope
    if isinstance(search, tls.StrongWolfe):
        assert abs(slope) <= -search.c2 * start_slope
    if isinstance(search, tls.WeakWolfe):
        assert slope >= search.c2 * start_slope


def steps_tried(search, phi, first):
    line = FunctionLine(phi)
    search(line, first)
    return [trial.step for trial in line.trials]


def test_backtracking_shrinks_by_its_factor():
    assert steps_tried(tls.Backtracking(shrink=0.25), lambda a: ((a - 1) ** 2, 2 * (a - 1)), 16.0) == [
        16,
        4,
        1,
    ]


def test_interpolation_is_exact_on_a_quadratic_and_then_on_a_cubic():
    assert steps_tried(tls.Interpolating(), lambda a: ((a - 1) ** 2, 2 * (a - 1)), 10.0) == pytest.approx(
        [10, 1]
    )
    # -a + 30 a^2 - 20 a^3: the parabola gives 1/20, which fails, and the cubic is then the function.
    steps = steps_tried(
        tls.Interpolating(), lambda a: (-a + 30 * a**2 - 20 * a**3, -1 + 60 * a - 60 * a**2), 1.0
    )
    assert steps == pytest.approx([1, 0.05, (60 - math.sqrt(3600 - 240)) / 120])


def test_exact_finds_the_minimum():
    trial = tls.Exact()(FunctionLine(lambda a: (math.exp(a) - 3 * a, math.exp(a) - 3), noise=1e-15), 0.01)
    assert trial.step == pytest.approx(math.log(3), abs=1e-9)


@every_search
def test_a_trial_that_is_not_finite_shortens_the_step(search):
    trial = search(FunctionLine(lambda a: ((a - 1) ** 2, 2 * (a - 1)) if a < 1.5 else (0.0, math.nan)), 1e6)
    assert 0 < trial.step < 1.5


@every_search
def test_slopes_decide_where_values_are_flat(search):
    trial = search(FunctionLine(lambda a: (1e20, 2 * (a - 1)), noise=1e4), 16.0)
    assert 0.1 <= trial.step < 2


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: tls.Backtracking(shrink=1.0), "shrink"),
        (lambda: tls.Interpolating(c1=-0.1), "c1"),
        (lambda: tls.StrongWolfe(0.5, 0.4), "c2"),
    ],
)
def test_bad_constants_are_refused(make, name):
    with pytest.raises(ValueError, match=name):
        make()
