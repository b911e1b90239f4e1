"""The step rule on parabolas, whose minima are known."""

import math
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchopt_ls.stochastic.rule import StepRule
from torchopt_ls.stochastic.start import first_rate

powers_of_ten = st.integers(-12, 12).map(lambda power: 10.0**power)


def parabola(loss, minimum, depth):
    return lambda rate: loss + depth * ((rate / minimum - 1) ** 2 - 1)


def rates(batches, rule=None, guess=1e-3):
    """The rate after each of the batches, which are functions of the rate."""
    rule, found = rule or StepRule(), []
    for phi in batches:
        rule.observe(phi(0.0))
        if rule.due:
            rule.search(phi, phi(0.0)) if rule.rate else rule.begin(phi, phi(0.0), guess)
        found.append(rule.rate)
    return found


def noisy_batches(steps, minimum=0.1, scale=1.0, seed=0):
    """The loss falls from 3 to 1, and each batch could be lowered by a half."""
    noise = random.Random(seed)
    for step in range(steps):
        loss = 1 + 2 * 0.9**step + noise.gauss(0, 0.1)
        yield parabola(scale * loss, minimum * noise.lognormvariate(0, 0.3), scale * 0.5)


@given(minimum=powers_of_ten, scale=powers_of_ten)
def test_the_first_rate_is_a_tenth_of_the_minimum_from_any_guess(minimum, scale):
    assert first_rate(parabola(scale, minimum, scale / 2), scale, 1.0) == pytest.approx(
        minimum / 10, rel=1e-6
    )


def test_there_is_no_first_rate_uphill():
    assert first_rate(lambda rate: 1 + rate, 1.0, 1e-3) == 0


def test_the_first_rate_stays_inside_the_domain():
    assert 0 < first_rate(lambda rate: 1 - rate if rate < 1e-5 else math.nan, 1.0, 1.0) < 1e-5


@given(seed=st.integers(0, 100), minimum=powers_of_ten)
def test_on_noisy_batches_the_rate_settles_well_below_their_minimum(seed, minimum):
    found = rates(noisy_batches(1000, minimum, seed=seed), guess=minimum / 100)
    assert 0.05 * minimum < found[-1] < 0.3 * minimum
    assert max(found) < 0.7 * minimum


def test_the_rate_is_cut_where_no_gain_lasts():
    def last_rate(progress):
        losses = [1 + progress * 0.5**step + 0.1 * (-1) ** step for step in range(1, 400)]
        return rates(parabola(loss, 1.0, 0.5) for loss in losses)[-1]

    assert last_rate(0.0) < last_rate(100.0) / 5


@given(power=st.integers(-60, 60))
def test_the_scale_of_the_loss_changes_nothing(power):
    assert rates(noisy_batches(200, scale=2.0**power)) == rates(noisy_batches(200))


def test_summed_momentum_lowers_the_rate():
    plain, heavy = (rates(noisy_batches(300), StepRule(momentum)) for momentum in (0.0, 0.9))
    assert heavy[0] == pytest.approx(plain[0] / 10)
    assert heavy[-1] < plain[-1] / 2


def test_the_rate_grows_at_most_linearly_on_a_loss_with_no_minimum():
    found = rates(lambda rate, step=step: -step - rate for step in range(4000))
    assert found[-1] < 2.5 * found[2000]


def test_one_wild_batch_is_soon_forgotten():
    calm = list(noisy_batches(400))
    wild = [*calm[:200], parabola(1e12, 1e-9, 1e11), *calm[201:]]
    assert rates(wild)[-1] == pytest.approx(rates(calm)[-1], rel=0.3)


def test_a_step_that_would_raise_its_batch_is_shortened():
    rule = StepRule()
    rates(noisy_batches(100), rule)
    steep = parabola(1.0, rule.rate / 100, 0.5)
    assert steep(rule.search(steep, 1.0)) < 1 + rule.spread


def test_the_rate_recovers_from_a_collapse():
    rule = StepRule()
    rates(noisy_batches(300), rule)
    usual, rule.rate = rule.rate, 1e-9
    assert rates(noisy_batches(400), rule)[-1] > usual / 3
