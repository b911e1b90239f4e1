"""The sizes and costs that docs/stopping.md and docs/batches.md promise."""

import copy

import pytest
import torch

import torchopt_ls as tls
from benchmarks.fits import verdicts
from benchmarks.memory import TensorMemory
from torchopt_ls.batched import plan
from torchopt_ls.batched.methods import levenberg_marquardt, quasi_newton

from .support import assert_close, leaf, rosenbrock


def hidden_saddle(x):
    """From a start of zeros, no gradient ever leads into the last unknown's double well."""
    return (x[:-1] - 1).square().sum() + (x[-1] ** 2 - 1) ** 2


@pytest.mark.parametrize(("method", "unknowns"), [(tls.LBFGS, 16), (tls.BFGS, 16), (tls.DampedNewton, 300)])
@pytest.mark.parametrize("max_eval", [None, 3])
def test_an_optimiser_leaves_a_saddle_however_its_steps_are_cut(method, unknowns, max_eval):
    x = leaf([0.0] * unknowns, "cpu")
    optimizer = method([x], max_eval=max_eval)
    for _ in range(100):
        optimizer.step(lambda: hidden_saddle(x))
    assert optimizer.result.converged and optimizer.result.evaluations == 1
    assert_close(x.abs(), [1] * unknowns, 1e-6)


def test_a_batch_leaves_a_saddle_with_400_unknowns():
    fits = tls.minimize(hidden_saddle, torch.zeros(1, 400, dtype=torch.float64), batch_dims=1)
    assert_close(fits.x.abs(), torch.ones(1, 400))


@pytest.mark.parametrize("batch_dims", [0, 1])
def test_a_plateau_counts_as_converged(batch_dims):
    fit = tls.minimize(lambda x: 1 + x.relu().sum(), torch.full((1,), -3.0), batch_dims=batch_dims)
    assert fit.converged.all() and fit.x.item() == -3


def test_the_check_of_a_well_scaled_minimum_takes_about_six_calls():
    x, records = leaf([3.0, -1.0, 2.0], "cpu"), []
    optimizer = tls.LBFGS([x], callbacks=[records.append])
    result = optimizer.solve(lambda: (x - 0.3).cosh().sum() + x[0] * x[1] / 4)
    assert 3 <= result.evaluations - records[-1].evaluations <= 8


def test_a_checkpoint_that_a_callback_takes_is_current():
    x, taken = leaf([-1.2, 1.0], "cpu"), []
    optimizer = tls.LBFGS([x], callbacks=[lambda record: taken.append(copy.deepcopy(optimizer.global_state))])
    optimizer.solve(lambda: rosenbrock(x))
    assert [state["seen"]["steps"] for state in taken[:5]] == [1, 2, 3, 4, 5]


def test_the_default_method_changes_past_100_unknowns():
    assert [plan.optimiser_for(None, False, size) for size in (100, 101)] == [tls.BFGS, tls.LBFGS]


@pytest.mark.parametrize(
    ("name", "count", "place", "module", "setting", "off"),
    [
        ("decays", 300, 26, levenberg_marquardt, "CORRECTED_FROM", 10**6),
        ("diffusion signals", 300, 18, levenberg_marquardt, "MISJUDGED", 10**6),
        ("dose responses", 600, 332, levenberg_marquardt, "FADING", 1.0),
        ("rates", 300, 241, quasi_newton, "REJECTIONS", 10**6),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_each_way_out_of_a_crawl_saves_calls(name, count, place, module, setting, off, monkeypatch):
    draw = verdicts.drawn(name, count, "float64", seed=0).row(slice(place, place + 1))
    result = verdicts.solved(name, draw, "float64")[0]
    monkeypatch.setattr(module, setting, off)
    without = verdicts.solved(name, draw, "float64", max_iter=2 * result.evaluations)[0]
    assert result.converged
    assert without.evaluations > 1.3 * result.evaluations


def test_a_batch_works_in_about_128_mebibytes_by_default():
    t = torch.linspace(0, 4, 2000)
    y = torch.exp(-t).repeat(4000, 1)
    with TensorMemory() as memory:
        fits = tls.least_squares(
            lambda x, y: x[0] * torch.exp(-x[1] * t) - y, [[2.0, 1.5]], (y,), batch_dims=1
        )
    assert fits.converged.all()
    assert 2**25 < memory.peak < 1.25 * 2**27


@pytest.mark.parametrize("stop", [{"tolerance_grad": 1e-3}, {"stop": tls.GradientNorm(1e-3)}])
def test_under_bounds_a_tolerance_is_for_the_smallest_subgradient(stop):
    x = leaf([2.0, 2.0], "cpu")
    result = tls.LBFGS([x], bounds=(0, None), **stop).solve(lambda: 5 * x[0] + (x[1] - 1) ** 4)
    assert result.status is tls.Status.CONVERGED and x[0] == 0
    assert 1e-6 < result.grad_norm <= 1e-3
    assert result.grad_norm == pytest.approx(4 * abs(x[1].item() - 1) ** 3)


def test_a_loss_that_has_vanished_ends_the_run():
    x, records = leaf([1.0, 2.0], "cpu"), []
    result = tls.LBFGS([x], callbacks=[records.append]).solve(lambda: (x**4).sum())
    vanished = next(place for place, record in enumerate(records) if record.loss < 17e-20)
    assert result.converged and len(records) <= 2 * vanished + 27


def test_a_batch_gives_one_warning_with_the_counts():
    targets = torch.tensor([1.0, torch.nan, torch.nan])
    with pytest.warns(tls.ConvergenceWarning, match="2 of 3 problems.*2 NON_FINITE") as caught:
        fits = tls.minimize(lambda x, a: (x - a) ** 2, torch.tensor([7.0]), (targets,), batch_dims=1)
    assert len(caught) == 1 and fits.converged.tolist() == [True, False, False]
    assert_close(fits.x, [1, 7, 7], 1e-6)
