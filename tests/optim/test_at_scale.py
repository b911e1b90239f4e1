"""Quasi-Newton methods on large or hard problems: their progress, and their counted work."""

import pickle
from unittest import mock

import pytest
import scipy.optimize
import torch

import torchopt_ls as tls
from benchmarks.memory import entries_in
from benchmarks.physics.problems import Maker, helmholtz

from ..support import may_not_converge

pytestmark = may_not_converge


def test_self_scaled_broyden_is_not_behind_bfgs_from_a_random_start(device):
    def loss_after(update):
        torch.manual_seed(0)
        task = helmholtz(Maker(device=device), width=12, points=200)
        return tls.BFGS(task.parameters(), update=update).solve(task.loss, max_eval=800).loss

    assert loss_after("ssbroyden") < loss_after("bfgs")


def test_many_active_bounds_keep_the_history_short(device):
    torch.manual_seed(0)
    target = 3 * torch.randn(12_000, dtype=torch.float64)

    def loss(x):
        return (x - target.to(x)).square().sum() + 20 * x.diff().square().sum()

    def for_scipy(values):
        gradient, value = torch.func.grad_and_value(loss)(torch.from_numpy(values))
        return value.item(), gradient.numpy()

    x = torch.zeros_like(target, device=device, requires_grad=True)
    optimizer = tls.LBFGS([x], bounds=(0, 0.2))
    result = optimizer.solve(lambda: loss(x), max_eval=60)
    settings = {"jac": True, "bounds": scipy.optimize.Bounds(0, 0.2), "options": {"ftol": 0}}
    peer = scipy.optimize.minimize(for_scipy, torch.zeros(len(x)), method="L-BFGS-B", **settings)
    assert result.loss < peer.fun * (1 + 1e-8)
    assert entries_in(optimizer.state_dict()) < 2 * 32 * len(x)


def quadratic(size, device):
    return tls.functions.Quadratic(torch.logspace(0, 3, size, dtype=torch.float64)).to(device)


@pytest.mark.parametrize("method", [tls.BFGS, tls.SR1])
def test_eigenvalues_are_computed_only_for_those_who_read_them(method, device, tmp_path):
    problem = quadratic(200, device)
    callbacks = [lambda record: None, tls.TensorBoardLogger(tmp_path, every=10)]
    with mock.patch("torchopt_ls.core.spectrum.lanczos", wraps=tls.core.spectrum.lanczos) as lanczos:
        method(problem.parameters(), callbacks=callbacks).solve(problem, max_iter=25)
    assert lanczos.call_count == 2


def test_a_record_that_is_kept_has_the_figures_of_its_own_iteration(device):
    def extras(keep, read):
        problem, kept = quadratic(200, device), []
        optimizer = tls.BFGS(problem.parameters(), callbacks=[lambda record: kept.append(keep(record))])
        optimizer.solve(problem, max_iter=5)
        return [read(each) for each in kept]

    at_once = extras(lambda record: record.extras, dict)
    assert len({figures["max_eigenvalue"] for figures in at_once}) == 5
    assert extras(lambda record: record, lambda record: record.extras) == at_once
    assert extras(pickle.dumps, lambda data: pickle.loads(data).extras) == at_once


@pytest.mark.parametrize("search", [None, tls.StrongWolfe()])
def test_a_large_sr1_makes_few_passes_over_its_matrices(search, device):
    x, shapes = torch.zeros(300, dtype=torch.float64, device=device, requires_grad=True), []
    curvatures = torch.logspace(0, 3, 300).to(x)

    def product(matrix, vector):
        shapes.append(matrix.shape)
        return torch.mv(matrix, vector)

    with mock.patch.object(torch.Tensor, "mv", product):
        result = tls.SR1([x], line_search=search).solve(lambda: curvatures.dot((x - 1).square()))
    assert result.converged
    assert result.evaluations < 2 * 300
    assert 0 < shapes.count((300, 300)) <= 5 * result.evaluations
